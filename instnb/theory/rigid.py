"""Translations and rotations of a molecule, in mass-weighted coordinates."""

from dataclasses import dataclass

import numpy as np

from instnb.units import Array

# A principal moment this far below the largest belongs to the axis of a linear molecule.
_LINEAR = 1e-5
# GENERATORS[k] @ r is the velocity of the point r in a rotation about axis k.
GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(0, 2, 1)


@dataclass(frozen=True)
class Freedom:
    """The rigid motions that cost no energy; by default, those of a free molecule.

    The atoms may turn about three `axes`, one or none. If a fixed atom holds them, the axes
    pass through it, at `pivot` in bohr. Otherwise the atoms may shift as well.
    """

    axes: tuple[tuple[float, ...], ...] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    pivot: tuple[float, ...] | None = None

    @property
    def shifts(self) -> int:
        """The number of free translations, 3 or 0."""
        return 3 if self.pivot is None else 0


FREE = Freedom()


def _centred(points: Array, masses: Array, freedom: Freedom = FREE) -> Array:
    """Positions (n, atoms, 3) times √m, about the pivot or the centre of mass of all n."""
    roots = np.sqrt(masses[::3])
    weighted = points.reshape(len(points), -1, 3)
    centre = np.einsum("a,nak->k", roots, weighted) / (len(points) * roots @ roots)
    return weighted - roots[:, None] * (centre if freedom.pivot is None else freedom.pivot)


def principal_axes(points: Array, masses: Array, freedom: Freedom = FREE) -> tuple[Array, Array]:
    """Non-zero moments (r,) and axes (r, 3) of the inertia tensor averaged over `points`.

    `points` is (n, D), mass-weighted, and `masses` has one entry per coordinate.
    When free, r is 0 for an atom, 2 for a linear molecule and otherwise 3.
    """
    if not freedom.axes or len(masses) == freedom.shifts:
        return np.empty(0), np.empty((0, 3))
    positions = _centred(points, masses, freedom).reshape(-1, 3)
    second_moments = positions.T @ positions / len(points)
    inertia, allowed = np.trace(second_moments) * np.eye(3) - second_moments, np.array(freedom.axes)
    moments, axes = np.linalg.eigh(allowed @ inertia @ allowed.T)
    real = moments > _LINEAR * np.linalg.eigvalsh(inertia)[-1]
    return moments[real], axes.T[real] @ allowed


def rigid_modes(points: Array, masses: Array, freedom: Freedom = FREE) -> Array:
    """Orthonormal vectors (n, D, shifts + r) that shift or turn all `points` together."""
    count = len(points)
    moments, axes = principal_axes(points, masses, freedom)
    shifts, shares = freedom.shifts, masses[::3] / masses[::3].sum()
    modes = np.empty((count, len(shares), 3, shifts + len(axes)))
    modes[..., :shifts] = np.sqrt(shares)[:, None, None] * np.eye(3)[:, :shifts]
    turns = np.einsum("rk,kij->jir", axes, GENERATORS) / np.sqrt(moments)
    moved = _centred(points, masses, freedom) @ turns.reshape(3, -1)
    modes[..., shifts:] = moved.reshape(count, len(shares), 3, len(axes))
    return modes.reshape(count, len(masses), modes.shape[3]) / np.sqrt(count)


def internal_basis(point: Array, masses: Array, freedom: Freedom = FREE) -> Array:
    """Orthonormal columns that span the displacements which neither shift nor turn `point`."""
    rigid = rigid_modes(point[None], masses, freedom)[0]
    return np.linalg.qr(rigid, mode="complete")[0][:, rigid.shape[1] :]


def make_invariant(
    point: Array, gradient: Array, hessian: Array, masses: Array, freedom: Freedom = FREE
) -> tuple[Array, Array]:
    """Keep the internal part of mass-weighted derivatives and set the rigid part by symmetry.

    Turning a molecule turns its gradient, so away from a stationary point the Hessian
    along a rotation is not zero; projecting it to zero would be wrong. An empty `hessian`
    is passed through.
    """
    rigid = rigid_modes(point[None], masses, freedom)[0]
    gradient = gradient - rigid @ (rigid.T @ gradient)
    if hessian.size == 0:
        return gradient, hessian
    moments, axes = principal_axes(point[None], masses, freedom)
    turned = np.einsum("rk,kij,aj->air", axes, GENERATORS, gradient.reshape(-1, 3))
    image = np.zeros_like(rigid)
    image[:, freedom.shifts :] = turned.reshape(len(point), len(axes)) / np.sqrt(moments)
    internal = np.eye(len(point)) - rigid @ rigid.T
    mixed = image @ rigid.T
    hessian = internal @ hessian @ internal + mixed + mixed.T - rigid @ rigid.T @ mixed
    return gradient, (hessian + hessian.T) / 2


def best_rotations(overlaps: Array, handedness: int = 1) -> Array:
    """Kabsch's matrices R (..., 3, 3) of that determinant, which maximise Σ y·Rx given Σ y xᵀ."""
    left, _, right = np.linalg.svd(overlaps)
    left[..., -1] *= handedness * np.sign(np.linalg.det(left @ right))[..., None]
    return np.asarray(left @ right)


def rotation_onto(point: Array, target: Array, masses: Array) -> Array:
    """The rotation (3, 3) that lays the mass-weighted `point` closest onto `target`."""
    moved, fixed = _centred(point[None], masses)[0], _centred(target[None], masses)[0]
    return best_rotations(fixed.T @ moved)


def laid_onto(points: Array, targets: Array, masses: Array) -> Array:
    """The mass-weighted `points` (n, D), shifted and turned as one to lie closest to `targets`."""
    moved, fixed = (_centred(each, masses).reshape(-1, 3) for each in (points, targets))
    apart = moved @ best_rotations(fixed.T @ moved).T - fixed
    return np.asarray(targets + apart.reshape(targets.shape))
