"""The coordinates q in which a molecule's surface is fitted.

Inverse distances between nearby atoms follow bonds and angles however a group turns, and so
take the stiff part of the surface. They hardly see a torsion, or a bend out of a line or a
plane. The atoms' positions, after aligning the molecule, are added with a small weight for those.
"""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from instnb.potentials.atoms import common_masses
from instnb.potentials.frame import Frame, nearest_images
from instnb.theory.rigid import GENERATORS, best_rotations
from instnb.units import ANGSTROM_PER_BOHR, Array

# A bond of the usual length has the weight 1.
_POSITION_WEIGHT = 0.5
# In bohr, beyond 1.3 bond lengths: far enough for the two ends of any angle.
_PAIR_RANGE = 2.5
# Moments of inertia this far below the largest are those of a nearly, or quite, linear molecule.
_NEARLY_LINEAR, _LINEAR = 1e-3, 1e-8


class Chart(NamedTuple):
    """q (n, M) and its Jacobian (n, M, D) at n points.

    `bending` (n, pairs, 3, 3) is the Hessian of each inverse distance by its pair's vector, and
    `rotations` (n, 3, 3) align the points.
    """

    q: Array
    jacobian: Array
    bending: Array
    rotations: Array


class Coordinates:
    """q for the atoms of `frame`, with every pair that is close in one of `geometries` (n, D)."""

    def __init__(self, frame: Frame, geometries: Array) -> None:
        self._freedom = frame.freedom
        self._axes = np.reshape(self._freedom.axes, (-1, 3))
        masses = common_masses(frame.numbers[frame.free])[::3]
        self._weights = masses / masses.sum()
        self._signs, self._offsets, self._lengths = _pairs(frame, geometries)
        arms = self._arms(geometries)
        bent = self._bent(arms)
        # A linear geometry cannot fix the turn about its own axis.
        self._reference = arms[0 if bent[0] > 10 * _NEARLY_LINEAR else np.argmax(bent)]
        self._radius = np.sqrt(self._weights @ (self._reference**2).sum(axis=1)) or 1.0

    def __call__(self, points: Array) -> Array:
        """q (n, M) alone."""
        distances = np.linalg.norm(self._vectors(points), axis=2)
        arms = self._arms(points)
        return self._q(distances, arms, self._rotations(arms))

    def straightened(self, points: Array) -> tuple[np.ndarray, Array, Array]:
        """The mask of the linear ones of `points`, those laid onto their axes, and the axes."""
        arms = self._arms(points)
        linear = (self._bent(arms) < _LINEAR) & (len(self._axes) == 3)
        arms = arms[linear]
        axes = np.linalg.eigh(self._spreads(arms))[1][:, :, 2]
        across = arms - (arms @ axes[..., None]) * axes[:, None]
        return linear, points[linear] - across.reshape(-1, points.shape[1]), axes

    def bend_directions(self, straight: Array, axes: Array) -> Array:
        """Unit vectors across `axes`, in the plane into which the alignment turns every bend."""
        normal = np.linalg.eigh(self._spreads(self._reference[None]))[1][0, :, 0]
        directions = np.cross(axes, normal @ self._rotations(self._arms(straight)))
        return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))

    def chart(self, points: Array) -> Chart:
        """q and its derivatives, at a fixed alignment. `make_invariant` adds the rest."""
        count, size = points.shape
        vectors, arms = self._vectors(points), self._arms(points)
        distances, rotations = np.linalg.norm(vectors, axis=2), self._rotations(arms)
        along = vectors / distances[..., None]
        slopes = (self._lengths / distances) ** 2
        pairs, atoms = self._signs.shape
        jacobian = np.zeros((count, pairs + size, atoms, 3))
        rows, columns = np.nonzero(self._signs)
        pulls = -slopes[..., None] * along
        jacobian[:, rows, columns] = self._signs[rows, columns, None] * pulls[:, rows]
        for axis in range(3):
            own = pairs + 3 * np.arange(atoms) + axis
            jacobian[:, own, np.arange(atoms)] = _POSITION_WEIGHT * rotations[:, None, axis]
        bending = 3 * along[..., None] * along[..., None, :] - np.eye(3)
        bending *= (slopes / distances)[..., None, None]
        q = self._q(distances, arms, rotations)
        return Chart(q, jacobian.reshape(count, -1, size), bending, rotations)

    def curvature(self, chart: Chart, by_q: Array) -> Array:
        """Σ (∂V/∂q) ∂²q/∂x², (n, D, D): the part of a Hessian that the curvature of q makes."""
        (pairs, atoms), count = self._signs.shape, len(by_q)
        terms = (by_q[:, :pairs, None, None] * chart.bending).reshape(count, pairs, 9)
        blocks = self._scatter @ terms.transpose(1, 0, 2).reshape(pairs, -1)
        blocks = blocks.reshape(atoms, atoms, count, 3, 3).transpose(2, 0, 3, 1, 4)
        return np.asarray(blocks.reshape(count, 3 * atoms, -1))

    def jacobian_change(self, chart: Chart, directions: Array) -> Array:
        """The derivative (n, M, D) of the Jacobian along one direction (n, D) at each point."""
        moves = self._signs @ directions.reshape(len(directions), -1, 3)
        turned = np.einsum("npij,npj->npi", chart.bending, moves)
        change = np.zeros_like(chart.jacobian)
        rows = self._signs[:, :, None] * turned[:, :, None]
        change[:, : len(self._signs)] = rows.reshape(*turned.shape[:2], -1)
        return change

    def make_invariant(
        self, points: Array, chart: Chart, gradients: Array, hessians: Array | None
    ) -> None:
        """Add, in place, what the alignment's own change does to the derivatives."""
        if not self._freedom.shifts + len(self._axes):
            return
        motions = self._motions(self._arms(points) / self._radius)
        normals = self._motions(self._reference @ chart.rotations / self._radius)
        normals *= np.repeat(self._weights, 3)[:, None]
        overlap = normals.transpose(0, 2, 1) @ motions
        # The damping leaves a nearly linear molecule's turn about its axis as it was fitted.
        square = overlap.transpose(0, 2, 1) @ overlap
        square += (0.1 * _NEARLY_LINEAR) ** 2 * np.eye(motions.shape[2])
        amounts = np.linalg.solve(square, overlap.transpose(0, 2, 1)) @ normals.transpose(0, 2, 1)
        gradients -= (gradients[:, None] @ motions @ amounts)[:, 0]
        if hessians is not None:
            turned = self._motions(gradients.reshape(len(points), -1, 3) / self._radius)
            turned[..., : self._freedom.shifts] = 0
            miss = turned - hessians @ motions
            miss -= amounts.transpose(0, 2, 1) @ (motions.transpose(0, 2, 1) @ miss) / 2
            update = miss @ amounts
            hessians += update
            hessians += update.transpose(0, 2, 1)

    @cached_property
    def _scatter(self) -> Any:
        """The sparse matrix that adds each pair's block to those of its atoms."""
        from scipy.sparse import csc_array

        pairs, atoms = self._signs.shape
        entries = [
            (signs[a] * signs[b], a * atoms + b, pair)
            for pair, signs in enumerate(self._signs)
            for a, b in product(np.flatnonzero(signs), repeat=2)
        ]
        values, rows, columns = np.reshape(entries, (-1, 3)).T
        return csc_array((values, (rows.astype(int), columns.astype(int))), (atoms**2, pairs))

    def _q(self, distances: Array, arms: Array, rotations: Array) -> Array:
        aligned = (arms @ rotations.transpose(0, 2, 1)).reshape(len(arms), -1)
        return np.hstack([self._lengths**2 / distances, _POSITION_WEIGHT * aligned])

    def _spreads(self, arms: Array) -> Array:
        return (arms.transpose(0, 2, 1) * self._weights) @ arms

    def _bent(self, arms: Array) -> Array:
        """For a nearly linear geometry, its second moment across the axis over that along it."""
        spreads = self._spreads(arms)
        total = np.einsum("nii->n", spreads) ** 2
        return np.asarray(
            (total - np.einsum("nij,nij->n", spreads, spreads)) / (2 * total + 1e-300)
        )

    def _vectors(self, points: Array) -> Array:
        return self._signs @ points.reshape(len(points), -1, 3) + self._offsets

    def _arms(self, points: Array) -> Array:
        """Positions (n, atoms, 3) from the pivot, or from the centre of mass."""
        atoms = points.reshape(len(points), -1, 3)
        pivot = self._freedom.pivot
        return atoms - ((self._weights @ atoms)[:, None] if pivot is None else np.array(pivot))

    def _rotations(self, arms: Array) -> Array:
        """The allowed turn that lays each geometry closest onto the reference."""
        if not len(self._axes):
            return np.broadcast_to(np.eye(3), (len(arms), 3, 3))
        overlap = (self._reference.T * self._weights) @ arms
        if len(self._axes) == 1:
            turn = np.tensordot(self._axes[0], GENERATORS, 1)
            sine, cosine = (np.tensordot(overlap, part, 2) for part in (turn, -turn @ turn))
            return _turns(self._axes, np.arctan2(sine, cosine))
        return best_rotations(overlap)

    def _motions(self, arms: Array) -> Array:
        """The free shifts and turns (n, D, k) of the vectors `arms` (n, atoms, 3)."""
        count, atoms, _ = arms.shape
        shifts = self._freedom.shifts
        motions = np.empty((count, atoms, 3, shifts + len(self._axes)))
        motions[..., :shifts] = np.eye(3)[:, :shifts]
        turns = np.einsum("rk,kij->jir", self._axes, GENERATORS).reshape(3, -1)
        motions[..., shifts:] = (arms @ turns).reshape(count, atoms, 3, -1)
        return motions.reshape(count, 3 * atoms, -1)


