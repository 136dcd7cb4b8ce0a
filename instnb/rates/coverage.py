"""What the integrals over orbits ask of a fit: how far its family goes, and what it checks.

All of this is judged from the family's coarse orbits, before the surface is finished.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from instnb.errors import InstantonError
from instnb.rates.orbit_table import along, in_order, row_of, saddle_row
from instnb.rates.uniform import instanton_share
from instnb.reaction import Reaction
from instnb.search.continuation import Family, crossover_beta, of_same_size
from instnb.search.instantons import Search
from instnb.search.path import Path, Trace
from instnb.theory.instanton import Instanton
from instnb.theory.orbit_integral import OrbitTable
from instnb.theory.partition import log_oscillators
from instnb.units import Array

# Of rtol: what the orbits beyond the last one may leave uncertain.
_TAIL_SHARE = 0.05
# An orbit whose period is this many times β, and β_c, has come to the foot of the barrier.
_LONGEST = 8
# Temperatures within this factor share a check, as do all above the crossover.
_SAME_CHECK = 1.3
# An orbit with a smaller share of a rate is left out of its check.
_LEAST_SHARE = 0.01
# In θ. A check magnifies errors along a smaller orbit, as steepest descent does and the integral
# does not, so the next larger one is checked in its place.
_SMALLEST = 1.5


class Integral(NamedTuple):
    """One tunnelling factor. It starts at the reactants' threshold, unless it `passes_over`."""

    beta: float
    passes_over: bool

    def level(self, reaction: Reaction) -> float:
        """The lowest energy at which anything reacts."""
        if self.passes_over or not reaction.reactants:
            return -np.inf
        return float(sum(each.frequencies.sum() / 2 for each in reaction.reactants))


def tail_error(table: OrbitTable, beta: float) -> float:
    """How much of ln Γ rests on the guess at the orbits beyond the last."""
    if table.threshold <= (last := table.thetas[-1]):
        return 0.0
    known, guessed = table.log_parts(beta, np.array([last]))
    whole = np.logaddexp(known, guessed)
    error = abs(whole - np.logaddexp(known, table.log_rest(beta, last)))
    if len(table.rows) > 1:
        # At the foot the energy has settled, but the frequencies still drift, like 1/period.
        drift = 2 * np.ptp(table.log_across(beta)[-2:]) * table.rows[-2, 1] / table.rows[-1, 1]
        error += drift * np.exp(guessed - whole)
    return float(error)


@dataclass(frozen=True, eq=False)
class Sample:
    """The orbits that carry an integral, as a `Path`: each with its share, and its first period.

    `served` are the integrals, each with the most that it takes of the sample's error.
    """

    rings: tuple[Instanton, ...]
    shares: Array
    periods: Array
    served: Mapping[Integral, float]
    finished, stalled = True, False

    @property
    def positions(self) -> list[Array]:
        return [ring.positions for ring in self.rings]

    def step(self, search: Search) -> "Sample":
        """The orbits of the same sizes on this surface. One that is not found stays as it lies."""
        rings = []
        for ring in self.rings:
            try:
                rings.append(of_same_size(search, ring.path, ring.beta))
            except InstantonError:
                rings.append(search.evaluate(ring.path, ring.beta))
        return replace(self, rings=tuple(rings))

    def trace(self, search: Search) -> Trace:
        """With the mean logarithm of the integrand as the result."""

        def log_result() -> float:
            rows = [row_of(search.reaction, ring) for ring in self.rings]
            logs = [
                log_oscillators(beta * row[4:]) - 2 * row[0] - beta * row[2]
                for row, beta in zip(rows, self.periods, strict=True)
            ]
            return float(self.shares @ logs)

        return Trace(self.rings, self.shares, log_result, np.array([]))


