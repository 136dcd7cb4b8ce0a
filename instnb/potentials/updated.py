"""True gradients with estimated Hessians, for searches on an expensive surface."""

import numpy as np

from instnb.potentials.base import Evaluation, Potential
from instnb.units import Array


def bofill_update(hessian: Array, step: Array, change: Array) -> Array:
    """Correct `hessian` so that it maps `step` to the observed `change` of the gradient.

    Bofill's blend of the rank-one and Powell updates does not force a positive
    Hessian, so it serves near saddles.
    """
    miss = change - hessian @ step
    length, size, overlap = step @ step, miss @ miss, miss @ step
    if length < 1e-12 or size == 0:
        return hessian
    rank_one = overlap * np.outer(miss, miss) / (length * size)
    powell = (np.outer(miss, step) + np.outer(step, miss)) / length
    powell -= overlap * np.outer(step, step) / length**2
    return hessian + rank_one + (1 - overlap**2 / (length * size)) * powell


class GuidedPotential:
    """Energies and gradients from `potential`, Hessians from the cheap `guide`."""

    def __init__(self, potential: Potential, guide: Potential) -> None:
        self.potential, self.guide = potential, guide

    def __call__(self, points: Array, hessians: bool = True) -> Evaluation:
        true = self.potential(points, hessians=False)
        return true._replace(hessians=self.guide(points).hessians) if hessians else true
