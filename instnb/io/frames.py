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
# An optimisation ends in a step below this share of its long ones, or below that many ångström.
_SETTLED, _CONVERGED = 0.2, 0.005
# Among so many steps, the longest may be a jump from one half of a path to the other.
_MANY = 5


def meant(frames: Sequence["Atoms"], energies: np.ndarray, saddle: bool) -> list[int]:
    """The frame to take as a `saddle`, or else as a minimum; none if only the user can say.

    Where the highest is wanted and the file does not tell which that is, these are all frames.
    """
    last, top = len(frames) - 1, highest(energies)
    if all(_apart(frame, frames[last]) < _CLOSE for frame in frames[:-1]):
        return [last]
    steps = np.array([*map(_apart, frames, frames[1:])])
    if not np.isfinite(steps).all():
        return []
    steps, falls = steps[steps > _REPEATED], -np.diff(energies[np.isfinite(energies)])
    short = max(_SETTLED * np.sort(steps)[-1 - (len(steps) >= _MANY)], _CONVERGED)
    if steps[-1] < short:
        # So ends an optimisation, but also a path that was followed down into its minimum.
        if _apart(frames[top or 0], frames[last]) < _FAR:
            return [last]
        if top is None and steps[0] >= short:
            return [last]
        if top is not None and (top < 2 or _apart(frames[top], frames[0]) < _FAR):
            # From a saddle the energy falls slowly at first; from a guess, at once.
            return [] if saddle and not top and falls[0] < falls.max() / 2 else [last]
    if saddle:
        return [*range(last + 1)] if top is None else [top]
    # A way down from the saddle has one minimum; any other path has two.
    if top is not None and ((falls >= 0).all() or (falls <= 0).all()):
        return [last if top == 0 else 0]
    return []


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
