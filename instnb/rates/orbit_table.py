"""The rows of an `OrbitTable`, from the orbits of a family with more and more images."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from instnb.errors import EvaluationError, InstantonError
from instnb.limits import check_rtol
from instnb.rates.convergence import extrapolate
from instnb.reaction import Reaction, require_reaction
from instnb.search import mirrors
from instnb.search.continuation import Family, crossover_beta, of_same_size, warms
from instnb.search.guesses import resample, size
from instnb.search.newton import COARSE
from instnb.search.orbits import Orbits
from instnb.surrogate.solver import Solver, family_solver
from instnb.theory.instanton import Instanton
from instnb.theory.orbit_integral import OrbitTable
from instnb.theory.partition import log_rigid
from instnb.theory.prefactors import transverse_parameters
from instnb.units import Array

# The lowest orbit of `orbit_family` lies within this fraction of the barrier of its foot.
_FOOT = 1e-3
# It has at least so many orbits, with so many times the family's images.
_FEWEST_ORBITS, _FINENESS = 24, 4
# A row is extrapolated from rings with these multiples of the first one's images.
_LEVELS = (1, 1.5, 2)
# A smaller stability parameter is the rounding of one that is imaginary.
_UNSTABLE = 1e-4


class Entry(NamedTuple):
    """One orbit: its `row`, the same from `rougher` rings, and what a user should know of it."""

    row: Array
    rougher: Array
    copies: float = 1.0
    cautions: Sequence[str] = ()


def saddle_row(reaction: Reaction) -> Array:
    """The first row of every table."""
    saddle = reaction.saddle
    return np.array([0, crossover_beta(saddle), reaction.barrier, 0, *saddle.frequencies[::-1]])


def along(ring: Instanton) -> list[float]:
    """θ, the period and E. This E is dS/dβ, so dE/dθ = −2/β holds with any number of images."""
    return [ring.shortened_action / 2, ring.beta, (ring.action - ring.shortened_action) / ring.beta]


def row_of(reaction: Reaction, ring: Instanton) -> Array:
    """The plain row of one ring."""
    saddle, parameters = reaction.saddle, transverse_parameters(ring).real
    if len(parameters) != len(saddle.frequencies):
        raise InstantonError("only one of the orbit and the saddle is linear")
    if parameters.min(initial=np.inf) < _UNSTABLE:
        raise InstantonError("a vibration across the orbit is unstable")
    weight = np.log(ring.copies)
    if ring.molecule:
        own, top = (
            log_rigid(points, ring.masses, ring.beta, ring.freedom)
            for points in (ring.path, saddle.weighted_position[None])
        )
        weight += own - top
    # This undoes what the finite step does to a harmonic mode, and stiff modes feel that most.
    frequencies = 2 / ring.step * np.sinh(parameters / (2 * ring.images))
    return np.array([*along(ring), weight, *frequencies])


def in_order(rows: Sequence[Array]) -> list[int]:
    """Those of `rows` along which θ rises and E falls.

    At the barrier's foot both come to rest, and the orbit of the longest period is kept.
    """
    kept = [0]
    for index, (theta, period, energy, *_) in enumerate(rows):
        last, before = rows[kept[-1]], rows[kept[-2:][0]]
        if theta > last[0] and energy < last[2]:
            kept.append(index)
        elif theta > before[0] and energy < before[2] and period > last[1]:
            kept[-1] = index
    return kept


class Tabulation:
    """The orbits of a solver's family on its finished surface, each under its `size`.

    `entries` are in order of size. An orbit that fails is left out, and `failures` say why.
    """

    def __init__(self, solver: Solver, fineness: int = 1, tolerance: float = COARSE) -> None:
        self._solver, self.fineness, self._tolerance = solver, fineness, tolerance
        top = saddle_row(solver.reaction)
        self._found = {0.0: Entry(top, top)}
        self.entries = dict(self._found)
        self.failures: dict[float, InstantonError | EvaluationError] = {}

    def table(self, level: float, rougher: bool = False) -> OrbitTable:
        """Extrapolated to infinitely many images, from the finest rings or from `rougher` ones."""
        rows = [entry.rougher if rougher else entry.row for entry in self.entries.values()]
        return OrbitTable(np.array(rows)[in_order(rows)], level)

    def add(self, sizes: Iterable[float]) -> bool:
        """The orbits of these `sizes`. Returns whether any was new."""
        count = len(self._found)
        for each in sorted({*sizes} - {*self._found, *self.failures}):
            try:
                self._found[each] = self._entry(each)
            except (InstantonError, EvaluationError) as failure:
                self.failures[each] = failure
        items = sorted(self._found.items())
        self.entries = dict(items[index] for index in in_order([entry.row for _, entry in items]))
        return len(self._found) > count

    def midpoints(self) -> Array:
        """The sizes that halve the steps between the entries."""
        return np.array([(low + high) / 2 for low, high in pairwise(self.entries)])

    def finer(self) -> "Tabulation":
        """The same orbits with twice the images."""
        finer = Tabulation(self._solver, 2 * self.fineness, self._tolerance)
        finer.add([*self._found, *self.failures])
        return finer

    def _entry(self, wanted: float) -> Entry:
        search = self._solver.fit.search
        ring, cautions = self._coarse(wanted)
        if not self._solver.covers(ring):
            raise InstantonError(self._solver.lack_of_data(ring))
        search.require_reactant(ring)
        counts = np.array([int(each * self.fineness * len(ring.path)) for each in _LEVELS])
        copies, rows = ring.copies, []
        for count in counts:
            if count > len(ring.path):
                ring = of_same_size(search, resample(ring.path, count), ring.beta, self._tolerance)
            rows.append(row_of(search.reaction, replace(ring, copies=copies)))
        ratios = counts[1:, None] / counts[:-1, None]
        rougher, row = limits = extrapolate(np.array(rows[:-1]), np.array(rows[1:]), ratios)
        if (limits[:, 4:] <= 0).any():
            raise InstantonError("a vibration across the orbit does not converge with the images")
        return Entry(row, rougher, copies, cautions)

    def _coarse(self, wanted: float) -> tuple[Instanton, list[str]]:
        """The leading orbit of about that size, whose `copies` count its rivals too."""
        search = self._solver.fit.search
        member, guess, beta = next(self._solver.family.crossings(size, wanted))
        if warms(ring := of_same_size(search, guess, beta)):
            return replace(ring, copies=mirrors.copies(search, ring)), []
        guesses = tuple(member.guesses(ring.path, ring.beta))
        orbits = Orbits(ring.beta, guesses, complete=member.complete)
        orbits = orbits.step(search).examined(search)
        return orbits.leading, orbits.cautions()


def orbit_family(reaction: Reaction, rtol: float = 0.01) -> xr.Dataset:
    """`shortened_action`, `beta` and `stability_parameter` against the orbit's `energy`.

    All are in atomic units and extrapolated to infinitely many images. The last entry is
    the saddle itself. The attribute `status` is "ok", or says why the orbits end early.
    With a calculator, the fitted surface is refined to `rtol` first.
    """
    require_reaction(reaction, one_level="a result against energy")
    check_rtol(rtol)
    solver = family_solver(reaction, rtol, lambda family: _foot(reaction, family) is not None)
    solver.require_all()
    orbits = Tabulation(solver, _FINENESS, solver.fit.search.tolerance)
    foot = _foot(reaction, solver.family)
    orbits.add(map(size, solver.family.orbits[1:foot]))
    while len(orbits.entries) < _FEWEST_ORBITS and orbits.add(orbits.midpoints()):
        pass
    ends = {np.inf: "ok" if foot else str(solver.family_end)}
    ends |= {each: str(failure) for each, failure in orbits.failures.items()}
    for each in (each for each, entry in orbits.entries.items() if entry.copies != 1):
        ends[each] = (
            "below this energy the orbit changes its symmetry, which only the thermal methods"
            " follow; use a higher energy, or the uniform method"
        )
    rows = [entry.row for each, entry in orbits.entries.items() if each < min(ends)]
    if len(rows) < 4:
        raise InstantonError(ends[min(ends)])
    table = np.array(rows[::-1])
    parameters = table[:, 1:2] * table[:, 4:]
    return xr.Dataset(
        {
            "shortened_action": ("energy", 2 * table[:, 0], {"units": "hbar"}),
            "beta": ("energy", table[:, 1], {"units": "hartree^-1"}),
            "stability_parameter": (("energy", "mode"), parameters, {"units": "1"}),
        },
        coords={"energy": ("energy", table[:, 2], {"units": "hartree"})},
        attrs={"status": ends[min(ends)]},
    )


def _foot(reaction: Reaction, family: Family) -> int | None:
    """How many of its orbits `family` needs to reach the barrier's foot, if it does."""
    top, cold = reaction.barrier, 3 * crossover_beta(reaction.saddle)
    for count, (before, ring) in enumerate(pairwise(family.orbits), 2):
        fall = 2 * _FOOT * (top - ring.energy) * np.log(ring.beta / before.beta)
        settled = ring.beta > cold and before.energy - ring.energy < fall
        if settled or (reaction.reactants and ring.energy < _FOOT * top):
            return count
    return None
