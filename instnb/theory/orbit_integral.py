"""The tunnelling factor at any temperature, as an integral over the family of orbits.

An orbit is labelled by θ = S₀/2, and has an energy E(θ) and frequencies ωᵢ(θ) = uᵢ/β across it.
The thermal average of P(E), with its transverse states summed in closed form, is then

    Γ(β) = ∫ dθ ½ sech²θ · exp(−β [E(θ) − V‡]) · ∏ᵢ sinh(βωᵢ‡/2) / sinh(βωᵢ(θ)/2).

Above the top θ is negative, and the barrier is a parabola with the saddle's frequencies. A molecule
adds the ratio of the orbit's rotational partition function to the saddle's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from instnb.theory.partition import log_two_sinh
from instnb.theory.quadrature import gauss_panels
from instnb.units import Array

# In θ: over this distance ½ sech²θ falls to rounding.
_REACH = 20.0
# Panels of equal width, and the distances of narrower ones from the top and from the threshold.
_PANELS, _CROWDED = 60, 2.0 ** np.arange(-10, 5)


@dataclass(frozen=True, eq=False)
class OrbitTable:
    """One of `rows` for each orbit, in order of growing θ. The first is the saddle, with θ = 0.

    A row holds θ, the period, E, a logarithmic weight, and then the frequencies. The weight counts
    the orbit's copies and its rotation, relative to the saddle's. No reactant has less energy than
    `level`, so an orbit whose lowest state lies below that serves at `level` instead.
    """

    rows: Array
    level: float = -np.inf

    @property
    def thetas(self) -> Array:
        return self.rows[:, 0]

    def energy(self, theta: Array) -> Array:
        """E(θ), whose slope is −2/period. Past the last orbit, ln(period) rises as it last did."""
        thetas, periods, energies = self.rows.T[:3]
        above, below = np.minimum(theta, 0), np.maximum(theta - thetas[-1], 0)
        inside = energies[0]
        if len(thetas) > 1:
            inside = self._hermite(np.clip(theta, 0, thetas[-1]))
            growth = np.log(periods[-1] / periods[-2]) / (thetas[-1] - thetas[-2])
            below = -np.expm1(-growth * below) / growth if growth > 0 else below
        return np.asarray(inside - 2 * above / periods[0] - 2 * below / periods[-1])

    def depth(self, beta: float) -> float:
        """βV‡ − S, by which the instanton's action lies below that of a ring on the saddle."""
        theta = np.linspace(0, self.thetas[-1], 2001)
        return float(np.max(beta * (self.rows[0, 2] - self.energy(theta)) - 2 * theta))

    @cached_property
    def threshold(self) -> float:
        """The θ at which an orbit's lowest state has sunk to `level`, or one that is far enough."""
        zero_point, last = self.rows[:, 4:].sum(axis=1) / 2, self.thetas[-1]
        if (excess := self.rows[0, 2] + zero_point[0] - self.level) <= 0:
            return float(excess * self.rows[0, 1] / 2)
        edges = np.append(self.thetas, last + _CROWDED)
        theta = np.linspace(edges[:-1], edges[1:], 200, endpoint=False).T.ravel()
        gaps = self.energy(theta) + self._between(zero_point, theta) - self.level
        if not (first := int(np.argmax(gaps <= 0))):
            return float(last + _REACH)
        return float(np.interp(0, gaps[[first, first - 1]], theta[[first, first - 1]]))

    def log_parts(self, beta: float, edges: Array) -> Array:
        """ln of the n + 1 parts into which n `edges` in θ cut Γ."""
        end = self.threshold
        start = min(end, 0) - _REACH
        crowded = [*-_CROWDED, *_CROWDED, *(end - _CROWDED), *(self.thetas[-1] + _CROWDED)]
        panels = np.concatenate([np.linspace(start, end, _PANELS), crowded, self.thetas, edges])
        theta, weights = gauss_panels(np.unique(np.clip(panels, start, end)))
        with np.errstate(divide="ignore"):
            terms = np.log(2 * weights) - 2 * np.logaddexp(theta, -theta)
            terms = np.append(terms + self._log_boltzmann(beta, theta), self.log_rest(beta, end))
            owners, largest = np.searchsorted(edges, np.append(theta, end)), terms.max()
            sums = np.bincount(owners, np.exp(terms - largest), len(edges) + 1)
            return np.asarray(np.log(sums) + largest)

    def log_factor(self, beta: float) -> float:
        """ln Γ."""
        return float(self.log_parts(beta, np.empty(0))[0])

    def log_rest(self, beta: float, theta: float) -> float:
        """ln of the part of Γ beyond `theta`, if all those orbits had the energies of that one."""
        return float(self._log_boltzmann(beta, np.array([theta]))[0] - np.logaddexp(0, 2 * theta))

    def log_across(self, beta: float) -> Array:
        """ln of each orbit's weight and product over the frequencies, relative to the saddle's."""
        logs = self.rows[:, 3] - log_two_sinh(beta * self.rows[:, 4:]).sum(axis=1)
        return np.asarray(logs - logs[0])

    def _log_boltzmann(self, beta: float, theta: Array) -> Array:
        # The product is smooth where two frequencies cross, and they themselves are not.
        across = self._between(self.log_across(beta), theta)
        return np.asarray(across + beta * (self.rows[0, 2] - self.energy(theta)))

    def _between(self, values: Array, theta: Array) -> Array:
        from scipy.interpolate import PchipInterpolator

        if len(values) == 1:
            return np.full(len(theta), values[0])
        return np.asarray(PchipInterpolator(self.thetas, values)(theta.clip(0, self.thetas[-1])))

    @cached_property
    def _hermite(self) -> Any:
        from scipy.interpolate import CubicHermiteSpline

        return CubicHermiteSpline(self.thetas, self.rows[:, 2], -2 / self.rows[:, 1])
