"""The symmetry of a geometry with its masses, and from it the number of equivalent paths."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from instnb.errors import InputError
from instnb.potentials.atoms import common_masses
from instnb.potentials.frame import Frame
from instnb.reaction.matching import overlay
from instnb.reaction.stationary import StationaryPoint
from instnb.units import Array

# In bohr: an atom that an operation carries this close to another is carried onto it.
_TOLERANCE = 0.05
# Along a soft mode it may miss by this much, in bohr, if that costs less than this, in hartree.
_SOFT_TOLERANCE, _SOFT_ENERGY = 0.3, 1e-5
# Masses that differ by less than this fraction belong to the same isotope.
SAME_MASS = 1e-3


class Operation(NamedTuple):
    """The `matrix` (3, 3), acting about the centre of mass, carries atom i onto `order[i]`."""

    order: np.ndarray
    matrix: Array

    @property
    def proper(self) -> bool:
        """Whether this is a rotation, with no reflection in it."""
        return bool(np.linalg.det(self.matrix) > 0)

    def apply(self, vectors: Array) -> Array:
        """The images of displacements (..., D), or of positions about the centre of mass."""
        atoms = vectors.reshape(*vectors.shape[:-1], -1, 3)
        return (atoms[..., np.argsort(self.order), :] @ self.matrix.T).reshape(vectors.shape)


def operations(
    position: Array, masses: Array, numbers: np.ndarray, hessian: Array | None = None
) -> list[Operation]:
    """The point group of a free molecule at `position` (D,) in bohr, improper operations too.

    Only atoms of the same atomic number and mass are exchanged. Of the endless operations of
    an atom or a linear molecule, there is one proper and one improper for each order.
    A stationary point's `hessian` lets a soft mode be less well converged than the others.
    """
    atoms = position.reshape(-1, 3) - position.reshape(-1, 3).mean(axis=0)
    alike = (numbers[:, None] == numbers) & np.isclose(masses[::3, None], masses[::3], SAME_MASS)
    found = []
    for order, handedness in _candidates(atoms, alike):
        matrix, miss = overlay(atoms, atoms[order], handedness)
        distance = np.linalg.norm(miss, axis=1).max()
        badness = distance / _TOLERANCE
        if hessian is not None and badness > 1 and distance < _SOFT_TOLERANCE:
            step = miss[np.argsort(order)].ravel()
            curvatures, modes = np.linalg.eigh(hessian)
            badness = np.abs(curvatures) @ (step @ modes) ** 2 / 2 / _SOFT_ENERGY
        if badness <= 1:
            found.append((badness, Operation(np.array(order), matrix)))
    group = [operation for _, operation in sorted(found, key=lambda each: each[0])]
    # At the edge of the tolerance, only some operations of a larger group may have passed.
    while not _closed(group):
        group.pop()
    return group


def surface_symmetries(frame: Frame, saddle: Array) -> list[Operation]:
    """The operations, but for the identity, that leave a free molecule's saddle as it is."""
    if not frame.isolated:
        return []
    found = operations(saddle, common_masses(frame.numbers), frame.numbers)
    return [each for each in found if not each.proper or (np.diff(each.order) < 0).any()]


def near_symmetries(position: Array, numbers: np.ndarray) -> list[Operation]:
    """Every operation that might leave `position` as it is, for a finer test to choose from."""
    atoms = position.reshape(-1, 3) - position.reshape(-1, 3).mean(axis=0)
    return [
        Operation(np.array(order), overlay(atoms, atoms[order], handedness)[0])
        for order, handedness in _candidates(atoms, numbers[:, None] == numbers)
    ]


def unlabelled(point: StationaryPoint, numbers: np.ndarray) -> StationaryPoint:
    """`point` with the most abundant isotopes, which have all the symmetry of the surface."""
    return replace(point, masses=common_masses(numbers))


def keeps_masses(order: Sequence[int] | np.ndarray, masses: Array) -> bool:
    """Whether that permutation exchanges no two different isotopes."""
    return np.allclose(masses[::3][list(order)], masses[::3], SAME_MASS)


