"""Which of a file's frames is meant: the last of an optimisation, or the highest of a path."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Literal

import numpy as np

from instnb.errors import InputError
from instnb.potentials.frame import nearest_images
from instnb.reaction.matching import overlay

if TYPE_CHECKING:
    from ase import Atoms

Index = int | Literal["highest"]
# In ångström. Frames closer than the first are one frame printed twice, those closer than the
# second lead to the same stationary point, and those beyond the third may not.
_REPEATED, _CLOSE, _FAR = 1e-5, 0.05, 0.3
# An optimisation ends in steps below this share of its longest. A path has even steps.
_SETTLED = 0.2


def is_path(frames: Sequence["Atoms"], energies: np.ndarray) -> bool:
    """Whether the frames do anything else than close in on the last, as an optimisation does."""
    if all(_apart(frame, frames[-1]) < _CLOSE for frame in frames[:-1]):
        return False
    steps = np.array([*map(_apart, frames, frames[1:])])
    steps = steps[steps > _REPEATED]
    if steps[-1] >= _SETTLED * steps.max():
        return True
    # A path that was followed down into its minima ends in short steps too, but has a hump.
    top = highest(energies) or 0
    return top > 1 and min(_apart(frames[top], frames[end]) for end in (0, -1)) > _FAR


def highest(energies: np.ndarray) -> int | None:
    """The frame of the highest energy, if the file states all but at most the last."""
    known = len(energies) > 1 and np.isfinite(energies[:-1]).all() and np.nanstd(energies) > 0
    return int(np.nanargmax(energies)) if known else None


def number(index: Index, energies: np.ndarray) -> int:
    """The frame that `index` names, counted from 0."""
    count = len(energies)
    if isinstance(index, str) and index == "highest":
        if (top := highest(energies) if count > 1 else 0) is None:
            raise InputError("does not state the energy of each frame; give index as a number")
        return top
    if not isinstance(index, Integral) or isinstance(index, bool) or not -count <= index < count:
        raise InputError(
            f"has no frame {index!r}; give an index from 0 to {count - 1}, -1 for the last, or"
            ' "highest"'
        )
    return int(index) % count


def _apart(one: "Atoms", other: "Atoms") -> float:
    """The longest way of an atom between two frames; a program may turn or wrap each of them."""
    if not np.array_equal(one.numbers, other.numbers):
        return np.inf
    moves = nearest_images(one.positions - other.positions, other.cell.array[other.pbc])
    if not np.isfinite(moves).all():
        return np.inf
    if not other.pbc.any():
        moves = overlay(one.positions, other.positions, 1)[1]
    return float(np.linalg.norm(moves, axis=1).max())
