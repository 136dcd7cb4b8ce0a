"""Hessians from about half as many gradients, where a surface is already roughly right.

A one-sided difference errs by a third derivative, most of which the surface knows. Its step must
be short all the same, so the calculator must be precise. The asymmetry of the result shows
whether it was.
"""

import numpy as np

from instnb.potentials.base import Potential
from instnb.theory.rigid import Freedom, internal_basis, make_invariant
from instnb.units import Array

# In bohr: the step to one side along a stiff mode, to both sides along a soft one, and that
# which gives the guide's third derivatives.
_ONE_SIDED, _CENTRAL, _ON_GUIDE = 1e-4, 2e-3, 0.01
# In hartree per bohr². Noise shows in every element, a sharp feature in a few.
_SOFT, _MEAN_ASYMMETRY, _LARGEST_ASYMMETRY = 0.01, 3e-5, 5e-4
# In the same unit. A guide that misses by more is improved by a rougher Hessian, in proportion.
# Across an avoided crossing, central differences would otherwise use up the fit's budget.
_POOR_GUIDE = 0.02


def one_sided_hessians(
    calculator: Potential, guide: Potential, points: Array, freedom: Freedom
) -> list[Array | None]:
    """The calculator's Hessian at each of `points`, or None where its gradients are too noisy."""
    plans = [_Plan(point, guide, freedom) for point in points]
    displaced = [plan.displaced() for plan in plans]
    gradients = calculator(np.concatenate(displaced), hessians=False).gradients
    parts = np.split(gradients, np.cumsum([len(each) for each in displaced])[:-1])
    return [plan.hessian(part) for plan, part in zip(plans, parts, strict=True)]


class _Plan:
    """Differences at one point along the guide's own modes, which keep stiff and soft apart."""

    def __init__(self, point: Array, guide: Potential, freedom: Freedom) -> None:
        self._point, self._guide, self._freedom = point, guide, freedom
        basis = internal_basis(point, np.ones(len(point)), freedom)
        curvatures, vectors = np.linalg.eigh(basis.T @ guide(point[None]).hessians[0] @ basis)
        self._modes, self._soft = (basis @ vectors).T, np.abs(curvatures) < _SOFT
        self._curvatures = curvatures
        self._steps = np.where(self._soft, _CENTRAL, _ONE_SIDED)[:, None]

    def displaced(self) -> Array:
        """The point itself, a step along each mode, and a step back along each soft one."""
        ahead = self._steps * self._modes
        return self._point + np.concatenate([0 * ahead[:1], ahead, -ahead[self._soft]])

    def hessian(self, gradients: Array) -> Array | None:
        """From the calculator's `gradients` at those points."""
        modes, steps, soft = self._modes, self._steps, self._soft
        centre, ahead, behind = np.split(gradients, [1, 1 + len(modes)])
        columns = (ahead - centre) / steps - steps / 2 * self._third_derivatives()
        columns[soft] = (ahead[soft] - behind) / (2 * _CENTRAL)
        square = columns @ modes.T
        asymmetry = np.abs(square - square.T)
        allowance = max(1, np.abs(square - np.diag(self._curvatures)).max() / _POOR_GUIDE)
        asymmetry /= allowance
        if asymmetry.mean() > _MEAN_ASYMMETRY or asymmetry.max() > _LARGEST_ASYMMETRY:
            return None
        # Of the two values of each element, that from the longer step has less noise.
        square = (steps * square + (steps * square).T) / (steps + steps.T)
        unit = np.ones(len(self._point))
        return make_invariant(
            self._point, centre[0], modes.T @ square @ modes, unit, self._freedom
        )[1]

    def _third_derivatives(self) -> Array:
        """The guide's second derivative of the gradient along each mode."""
        points = self._point + _ON_GUIDE * np.concatenate([self._modes, -self._modes])
        ahead, behind = np.split(self._guide(points, hessians=False).gradients, 2)
        centre = self._guide(self._point[None], hessians=False).gradients
        return np.asarray((ahead + behind - 2 * centre) / _ON_GUIDE**2)