def _turns(axes: Array, angles: Array) -> Array:
    """Rotations (n, 3, 3) about unit `axes` by `angles`, by Rodrigues' formula."""
    turn, angles = np.tensordot(axes, GENERATORS, 1), angles[:, None, None]
    return np.asarray(np.eye(3) + np.sin(angles) * turn + (1 - np.cos(angles)) * (turn @ turn))


def _pairs(frame: Frame, geometries: Array) -> tuple[Array, Array, Array]:
    """Each close pair's vector as signs (pairs, free atoms) and an offset, and its bond length."""
    from ase.data import covalent_radii

    # The tabulated radius of hydrogen is too short for H₂.
    radii = np.maximum(covalent_radii[frame.numbers], 0.37) / ANGSTROM_PER_BOHR
    first, second = np.triu_indices(len(radii), 1)
    first, second = (atom[frame.free[first] | frame.free[second]] for atom in (first, second))
    lengths, positions = radii[first] + radii[second], frame.place(geometries)
    apart = positions[:, first] - positions[:, second]
    nearest = nearest_images(apart[0], frame.cell) - apart[0]
    signs = np.eye(len(radii))[first] - np.eye(len(radii))[second]
    fixed = signs[:, ~frame.free] @ frame.positions[~frame.free]
    found = []
    for cells in product((0, -1, 1), repeat=len(frame.cell)):
        shifts = nearest + np.array(cells) @ frame.cell
        shortest = np.linalg.norm(apart + shifts, axis=2).min(axis=0)
        close = shortest < np.minimum(1.3 * lengths + _PAIR_RANGE, lengths + 3)
        found.append((signs[close][:, frame.free], (fixed + shifts)[close], lengths[close]))
    all_signs, offsets, bonds = (np.concatenate(part) for part in zip(*found, strict=True))
    return all_signs, offsets, bonds
