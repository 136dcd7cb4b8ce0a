"""`uniform` and `microcanonical`: integrals over one table of orbits, refined until they hold."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from instnb.errors import EvaluationError, InstantonError
from instnb.rates.coverage import Coverage, Integral, Sample, tail_error
from instnb.rates.dataset import Factor, above_rtol, with_fit_error
from instnb.rates.orbit_table import Tabulation
from instnb.rates.request import Request
from instnb.reaction.thermochemistry import log_tst_flux
from instnb.search.guesses import size
from instnb.surrogate.fit import FIT_SHARE
from instnb.surrogate.solver import Solver
from instnb.theory.orbit_integral import OrbitTable
from instnb.units import Array

# The table is refined at most so often, to so many orbits and so many times the family's images.
_MOST_ROUNDS, _MOST_ORBITS, _FINEST = 10, 200, 16
# With half the orbits, the error of the interpolation is at least this many times as large.
_HALVED = 2
# A rate is refused if the table leaves a larger error in ln k.
_LARGEST_ERROR = 0.1
# What the threshold or a doubtful orbit must carry of a rate to matter.
_NOTICEABLE = 0.1
_AT_THRESHOLD = (
    "collisions at the reactants' threshold carry much of the rate. It is that of low pressure,"
    " and leaves out capture, the levels of a pre-reactive complex, and energy lent by other"
    " vibrations, none of which is in the stated error."
)


class Errors(NamedTuple):
    """In ln Γ: of each step between two orbits, of the images, and of the missing orbits."""

    steps: Array
    images: float
    tail: float

    @property
    def total(self) -> float:
        return float(self.steps.sum() + self.images + self.tail)


class Integrals:
    """The factors that `coverage` has prepared a `solver` for."""

    def __init__(self, request: Request, solver: Solver, coverage: Coverage) -> None:
        self._request, self._solver, self._coverage = request, solver, coverage

    def factor(self, integral: Integral, instanton: Factor) -> Factor:
        """Its tunnelling factor. Where it passes over, that of the `instanton` takes its place."""
        if not (weight := self._weights.get(integral)):
            return instanton
        if weight < 1 and instanton.status != "ok":
            return instanton
        try:
            own = self._weighted(integral, weight)
        except (InstantonError, EvaluationError) as failure:
            return Factor.failed(failure)
        if weight == 1 or own.status != "ok":
            return own
        log, error = np.array(own[:2]) + (1 - weight) * np.array(instanton[:2])
        return Factor(log, error, notes=own.notes + instanton.notes)

    @cached_property
    def _weights(self) -> dict[Integral, float]:
        return self._coverage.weights(self._solver.family)

    def _weighted(self, integral: Integral, weight: float) -> Factor:
        if failure := self._solver.fit.failures.get(key := self._check(integral)[0]):
            raise failure
        orbits, errors = self._refined[0], self._refined[1][integral]
        reaction, beta, rtol = self._solver.reaction, integral.beta, self._request.rtol
        table = orbits.table(integral.level(reaction))
        error, fit_error = weight * errors.total, weight * self._fit_error(integral)
        if errors.tail < errors.total / 2:
            why = "the integral over orbits did not converge"
        else:
            last = max(orbits.entries)
            ends = [failure for each, failure in sorted(orbits.failures.items()) if each > last]
            end = next(iter(ends), self._solver.family_end)
            if end and not error <= _LARGEST_ERROR:
                raise type(end)(f"the orbits that matter here are missing: {end}")
            why = "the orbits end" + (f" early: {end}" if end else " at the barrier's foot")
        if not error <= _LARGEST_ERROR:
            raise InstantonError(f"{why}, which leaves an error of {error:.2g} in ln k")
        notes = self._cautions(orbits, table, integral)
        if error + fit_error > rtol:
            why = self._solver.fit.obstacle(key) if fit_error > error else f"Here {why}."
            notes.append(above_rtol(rtol, why))
        log = table.log_factor(beta)
        log = self._request.log_factor(reaction, log + log_tst_flux(reaction, beta), beta)
        return with_fit_error(Factor(weight * log, error, notes=tuple(notes)), fit_error)

    def _cautions(self, orbits: Tabulation, table: OrbitTable, integral: Integral) -> list[str]:
        """What a user should know of this rate. Raises if that makes it useless."""
        reaction, beta = self._solver.reaction, integral.beta
        parts = table.log_parts(beta, (table.thetas[1:] + table.thetas[:-1]) / 2)
        whole, shares = np.logaddexp.reduce(parts), dict[str, float]()
        for entry, part in zip(orbits.entries.values(), parts, strict=True):
            for note in entry.cautions:
                shares[note] = shares.get(note, 0) + np.exp(part - whole)
        at_threshold = np.exp(table.log_rest(beta, table.threshold) - whole)
        if len(reaction.reactants) == 2:
            shares[_AT_THRESHOLD] = at_threshold
        elif reaction.reactant and not integral.passes_over:
            # The threshold is half a quantum above the well's bottom, and its level spans one.
            height = table.energy(np.array(table.threshold))
            quantum = max(2 * height, reaction.reactant.frequencies[0])
            if beta * quantum * at_threshold > _NOTICEABLE:
                raise InstantonError(
                    "the reactant's lowest level carries over a tenth of the rate, where an"
                    " integral over energy is poor; use the uniform method"
                )
        return [note for note, share in shares.items() if share > _NOTICEABLE]

    def _check(self, integral: Integral) -> tuple[Hashable, float]:
        """The key in the fit of the sample that serves `integral`, and its share of that error."""
        for key, path in self._solver.fit.paths.items():
            if isinstance(path, Sample) and integral in path.served:
                return key, float(path.served[integral])
        return None, 0.0

    def _fit_error(self, integral: Integral) -> float:
        key, share = self._check(integral)
        return share * self._solver.fit.errors.get(key, np.inf) if share else 0.0

    @cached_property
    def _refined(self) -> tuple[Tabulation, dict[Integral, Errors]]:
        """One table serves every temperature, so that the rate is smooth."""
        orbits, rtol = Tabulation(self._solver), self._request.rtol
        orbits.add(map(size, self._coverage.needed(self._solver.family)))
        allowed = {
            each: max(rtol - self._fit_error(each), (1 - FIT_SHARE) * rtol)
            for each in self._weights
            if self._check(each)[0] not in self._solver.fit.failures
        }
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            errors = {each: self._errors(orbits, each) for each in allowed}
            rough, finer = np.zeros(len(orbits.entries) - 1, bool), False
            for each, (steps, images, tail) in errors.items():
                # Nothing here lowers the tail's error, so it sets the scale for the others.
                aim = max(allowed[each] - tail, tail / 2)
                if steps.sum() + images > aim:
                    finer |= images > aim / 2
                    if steps.sum() > aim / 2:
                        rough |= steps > steps.max() / 3
            if not rounds_left or len(rough) > _MOST_ORBITS:
                break
            better = orbits.finer() if finer and orbits.fineness < _FINEST else None
            if better and len(better.entries) >= len(orbits.entries):
                orbits = better
            elif not orbits.add(orbits.midpoints()[rough]):
                break
        return orbits, errors

    def _errors(self, orbits: Tabulation, integral: Integral) -> Errors:
        beta, level = integral.beta, integral.level(self._solver.reaction)
        table = orbits.table(level)
        parts = table.log_parts(beta, table.thetas)
        whole, count = np.logaddexp.reduce(parts), len(table.rows)
        steps = np.zeros(count - 1)
        for first in (1, 2):
            halved = replace(
                table, rows=table.rows[sorted({0, *range(first, count, 2), count - 1})]
            )
            other = halved.log_parts(beta, table.thetas)
            change = np.exp(np.minimum(other - whole, 1)) - np.exp(parts - whole)
            steps += np.abs(change[1:-1]) / (2 * _HALVED)
        images = abs(orbits.table(level, rougher=True).log_factor(beta) - whole)
        return Errors(steps, float(images), tail_error(table, beta))
