"""Where the next Hessians lower the errors of several paths most."""

from collections.abc import Sequence

import numpy as np

from instnb.surrogate.checking import Exposure
from instnb.surrogate.kernel import posterior_covariance, posterior_std
from instnb.surrogate.surface import Surface
from instnb.units import Array

# The images of each path that stand for it, and among which a Hessian is placed.
_CANDIDATES = 20
# Of its tolerance: bringing a path's error below this is worth nothing.
_ENOUGH = 0.8
# A Hessian must lower the sum of the squared errors by this share.
_LEAST_GAIN = 0.02


def best_hessians(surface: Surface, exposures: Sequence[Exposure], most: int) -> list[Array]:
    """For each path, the positions whose Hessians would bring every exposure's total below 1.

    Each falls in proportion to the posterior standard deviation along its path. At `most` so many
    are chosen, one by one.
    """
    positions = np.concatenate([each.positions[each.sample(_CANDIDATES)] for each in exposures])
    owned = np.repeat(np.eye(len(exposures), dtype=bool), _CANDIDATES, axis=1)
    places, known = surface.coordinates(positions), surface.hessian_nodes
    totals = np.array([[each.total] for each in exposures])
    weights = owned * totals / _CANDIDATES / posterior_std(places, known)
    chosen = np.zeros(len(positions), bool)

    def loss(variances: Array) -> Array:
        return (np.maximum(weights @ np.sqrt(np.maximum(variances, 0)), _ENOUGH) ** 2).sum(axis=0)

    for _ in range(most):
        covariance = posterior_covariance(places, known)
        variances = np.maximum(np.diag(covariance), 0)
        # Column j has the variances that would be left with a Hessian at place j.
        after = loss(variances[:, None] - covariance**2 / (variances + 1e-10))
        useless = after.min() > (1 - _LEAST_GAIN) * loss(variances)
        if useless or (weights @ np.sqrt(variances)).max() <= 1:
            break
        chosen[after.argmin()] = True
        # A Hessian serves its mirror images too.
        images = surface.with_images(positions[after.argmin()][None])
        known = np.concatenate([known, surface.coordinates(images)])
    return [positions[chosen & own] for own in owned]
