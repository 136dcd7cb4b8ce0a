"""What surrounds the atoms that move: fixed atoms and a periodic cell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from instnb.errors import InputError
from instnb.theory.rigid import Freedom
from instnb.units import ANGSTROM_PER_BOHR, Array

if TYPE_CHECKING:
    from ase import Atoms

# In ångström: an empty layer this thick is vacuum, across which atoms do not feel their images.
_VACUUM = 5.0
# In ångström: what the rounding in a file may do to a fixed atom or a cell.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Frame:
    """All N atoms of a geometry, of which only the `free` ones have coordinates in the library.

    `numbers` (N,) are atomic numbers and `free` (N,) is a mask. `positions` (N, 3) and the
    periodic vectors `cell` (k, 3) are in bohr; a vector that spans vacuum is left out.
    """

    numbers: np.ndarray
    free: np.ndarray
    positions: Array
    cell: Array

    @classmethod
    def of(cls, atoms: "Atoms") -> "Frame":
        """The frame of `atoms`, in one piece even if they lie on both sides of a vacuum."""
        positions, periodic = atoms.positions.copy(), atoms.pbc.copy()
        free = free_atoms(atoms)
        for axis in np.flatnonzero(periodic):
            normal = atoms.cell.complete().reciprocal()[axis]
            heights = positions @ normal
            layers = np.sort(heights % 1)
            gaps = np.diff(layers, append=layers[0] + 1)
            if gaps.max() > _VACUUM * np.linalg.norm(normal):
                periodic[axis] = False
                copies = np.floor(heights - layers[gaps.argmax()] - gaps.max() / 2)
                positions -= np.outer(copies - copies[free.argmin()], atoms.cell[axis])
        cell = atoms.cell.array[periodic] / ANGSTROM_PER_BOHR
        return cls(atoms.numbers.copy(), free, positions / ANGSTROM_PER_BOHR, cell)

    @classmethod
    def of_molecule(cls, numbers: np.ndarray, position: Array) -> "Frame":
        """The frame of a free molecule at the flat `position`."""
        return cls(numbers, np.ones(len(numbers), bool), position.reshape(-1, 3), np.empty((0, 3)))

    @property
    def isolated(self) -> bool:
        """Whether this is a free molecule, with no cell and no fixed atom."""
        return bool(self.free.all() and not len(self.cell))

    @property
    def position(self) -> Array:
        """The flat coordinates (D,) of the free atoms."""
        return np.asarray(self.positions[self.free].ravel())

    @cached_property
    def freedom(self) -> Freedom:
        """The rigid motions of the free atoms that leave the energy as it is."""
        fixed = self.positions[~self.free]
        pivot = tuple(fixed[0].tolist()) if len(fixed) else None
        # A turn must leave each of these vectors in place.
        anchors = np.concatenate([self.cell, fixed[1:] - fixed[:1]])
        if not len(anchors):
            return Freedom(pivot=pivot)
        _, lengths, directions = np.linalg.svd(anchors, full_matrices=False)
        collinear = (lengths[1:] < _ROUNDING / ANGSTROM_PER_BOHR).all()
        return Freedom((tuple(directions[0].tolist()),) if collinear else (), pivot)

    def place(self, points: Array) -> Array:
        """All atoms' positions (..., N, 3) when the free ones are at `points` (..., D)."""
        leading = points.shape[:-1]
        positions = np.broadcast_to(self.positions, (*leading, *self.positions.shape)).copy()
        positions[..., self.free, :] = points.reshape(*leading, int(self.free.sum()), 3)
        return positions

    def moved(self, point: Array) -> "Frame":
        """The same frame with the free atoms at `point`."""
        return replace(self, positions=self.place(point))

    def distances(self, point: Array) -> Array:
        """From each free atom to the nearest image of every atom, (D/3, N); ∞ to itself."""
        positions = self.place(point)
        vectors = nearest_images(positions[self.free, None] - positions, self.cell)
        lengths = np.linalg.norm(vectors, axis=2)
        lengths[np.arange(len(lengths)), np.flatnonzero(self.free)] = np.inf
        return np.asarray(lengths)


def free_atoms(atoms: "Atoms") -> np.ndarray:
    """The mask of the atoms that no constraint holds."""
    free = np.ones(len(atoms), bool)
    for constraint in atoms.constraints:
        free[constraint.index] = False
    return free


def nearest_images(vectors: Array, cell: Array) -> Array:
    """The shortest of the vectors (..., 3) that differ from each by the periodic `cell` (k, 3)."""
    from ase.geometry import find_mic

    if not len(cell):
        return vectors
    padded = np.concatenate([cell, np.zeros((3 - len(cell), 3))])
    shortest, _ = find_mic(vectors.reshape(-1, 3), padded, np.arange(3) < len(cell))
    return np.asarray(shortest).reshape(vectors.shape)


def unwrapped(reactant: "Atoms", saddle: "Atoms") -> Array:
    """The reactant's free atoms (D,), each at its image nearest to the same atom of the saddle.

    The two must have the same cell and the same fixed atoms.
    """
    frame, periodic = Frame.of(saddle), saddle.cell.array[saddle.pbc]
    if (reactant.pbc != saddle.pbc).any() or not np.allclose(
        reactant.cell.array[reactant.pbc], periodic, rtol=0, atol=_ROUNDING
    ):
        raise InputError("the reactant and the saddle differ in their periodic cell; give both one")
    if len(differing := np.flatnonzero(free_atoms(reactant) != frame.free)):
        raise InputError(
            f"atom {differing[0]} is fixed in only one of the reactant and the saddle;"
            " fix the same atoms in both"
        )
    moves = reactant.positions - frame.positions * ANGSTROM_PER_BOHR
    # With nothing fixed, the whole reactant may have been shifted by any amount.
    shift = moves[np.argmax(frame.numbers)] if frame.free.all() else 0.0
    moves = nearest_images(moves - shift, periodic)
    drift = np.linalg.norm(moves, axis=1) * ~frame.free
    if drift.max() > _ROUNDING:
        raise InputError(
            f"the fixed atom {drift.argmax()} lies {drift.max():.2g} Å apart in the reactant and"
            " the saddle; give it one place in both"
        )
    return np.asarray(frame.position + moves[frame.free].ravel() / ANGSTROM_PER_BOHR)
