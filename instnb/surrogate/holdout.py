"""The error of a saved surface, which has no calculator to check it against."""

from collections.abc import Hashable, Mapping
from contextlib import suppress

import numpy as np

from instnb.errors import InputError, InstantonError
from instnb.reaction import Reaction
from instnb.search.instantons import Search
from instnb.search.path import Path
from instnb.surrogate.checking import NOISE, Exposure
from instnb.surrogate.surface import Surface, on_surface
from instnb.units import Array

# Each of this many fits lacks its own share of the Hessians.
_FOLDS = 3
# The stated error is this many times the predicted one.
_COVERAGE = 2.0


def held_out_errors(
    reaction: Reaction, surface: Surface, paths: Mapping[Hashable, Path]
) -> dict[Hashable, float]:
    """The error in the result of each path that has one, and lies within the data.

    The kernel's ∫ std dτ predicts it up to a factor, and fits with fewer Hessians measure that.
    """
    assert reaction.frame
    search = Search(reaction)
    paths = {
        key: path
        for key, path in paths.items()
        if all(map(surface.covers, path.positions)) and path.trace(search)
    }
    whole = np.array([_result_and_exposure(search, surface, path) for path in paths.values()])
    # The saddle and the reactant always stay.
    spare = [n for n, point in enumerate(surface.points) if point.hessian.size]
    spare = spare[2 if reaction.reactant else 1 :]
    changes = []
    for fold in filter(len, (spare[n::_FOLDS] for n in range(_FOLDS))):
        points = [
            point._replace(hessian=np.empty((0, 0))) if n in fold else point
            for n, point in enumerate(surface.points)
        ]
        with suppress(InputError, InstantonError):
            rough = Surface(reaction.frame, points, surface.noise)
            search = Search(on_surface(reaction, rough))
            for path, before in zip(paths.values(), whole, strict=True):
                changes.append(_result_and_exposure(search, rough, path.step(search)) - before)
    if not np.any(changes):
        return {}
    moved, expected = np.linalg.norm(changes, axis=0)
    errors = np.hypot(_COVERAGE * moved / expected * whole[:, 1], NOISE)
    return dict(zip(paths, errors.tolist(), strict=True))


def _result_and_exposure(search: Search, surface: Surface, path: Path) -> Array:
    if not (trace := path.trace(search)):
        raise InstantonError("the path gives no result on this surface")
    return np.array([trace.log_result(), Exposure.of(trace, surface).std])
