"""Where the next Hessians lower the errors of several paths most."""

from collections.abc import Sequence

import numpy as np

from instnb.surrogate.checking import Exposure
from instnb.surrogate.kernel import posterior_covariance, posterior_std
from instnb.surrogate.surface import Surface
from instnb.units import Array

# The images of each path that stand for it, and among which a Hessian is placed.
_CANDIDATES = 20


def best_hessians(surface: Surface, exposures: Sequence[Exposure], most: int) -> list[Array]:
    """For each path, the positions whose Hessians would bring every exposure's total below 1.

    Each falls in proportion to the posterior standard deviation along its path. At `most` so many
    are chosen, one by one, to lower the sum of the squared totals.
    """
    positions = np.concatenate([each.positions[each.sample(_CANDIDATES)] for each in exposures])
    owned = np.repeat(np.eye(len(exposures), dtype=bool), _CANDIDATES, axis=1)
    places, known = surface.coordinates(positions), surface.hessian_nodes
    totals = np.array([[each.total] for each in exposures])
    weights = owned * totals / _CANDIDATES / posterior_std(places, known)
    chosen = np.zeros(len(positions), bool)
    for _ in range(most):
        covariance = posterior_covariance(places, known)
        variances = np.maximum(np.diag(covariance), 0)
        if (weights @ np.sqrt(variances)).max() <= 1:
            break
        # Column j has the variances that would be left with a Hessian at place j.
        left = np.maximum(variances[:, None] - covariance**2 / (variances + 1e-10), 0)
        best = np.argmin(((weights @ np.sqrt(left)) ** 2).sum(axis=0))
        chosen[best] = True
        # A Hessian serves its mirror images too.
        images = surface.with_images(positions[best][None])
        known = np.concatenate([known, surface.coordinates(images)])
    return [positions[chosen & own] for own in owned]
