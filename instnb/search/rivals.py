"""All distinct instantons of one temperature that a few guesses lead to."""

from collections.abc import Sequence
from typing import NamedTuple

from instnb.errors import EvaluationError, Failure, InstantonError
from instnb.search.descent import descend, either_side, instabilities
from instnb.search.guesses import retime
from instnb.search.instantons import Search, require_over_the_top
from instnb.search.mirrors import coincide, copies, distinct
from instnb.search.newton import COARSE, converge
from instnb.search.soft_modes import beyond_ridge, soft_modes, softened
from instnb.theory.instanton import Instanton
from instnb.units import Array

NEGLIGIBLE = 8.0
"""In ħ: an instanton whose action is this much above another's adds nothing to the rate."""
# A second orbit is looked for until β has grown by this factor since a mode was soft, or
# since that search last failed. Each search costs about as much as finding the first orbit.
_FORK_LIFETIME = 2.0


class Fork(NamedTuple):
    """A `direction` (P/2, D) in which the orbit at `beta` was soft, and softer than the other way.

    Where a surface is almost symmetric, an orbit slides to one side along such a mode. A second
    one appears on the other side only when it is colder, and the mode has stiffened again.
    """

    direction: Array
    beta: float


class Rivals(NamedTuple):
    """Instantons of one temperature, one of each set of mirror images.

    They are not `complete` if the search from a guess, or along the `fork`, has failed.
    """

    rings: tuple[Instanton, ...]
    fork: Fork | None = None
    complete: bool = True

    def guesses(self, first: Array, beta: float) -> list[Array]:
        """`first`, a guess at the first of them at `beta`, and one like it for each other."""
        return [first, *(retime(rival, beta, len(first)) for rival in self.rings[1:])]


def instantons_near(
    search: Search, guesses: Sequence[Array], beta: float, fork: Fork | None = None
) -> Rivals:
    """Those that the `guesses` lead to, in their order. Raises if none leads anywhere.

    An unstable orbit gives way to those on either side of it, and a soft mode is followed over
    its ridge. Where the data end, the search stops, and that ring is not converged.
    """
    rings, failures = [], []
    for guess in guesses:
        try:
            rings += _stable(search, guess, beta)
        except InstantonError as failure:
            failures.append(failure)
    if not rings:
        raise failures[0]
    found = first, *others = distinct(search, rings)
    if others or failures or not search.covers(first.positions):
        return Rivals(found, complete=not failures)
    if (modes := softened(first)) and copies(search, first) <= 1:
        ways = [mode.softer_side for mode in soft_modes(search, first, modes)]
        fork = next((Fork(way, beta) for way in ways if way is not None), fork)
    if fork is None or beta > _FORK_LIFETIME * fork.beta:
        return Rivals(found)
    try:
        if (beyond := beyond_ridge(search, first, fork.direction)) is None:
            return Rivals(found, fork)
        beside = _descended(search, beyond, beta)
    except (InstantonError, EvaluationError):
        return Rivals(found, fork._replace(beta=beta), complete=False)
    return Rivals(distinct(search, [first, beside]), fork if coincide(first, beside.path) else None)


def _stable(search: Search, guess: Array, beta: float) -> list[Instanton]:
    try:
        ring = converge(search.evaluate, guess, beta, COARSE, max_steps=15)
        require_over_the_top(ring, search.reaction.barrier)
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
        require_over_the_top(ring, search.reaction.barrier)
    return ring
