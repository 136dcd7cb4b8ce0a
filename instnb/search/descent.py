"""From a guess to an orbit with one negative mode, where Newton's method finds another or none.

An instanton is a maximum of the action along one direction, which runs along the path, and a
minimum along all others. So the Hessians are stiffened across the path, until only one
negative mode is left. Newton's step then leads uphill along that mode and downhill otherwise,
as in eigenvector following, but needs no eigenvector.
"""

from dataclasses import replace

import numpy as np

from instnb.errors import Failure, InstantonError
from instnb.search.instantons import Search
from instnb.search.newton import COARSE, LINEAR, converge, extent, reach
from instnb.theory.chain import across
from instnb.theory.instanton import Instanton, residual
from instnb.units import Array

# Of the path's length: the longest step, which is also the first one off an unstable orbit.
_LONGEST = 0.05
_MOST_STEPS = 60
# Of the barrier's curvature: a weaker stiffening is taken for none.
_WEAKEST = 1e-4
# The stiffening changes by this factor at a time.
_STIFFER = 2.0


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
    for _ in range(_MOST_STEPS):
        move, stiffening = _step(
            ring, stiffening / _STIFFER**2, search.reaction.barrier_frequency**2
        )
        if not stiffening and reach(move, extent(ring.path)) < LINEAR:
            return converge(search.evaluate, ring.path, beta, COARSE)
        ring = search.evaluate(ring.path + move, beta)
        if not search.covers(ring.positions):
            return ring
    raise InstantonError(
        "the search for an orbit with one negative mode did not converge",
        kind=Failure.TOO_FEW_IMAGES,
    )


def _step(ring: Instanton, stiffening: float, barrier: float) -> tuple[Array, float]:
    """A short step that leads uphill along one mode at most, and the stiffening that it took.

    That starts from the given one. `barrier` is ω‡².
    """
    tangents, identity = unit_tangents(ring), np.eye(len(ring.masses))
    transverse = identity - tangents[..., None] * tangents[:, None]
    stiffening = stiffening if stiffening > _WEAKEST * barrier else 0.0
    while True:
        # What ω‡² across the path does not lift is a second negative mode along it.
        springs = stiffening * transverse + max(stiffening - barrier, 0) * identity
        chain = replace(ring, hessians=ring.hessians + springs).even_chain()
        move = -chain.solve(residual(ring))
        excess = reach(move, extent(ring.path)) / _LONGEST
        if (excess <= 1 or stiffening > barrier / _STIFFER) and (
            count := chain.negative_modes()
        ) < 2:
            break
        stiffening = _STIFFER * max(stiffening, _WEAKEST * barrier)
    if count == 0:
        # The shift along the path has been lifted too, and the step must still lead up along it.
        shift = chain.solve(chain.solve(across(ring.path)))
        move -= 2 * shift * np.vdot(shift, move) / np.vdot(shift, shift)
    return move / max(excess, 1), stiffening
