"""From a guess to an orbit with one negative mode, where Newton's method finds another or none.

An instanton is a maximum of the action along one direction, which runs along the path, and a
minimum along all others. So the Hessians are stiffened, mostly across the path, until only one
negative mode is left. Newton's step then leads uphill along that mode and downhill otherwise,
as in eigenvector following, but needs no eigenvector.
"""

from dataclasses import replace

import numpy as np

from instnb.errors import Failure, InstantonError
from instnb.search.instantons import Search
from instnb.search.newton import COARSE, LINEAR, converge, extent, reach
from instnb.theory.chain import Chain, across
from instnb.theory.instanton import Instanton, residual
from instnb.units import Array

# Of the path's length: the longest step, which is also the first one off an unstable orbit.
_LONGEST = 0.05
_MOST_STEPS = 80
# Of the stiffening across the path, the share along it. That lifts a second negative mode there.
_ALONG = 0.1
# Of the barrier's curvature: a weaker stiffening is taken for none.
_WEAKEST = 1e-5


def unit_tangents(ring: Instanton) -> Array:
    """The path's direction (P/2, D) at each image, or zero where it rests."""
    tangents = across(ring.path)
    return np.asarray(tangents / (np.linalg.norm(tangents, axis=1, keepdims=True) + 1e-300))


def instabilities(ring: Instanton) -> Array:
    """The directions (k, P/2, D) of negative curvature beside the one that an instanton has.

    That one shifts the images along the path, so the others are taken orthogonal to the velocity.
    """
    directions = ring.even_chain().negative_directions()
    if len(directions) < 2:
        return directions[:0]
    overlaps = np.tensordot(directions, across(ring.path), 2)
    return np.tensordot(np.linalg.svd(overlaps[None])[2][1:], directions, 1)


def either_side(ring: Instanton, direction: Array) -> list[Array]:
    """Two guesses, one step along `direction` from `ring` and one against it."""
    step = _LONGEST / reach(direction, extent(ring.path)) * direction
    return [ring.path + step, ring.path - step]


def descend(search: Search, guess: Array, beta: float) -> Instanton:
    """The orbit with one negative mode below `guess`, or the ring at which the data end."""
    ring, stiffening = search.evaluate(guess, beta), 0.0
    longest, before = _LONGEST, np.zeros_like(guess)
    for _ in range(_MOST_STEPS):
        chain, stiffening = _stiffened(search, ring, stiffening / 4)
        move = -chain.solve(residual(ring))
        size = reach(move, extent(ring.path))
        if size < LINEAR and not stiffening:
            return converge(search.evaluate, ring.path, beta, COARSE)
        # A step that undoes the last one shows that the last was too long.
        longest = longest / 2 if np.vdot(move, before) < 0 else min(2 * longest, _LONGEST)
        ring, before = search.evaluate(ring.path + min(1, longest / size) * move, beta), move
        if not search.covers(ring.positions):
            return ring
    raise InstantonError(
        "the search for an orbit with one negative mode did not converge",
        kind=Failure.TOO_FEW_IMAGES,
    )


def _stiffened(search: Search, ring: Instanton, start: float) -> tuple[Chain, float]:
    """The chain with enough stiffening, from `start` up, for one negative mode at most."""
    tangents, barrier = unit_tangents(ring), search.reaction.barrier_frequency**2
    springs = np.eye(len(ring.masses)) - (1 - _ALONG) * tangents[..., None] * tangents[:, None]

    def chain(stiffening: float) -> Chain:
        return replace(ring, hessians=ring.hessians + stiffening * springs).even_chain()

    if (plain := ring.even_chain()).negative_modes() < 2:
        return plain, 0.0
    stiffening = max(start, _WEAKEST * barrier)
    while chain(stiffening).negative_modes() > 1:
        stiffening *= 2
    # With just enough, the lifted mode would be flat, and the step along it endless.
    return chain(1.5 * stiffening), stiffening
