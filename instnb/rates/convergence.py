"""Extrapolation to infinitely many images, with an error estimate."""

from collections.abc import Callable, Sequence

import numpy as np

from instnb.errors import Failure, InstantonError
from instnb.rates.dataset import Factor, Row
from instnb.reaction import Reaction
from instnb.theory.instanton import Instanton
from instnb.units import Array

# Rounding, and the tolerance of the search, leave this much in any ln k.
_FLOOR = 3e-7
# Two extrapolations can agree by chance, so this share of the last one counts as error too.
_CHANCE = 0.02
# A ring 256 times the first is past the memory limit of all but the smallest models.
_MAX_DOUBLINGS = 9
# The 1/P² law sets in once a time step resolves the fastest vibration, and is this many times
# shorter than 1/ω of the barrier. Even a tiny orbit needs some images to have a shape.
_STEPS_PER_BARRIER_TIME, _FEWEST_IMAGES = 2.5, 16
# Too coarse a ring may fail where a finer one does not.
_RETRIES = 3

# The ring with that many images and its results, given a ring to start from.
Level = Callable[[int, Instanton | None], tuple[Instanton, Row]]


def first_images(reaction: Reaction, beta: float) -> int:
    """The fewest images at which the error falls like 1/P²."""
    points = (reaction.saddle, *reaction.reactants)
    fastest = max(point.frequencies.max(initial=0) for point in points)
    needed = beta * max(_STEPS_PER_BARRIER_TIME * reaction.barrier_frequency, fastest)
    return 2 * int(np.ceil(max(needed, _FEWEST_IMAGES) / 2))


def extrapolate(coarse: Array, fine: Array, ratio: Array | float = 2) -> Array:
    """Remove the 1/P² term from values at P and `ratio` times P images."""
    return (ratio**2 * fine - coarse) / (ratio**2 - 1)


def limit_and_error(
    coarse: float, middle: float, fine: float, *, images: Sequence[int] = (1, 2, 4)
) -> tuple[float, float]:
    """The limit of values at P, 2P and 4P images, or at these `images`, and a bound on its error.

    What an extrapolation leaves falls like 1/P⁴. So with doubled images the two extrapolations
    differ by 15 times the better one's error, and with a ratio of √2 by 3 times.
    """
    values, ratios = np.array([coarse, middle, fine]), np.divide(images[1:], images[:-1])
    first, second = extrapolate(values[:-1], values[1:], ratios)
    return float(second), float(abs(second - first) + _CHANCE * abs(second - fine) + _FLOOR)


def converged_row(reaction: Reaction, beta: float, level: Level, rtol: float) -> Row:
    """Double the images until every method's extrapolated ln k is within `rtol`, or has failed."""
    rows: list[Row] = []
    ring, retries, cause = None, _RETRIES, "use a larger rtol"
    for doubling in range(_MAX_DOUBLINGS):
        try:
            ring, row = level(first_images(reaction, beta) * 2**doubling, ring)
        except InstantonError as failure:
            if len(rows) >= 3:
                cause = str(failure)
                break
            if not retries or failure.kind is not Failure.TOO_FEW_IMAGES:
                raise
            ring, rows, retries = None, [], retries - 1
            continue
        rows.append(row)
        if len(rows) >= 3 and all(_settled(rows, name, rtol) for name in row.factors):
            break
    coarse, fine = rows[-2:]
    scalars = extrapolate(*(np.array([r.action, r.energy, r.slope]) for r in (coarse, fine)))
    result = Row({}, fine.images, *scalars)
    if coarse.parameters is not None and fine.parameters is not None:
        result.parameters = extrapolate(coarse.parameters, fine.parameters)
    for name, last in fine.factors.items():
        limit, error = limit_and_error(*(r.factors[name].log for r in rows[-3:]))
        unsettled = Factor(status=f"not converged to {rtol:.2g} with {fine.images} images; {cause}")
        result.factors[name] = (
            Factor(limit, error) if error <= rtol else unsettled if last.status == "ok" else last
        )
    return result


def _settled(rows: list[Row], name: str, rtol: float) -> bool:
    factors = [row.factors[name] for row in rows[-3:]]
    if all(factor.status != "ok" for factor in factors[1:]):
        return True
    return limit_and_error(*(factor.log for factor in factors))[1] <= rtol
