"""Paths that rest in a well, or on the saddle."""

from typing import TypeVar

import numpy as np

from instnb.reaction import Reaction
from instnb.reaction.stationary import StationaryPoint
from instnb.theory.instanton import Instanton

# In quanta of the well: an end that lies less high above the bottom is at rest.
_AT_REST = 0.05

Ring = TypeVar("Ring", bound=Instanton)


def rests_in_well(ring: Instanton, end: int) -> bool:
    """Whether a parabola through this end of the orbit, 0 or −1, has its bottom just below it."""
    gradient = ring.gradients[end]
    slope = gradient @ gradient
    if slope == 0:
        return bool(ring.shortened_action > 0)
    curvature = gradient @ ring.hessians[end] @ gradient / slope
    return bool(curvature > 0 and slope / (2 * curvature) < _AT_REST * curvature**0.5)


def why_no_decay(reaction: Reaction, ring: Instanton) -> str:
    """Why `ring`, though a good orbit, gives this reaction no rate; or nothing if it does."""
    if len(reaction.reactants) == 2 and ring.energy < 0:
        return (
            "the orbit lies below the separated reactants, in a pre-reactive well that"
            " no collision reaches; use the uniform method with a potential, or the complex as"
            " the reactant"
        )
    # From here on, the formula grows without bound on cooling.
    if reaction.reactant and rests_in_well(ring, 0) and rests_in_well(ring, -1):
        return (
            "the orbit rests in two wells of equal depth, where tunnelling is coherent and has"
            " no rate; use tunnelling_splitting (instnb splitting), or a higher temperature"
        )
    return ""


def at_rest(well: StationaryPoint, like: Ring) -> Ring:
    """A path with the images and duration of `like` that stays in `well`."""
    return type(like)(**vars(on_point(well, like.beta, len(like.path))))


def on_point(point: StationaryPoint, beta: float, count: int, energy: float = 0.0) -> Instanton:
    """A half ring of `count` images that all lie on `point`, which has that `energy`."""
    hessian = point.modes * point.curvatures @ point.modes.T
    return Instanton(
        beta,
        np.tile(point.weighted_position, (count, 1)),
        np.full(count, energy),
        np.zeros((count, len(hessian))),
        np.broadcast_to(hessian, (count, *hessian.shape)),
        point.masses,
        point.molecule,
        point.freedom,
    )
