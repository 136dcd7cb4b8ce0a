"""All distinct instantons of one temperature that a few guesses lead to."""

from collections.abc import Sequence
from contextlib import suppress

from instnb.errors import EvaluationError, Failure, InstantonError
from instnb.search.descent import descend, either_side, instabilities
from instnb.search.instantons import Search, require_one_crossing
from instnb.search.mirrors import is_image
from instnb.search.newton import COARSE, converge
from instnb.search.soft_modes import soft_modes
from instnb.theory.instanton import Instanton
from instnb.units import Array

NEGLIGIBLE = 12.0
"""In ħ: an orbit whose action is this much above another's adds nothing to the rate."""


def instantons_near(search: Search, guesses: Sequence[Array], beta: float) -> list[Instanton]:
    """One of each set of mirror images, in the order of the guesses. Raises if one leads nowhere.

    An unstable orbit gives way to those on either side of it, and a soft mode is followed over
    its ridge. Where the data end, the search stops, and the last ring is not converged.
    """
    found: list[Instanton] = []

    def add(rings: Sequence[Instanton]) -> None:
        for ring in rings:
            if not any(is_image(search, known, ring.path) for known in found):
                found.append(ring)

    for guess in guesses:
        add(_stable(search, guess, beta))
    for ring in tuple(found):
        for mode in soft_modes(search, ring) if search.covers(ring.positions) else ():
            # The quartic only suggests this orbit, so there may be none.
            with suppress(InstantonError, EvaluationError):
                if (move := mode.beyond_ridge) is not None:
                    guess = search.evaluate(ring.path + move, beta)
                    if guess.action < ring.action + NEGLIGIBLE:
                        add(_stable(search, guess.path, beta))
    return found


def _stable(search: Search, guess: Array, beta: float) -> list[Instanton]:
    try:
        ring = converge(search.evaluate, guess, beta, COARSE, max_steps=15)
        require_one_crossing(ring, search.reaction.barrier)
    except InstantonError:
        return [_descended(search, guess, beta)]
    unstable = instabilities(ring)
    if not len(unstable) or not search.covers(ring.positions):
        return [ring]
    if len(unstable) > 1 and not search.symmetries:
        raise InstantonError(
            "the orbit turns unstable in several directions at once, and no known symmetry counts"
            " the orbits that take over",
            kind=Failure.NO_ORBIT,
        )
    return [_descended(search, side, beta) for side in either_side(ring, unstable[0])]


def _descended(search: Search, guess: Array, beta: float) -> Instanton:
    ring = descend(search, guess, beta)
    if search.covers(ring.positions):
        require_one_crossing(ring, search.reaction.barrier)
    return ring