class Coverage:
    """The needs of those `integrals`."""

    def __init__(self, reaction: Reaction, integrals: Iterable[Integral], rtol: float) -> None:
        self._reaction, self._rtol = reaction, rtol
        self._integrals = sorted({*integrals}, reverse=True)
        self._row: Callable[[Instanton], Array] = cache(partial(row_of, reaction))

    def weights(self, family: Family) -> dict[Integral, float]:
        """Each integral that has a share of ln k, with that share. The instanton has the rest."""
        rows = [saddle_row(self._reaction)[:3], *(np.array(along(r)) for r in family.orbits[1:])]
        table, weights = OrbitTable(np.array(rows)[in_order(rows)]), {}
        for each in self._integrals:
            ratio = each.beta / rows[0][1]
            passed = instanton_share(table.depth(each.beta), ratio) if each.passes_over else 0.0
            if passed < 1:
                weights[each] = 1 - passed
        return weights

    def enough(self, family: Family) -> bool:
        """Whether no integral needs a lower orbit."""
        return all(self._reaches(family, *each) for each in self.weights(family).items())

    def needed(self, family: Family) -> list[Instanton]:
        """The orbits of `family` that matter, and all above them."""
        count = 1
        for integral, weight in self.weights(family).items():
            table, rings = self._table(family, integral)
            parts = table.log_parts(integral.beta, table.thetas)
            rests = np.logaddexp.accumulate(parts[::-1])[::-1]
            matter = weight * np.exp(rests - rests[0]) > _TAIL_SHARE * self._rtol
            # One more shows how well the rest is guessed.
            count = max(count, family.orbits.index(rings[: matter.sum() + 1][-1]) + 1)
        return family.orbits[1:count]

    def paths(self, family: Family) -> dict[Hashable, Path]:
        """One `Sample` for each group of temperatures, with each orbit's largest share in any."""
        groups: list[list[Integral]] = []
        crossover = crossover_beta(self._reaction.saddle)
        for each in (weights := self.weights(family)):
            if not groups or groups[-1][0].beta > _SAME_CHECK * max(each.beta, crossover):
                groups.append([])
            groups[-1].append(each)
        paths: dict[Hashable, Path] = {}
        for group in groups:
            shares = np.array([self._shares(family, each) for each in group])
            if not (largest := shares.max(axis=0)).any():
                continue
            in_rate = (shares.T * [weights[each] for each in group]).max(axis=1)
            kept = np.flatnonzero(in_rate >= min(_LEAST_SHARE, in_rate.max()))
            rings = tuple(family.orbits[index] for index in kept)
            periods = np.array([ring.beta for ring in rings])
            served = dict(zip(group, (shares[:, kept] / largest[kept]).max(axis=1), strict=True))
            key = self._reaction.masses.tobytes(), *group
            paths[key] = Sample(rings, largest[kept], periods, served)
        return paths

    def _table(self, family: Family, integral: Integral) -> tuple[OrbitTable, Sequence[Instanton]]:
        rows = {family.orbits[0]: saddle_row(self._reaction)}
        for ring in family.orbits[1:]:
            with suppress(InstantonError):
                rows[ring] = self._row(ring)
        rings = [[*rows][index] for index in in_order([*rows.values()])]
        return OrbitTable(np.array([rows[r] for r in rings]), integral.level(self._reaction)), rings

    def _reaches(self, family: Family, integral: Integral, weight: float) -> bool:
        if family.last.beta > _LONGEST * max(integral.beta, family.orbits[0].beta):
            return True
        error = tail_error(self._table(family, integral)[0], integral.beta)
        return weight * error < _TAIL_SHARE * self._rtol

    def _shares(self, family: Family, integral: Integral) -> Array:
        """Of Γ, for each orbit of `family`. The saddle's is left out, since it has no error."""
        table, rings = self._table(family, integral)
        parts = table.log_parts(integral.beta, (table.thetas[1:] + table.thetas[:-1]) / 2)
        parts = np.exp(parts - np.logaddexp.reduce(parts))
        first = min(int(np.searchsorted(table.thetas, _SMALLEST)), len(rings) - 1)
        shares = np.zeros(len(family.members))
        for index, part in enumerate(parts[1:], 1):
            shares[family.orbits.index(rings[max(index, first)])] += part
        return shares
