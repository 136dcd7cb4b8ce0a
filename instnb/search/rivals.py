"""All distinct instantons of one temperature that a few guesses lead to."""

from collections.abc import Sequence
from typing import NamedTuple

from instnb.errors import EvaluationError, Failure, InstantonError
from instnb.search.descent import descend, either_side, instabilities
from instnb.search.instantons import Search, require_one_crossing
from instnb.search.mirrors import coincide, copies, is_image
from instnb.search.newton import COARSE, converge
from instnb.search.soft_modes import beyond_ridge, soft_modes, softened
from instnb.theory.instanton import Instanton
from instnb.units import Array


class Rivals(NamedTuple):
    """Instantons of one temperature, one of each set of mirror images.

    Where the surface is almost symmetric, an orbit slides to one side along a soft mode, and a
    second one appears on the other side only when it is colder. `fork` is that mode (P/2, D), for
    as long as the second orbit has not been found. They are not `complete` if a search for it
    has failed.
    """

    rings: tuple[Instanton, ...]
    fork: Array | None = None
    complete: bool = True


def instantons_near(
    search: Search, guesses: Sequence[Array], beta: float, fork: Array | None = None
) -> Rivals:
    """Those that the `guesses` lead to, in their order. Raises if one leads nowhere.

    An unstable orbit gives way to those on either side of it, and a soft mode is followed over
    its ridge. Where the data end, the search stops, and that ring is not converged.
    """
    found: list[Instanton] = []

    def add(rings: Sequence[Instanton]) -> None:
        for ring in rings:
            if not any(is_image(search, known, ring.path) for known in found):
                found.append(ring)

    for guess in guesses:
        add(_stable(search, guess, beta))
    first = found[0]
    if len(found) > 1 or not search.covers(first.positions) or copies(search, first) > 1:
        return Rivals(tuple(found))
    forks = [mode.fork for mode in soft_modes(search, first) if mode.fork is not None]
    fork = forks[0] if forks else fork
    try:
        if fork is not None and (guess := beyond_ridge(search, first, fork)) is not None:
            add([beside := _descended(search, guess, beta)])
            fork = fork if coincide(first, beside.path) else None
    except (InstantonError, EvaluationError):
        return Rivals(tuple(found), fork, complete=False)
    return Rivals(tuple(found), fork)


def _stable(search: Search, guess: Array, beta: float) -> list[Instanton]:
    try:
        ring = converge(search.evaluate, guess, beta, COARSE, max_steps=15)
        require_one_crossing(ring, search.reaction.barrier)
    except InstantonError:
        return [_descended(search, guess, beta)]
    unstable = instabilities(ring)
    if not len(unstable) or not search.covers(ring.positions):
        return [ring]
    if not search.symmetries and len(unstable) + len(softened(ring)) > 1:
        raise InstantonError(
            "the orbit turns unstable in several directions at once, and no known symmetry counts"
            " the orbits that take over",
            kind=Failure.NO_ORBIT,
        )
    return [_descended(search, side, beta) for way in unstable for side in either_side(ring, way)]


def _descended(search: Search, guess: Array, beta: float) -> Instanton:
    ring = descend(search, guess, beta)
    if search.covers(ring.positions):
        require_one_crossing(ring, search.reaction.barrier)
    return ring
