"""The cumulative reaction probability P(E) and the rate k(E).

Summing the repeated orbits state by state gives P(E) = Σₙ T(eₙ), where T = 1/(1 + exp S₀) and
the orbit's energy eₙ and the transverse energy Σ (nᵢ + ½) uᵢ/β add up to E. Written as
P(E) = ∫ dT(e) N_e(E − e), with N_e the number of transverse states of the orbit e, it needs
only a count of states, however many modes there are, and can never fall with E. Its thermal
average is `theory.orbit_integral`.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from instnb.errors import InputError, InstantonError
from instnb.limits import as_numbers
from instnb.rates.orbit_table import orbit_family
from instnb.rates.state_counts import choose_grains, count_states, density_of_states
from instnb.reaction import Reaction
from instnb.theory.energy_domain import rate_at_energy, sum_over_orbits
from instnb.units import SECONDS_PER_AU, Array

_SLICES = 400


def cumulative_reaction_probability(
    reaction: Reaction, energies: ArrayLike, method: str = "resummed"
) -> xr.DataArray:
    """The semiclassical P(E) for J = 0, at `energies` in hartree above the reactant's minimum.

    With "resummed", E is the total energy: P is zero below the reactant's zero-point level
    and continues above the barrier. With "orbits" it is the paper's sum over repetitions, in
    which E is the energy of the orbit alone and must lie below the barrier's top.
    """
    values = as_numbers(energies, "energies")
    if method not in ("resummed", "orbits"):
        raise InputError(f'method must be "resummed" or "orbits", not {method!r}')
    barrier = Barrier(reaction, orbit_family(reaction))
    found = barrier.probability(values) if method == "resummed" else barrier.repeated_orbits(values)
    return _against_energy(found, values, "cumulative_reaction_probability", "1")


def microcanonical_rates(reaction: Reaction, energies: ArrayLike) -> xr.DataArray:
    """k(E) = P(E)/(2π ρ(E)) in s⁻¹ for J = 0, at `energies` above the reactant's minimum.

    ρ is the count of the reactant's harmonic states, averaged over its smallest quantum. k is NaN
    below the zero-point level and, with several modes, within one quantum of the reaction
    coordinate above it: a few separate levels have no density. `thermal_rates` covers those.
    """
    if reaction.reactant is None:
        raise InputError("k(E) needs one bound reactant; use cumulative_reaction_probability")
    values, frequencies = as_numbers(energies, "energies"), reaction.reactant.frequencies
    barrier = Barrier(reaction, orbit_family(reaction))
    excess = values - frequencies.sum() / 2
    density = density_of_states(frequencies, excess)
    rates = rate_at_energy(barrier.probability(values), density)
    rates *= reaction.symmetry_factor / SECONDS_PER_AU
    sparse = 2 * barrier.threshold if len(frequencies) > 1 else 0
    return _against_energy(np.where(excess < sparse, np.nan, rates), values, "rate", "s^-1")


class Barrier:
    """S₀(e) and the transverse frequencies u/β as smooth functions of the orbit's energy e.

    `threshold` is the lowest e that the reactant can supply.
    """

    def __init__(self, reaction: Reaction, family: xr.Dataset) -> None:
        from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

        self._status = family.status
        energies, betas = family.energy.values, family.beta.values
        self._lowest, self._top, self._crossover = energies[0], energies[-1], betas[-1]
        self._action = CubicHermiteSpline(energies, family.shortened_action.values, -betas)
        columns = np.column_stack([betas, family.stability_parameter.values / betas[:, None]])
        self._columns = PchipInterpolator(energies, columns)
        # No reactant has less than its zero-point energy, which sets the lowest useful orbit.
        level = sum(reactant.frequencies.sum() / 2 for reactant in reaction.reactants)
        grid = np.linspace(self._lowest, self._top, 20_001)
        ground = grid + self._frequencies(grid).sum(axis=1) / 2
        closed = np.flatnonzero(ground < (level if reaction.reactants else -np.inf))
        self.threshold = grid[closed[-1]] + level - ground[closed[-1]] if len(closed) else grid[0]
        self._truncated = self._status != "ok" and not len(closed)

    def probability(self, energies: Array) -> Array:
        """P at total `energies`; the frequencies are constant within each thin slice of e."""
        edges = np.linspace(self.threshold, max(self._top, self.threshold), _SLICES + 1)
        slices = self._frequencies(np.append(edges[:-1] + np.diff(edges) / 2, self._top))
        # The first slice also carries the step from 0 to T at the threshold.
        slices[0] = self._frequencies(edges[:1])[0]
        if self._truncated and energies.min() < edges[0] + slices[0].sum() / 2:
            raise InstantonError(f"the orbits end at {edges[0]:.6g} hartree: {self._status}")
        finest = min(0.003 / self._crossover, slices.min(initial=np.inf) / 20)
        grain, grains = choose_grains(finest, energies.max() - edges[0])
        levels = np.concatenate([[0], np.exp(self._log_transmission(edges[1:])), [1]])
        total = np.zeros(len(energies))
        for n, (low, high) in enumerate(pairwise([*edges, np.inf])):
            counts = count_states(slices[n], grain, grains)
            states, counts = np.flatnonzero(counts) * grain, counts[counts > 0]
            free = energies - slices[n].sum() / 2
            # A state whose orbit lies above the slice gains all of its dT, and one inside a part.
            above, inside = (np.searchsorted(states, free - e, "right") for e in (high, low))
            total += np.append(0, np.cumsum(counts))[above] * (levels[n + 1] - levels[n])
            for rows, picks in _ranges(above, inside):
                gained = np.exp(self._log_transmission(free[rows] - states[picks])) - levels[n]
                total += np.bincount(rows, counts[picks] * np.maximum(gained, 0), len(free))
        return total

    def repeated_orbits(self, energies: Array) -> Array:
        """The paper's alternating sum at the orbit's own `energies`."""
        if energies.min() < self._lowest or energies.max() >= self._top:
            raise InputError(
                f"the sum over orbits needs energies from {self._lowest:.6g} hartree up to the"
                f' barrier, {self._top:.6g}; use method="resummed" outside that range'
            )
        columns, action = self._columns(energies), self._action(energies)
        return sum_over_orbits(action, columns[:, :1] * columns[:, 1:])

    def _shortened(self, energies: Array) -> Array:
        """S₀, continued above the top as for a parabolic barrier."""
        below = np.minimum(energies, self._top)
        return np.asarray(self._action(below) - self._crossover * (energies - below))

    def _log_transmission(self, energies: Array) -> Array:
        return -np.logaddexp(0, self._shortened(energies))

    def _frequencies(self, energies: Array) -> Array:
        return np.asarray(self._columns(np.minimum(energies, self._top))[:, 1:])


def _ranges(starts: np.ndarray, stops: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Every pair (row, index) with starts[row] ≤ index < stops[row], about a million at a time."""
    for rows in np.array_split(np.arange(len(starts)), 1 + (stops - starts).sum() // 2**20):
        widths = (stops - starts)[rows]
        offsets = np.repeat(stops[rows] - np.cumsum(widths), widths)
        yield np.repeat(rows, widths), np.arange(widths.sum()) + offsets


def _against_energy(values: Array, energies: Array, name: str, units: str) -> xr.DataArray:
    axis = xr.DataArray(energies, dims="energy", attrs={"units": "hartree"})
    return xr.DataArray(values, {"energy": axis}, "energy", name, {"units": units})
