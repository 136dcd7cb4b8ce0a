"""The exponent of a rate, from a family of orbits that need not belong to its surface.

An orbit that is run through in any time β has the action A/β + βU. Its size A = β∮ẋ²/2 dτ depends
on its shape alone, and U is its mean potential energy. Taking the orbit that makes this stationary
is a variational estimate: exact on the orbits' own surface, right to first order on another, and
exact again if that is a multiple of the first.
"""

from typing import NamedTuple

import numpy as np

from instnb.theory.quadrature import gauss_panels
from instnb.units import Array

# Shares of the barrier. In the cold everything happens next to its foot, so they crowd there.
_PANELS = np.union1d(np.linspace(0, 1, 41), 2.0 ** np.arange(-20, -5))
# Above the barrier, in units of 1/β.
_TAIL = np.array([0, 0.1, 0.3, 1, 2, 4, 8, 16, 32])


class Exponent(NamedTuple):
    """W(E) = ∮p dx at `energies` from the barrier's foot to its `top`, with their `weights`.

    `crossover` is β_c, the slope −dW/dE at the top.
    """

    energies: Array
    weights: Array
    actions: Array
    top: float
    crossover: float

    @classmethod
    def of(cls, sizes: Array, means: Array, foot: float, crossover: float) -> "Exponent":
        """From A and U of closely spaced orbits, the first of which rests on the saddle."""
        energies, weights = gauss_panels(foot + _PANELS * (means[0] - foot))
        squares = (sizes * (means - energies[:, None])).max(axis=1)
        return cls(energies, weights, 2 * np.sqrt(squares), float(means[0]), crossover)

    def action(self, beta: float) -> float:
        """S(β), the least of W + βE. Above the crossover that is βV‡."""
        return float(min((self.actions + beta * self.energies).min(), beta * self.top))

    def averaged(self, beta: float) -> float:
        """What takes the place of S if the energies are summed: −ln ∫ β e^(−βE)/(1 + e^W) dE."""
        excess, weights = gauss_panels(_TAIL / beta)
        energies = np.append(self.energies, self.top + excess)
        actions = np.append(self.actions, -self.crossover * excess)
        logs = -beta * energies - np.logaddexp(0, actions)
        return -float(np.logaddexp.reduce(logs + np.log(beta * np.append(self.weights, weights))))