def reversals(saddle: StationaryPoint, numbers: np.ndarray) -> list[Operation]:
    """The operations that exchange the two sides of the saddle, whatever its isotopes."""
    top = unlabelled(saddle, numbers)
    group = operations(top.position, top.masses, numbers, top.hessian)
    return [each for each in group if each.apply(top.modes[:, 0]) @ top.modes[:, 0] < 0]


def require_countable(frame: Frame | None, reactants: int) -> Frame:
    """Refuse a reaction whose geometries do not tell its symmetry factor."""
    if frame is None:
        reason = "a model has no atoms"
    elif not frame.isolated:
        reason = "the paths out of a site depend on more than the cell and the fixed atoms show"
    elif not reactants:
        reason = "there is no reactant"
    else:
        return frame
    raise InputError(
        f'symmetry_factor="auto" cannot be used, since {reason}; give the number of equivalent'
        " paths out of the reactant"
    )


def path_count(
    reactants: Sequence[tuple[StationaryPoint, np.ndarray]],
    saddle: StationaryPoint,
    numbers: np.ndarray,
    product_order: Sequence[int] = (),
) -> float:
    """The symmetry factor of one or two `reactants`, each with its atomic numbers.

    It is σ m‡/(σ‡ m), with rotational symmetry numbers σ, and m = 2 for what differs from its
    mirror image. The rate counts one direction over the saddle, so an operation that reverses
    the unstable mode is no symmetry here: H + H₂ gets 2. For A + A, −d[A]/dt = 2k[A]².
    If the product is a copy of the one reactant, the other direction leads out of a reactant too.
    That doubles the count, unless a symmetry of the saddle makes both directions one path.
    """
    groups = [operations(each.position, each.masses, own, each.hessian) for each, own in reactants]
    rotations = np.prod([sum(each.proper for each in group) for group in groups])
    achiral = all(any(not each.proper for each in group) for group in groups)
    mode = saddle.modes[:, 0]
    top = operations(saddle.position, saddle.masses, numbers, saddle.hessian)
    forward = sum(each.apply(mode) @ mode > 0 for each in top)
    both_ways = len(reactants) == 1 and forward == len(top)
    both_ways = both_ways and _has_copy(reactants[0][0], saddle, numbers, product_order)
    return float(rotations * (1 + achiral) * (1 + both_ways) / forward)


def _has_copy(
    reactant: StationaryPoint, saddle: StationaryPoint, numbers: np.ndarray, order: Sequence[int]
) -> bool:
    """Whether the product is the reactant with like atoms permuted, isotopes included."""
    steps = [np.array(order)] if len(order) else [each.order for each in reversals(saddle, numbers)]
    group = operations(reactant.position, common_masses(numbers), numbers, reactant.hessian)
    return any(keeps_masses(step[each.order], saddle.masses) for step in steps for each in group)


def _candidates(atoms: Array, alike: np.ndarray) -> Iterator[tuple[list[int], int]]:
    """Orders and determinants, each once. The images of two atoms settle all the others."""
    from scipy.optimize import linear_sum_assignment

    radii = np.linalg.norm(atoms, axis=1)
    first = radii.argmax()
    second = np.linalg.norm(np.cross(atoms, atoms[first]), axis=1).argmax()
    possible = alike & (np.abs(radii[:, None] - radii) < _SOFT_TOLERANCE)
    span, seen = np.linalg.norm(atoms[first] - atoms[second]), set()
    for one, two in product(np.flatnonzero(possible[first]), np.flatnonzero(possible[second])):
        if abs(np.linalg.norm(atoms[one] - atoms[two]) - span) > 2 * _SOFT_TOLERANCE:
            continue
        pair, images = (np.r_[atoms[i], -atoms[i]] for i in ([first, second], [one, two]))
        for handedness in (1, -1):
            moved = atoms @ overlay(pair, images, handedness)[0].T
            squares = ((moved[:, None] - atoms) ** 2).sum(axis=2)
            order = linear_sum_assignment(np.where(alike, squares, np.inf))[1].tolist()
            if (key := (*order, handedness)) not in seen:
                seen.add(key)
                yield order, handedness


def _closed(group: list[Operation]) -> bool:
    members = [(each.order, each.proper) for each in group]
    known = {(order.tobytes(), proper) for order, proper in members}
    return all((a[b].tobytes(), p == q) in known for (a, p), (b, q) in product(members, members))
