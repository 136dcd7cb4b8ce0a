"""A reaction with a high level's energies, and what those do to the action of its orbits."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from instnb.errors import InputError
from instnb.levels.difference import Difference, means_over
from instnb.levels.survey import Survey, survey
from instnb.reaction import Reaction
from instnb.search.guesses import arc_lengths, size
from instnb.theory.one_dimension import Exponent
from instnb.units import ELECTRON_MASSES_PER_DALTON, Array

# A stated error is this many standard deviations of the Gaussian process.
_COVERAGE = 2.0
# The orbits between those that were found are this many.
_SIZES = 400
_PROFILE_POINTS = 81


class Estimate(NamedTuple):
    """A change that the high level makes, and the error that the interpolation leaves in it."""

    value: float
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class TwoLevels(Reaction):
    """The result of `Reaction.with_high_level`.

    `barrier`, `barrier_frequency` and `crossover_temperature` are the high level's. The geometries,
    Hessians and `potential` are those of `low_level`.
    """

    difference: Difference = field(kw_only=True)

    @classmethod
    def of(cls, low: Reaction, difference: Difference, known: Survey | None = None) -> "TwoLevels":
        """`low` with that difference. Its survey is made when it is needed, unless `known`."""
        both = cls(**_shared_fields(low), difference=difference)
        if known:
            vars(both)["survey"] = known
        return both

    @cached_property
    def low_level(self) -> Reaction:
        """The same reaction without the high level."""
        return Reaction(**_shared_fields(self))

    @cached_property
    def barrier(self) -> float:
        """The high level's, at the low level's geometries."""
        return self.low_level.barrier + self.along([self.saddle.position[None]])[0].item()

    @property
    def barrier_frequency(self) -> float:
        """The high level's, from its energies along the smallest orbits."""
        low, high = self.exponents[:2]
        return self.low_level.barrier_frequency * low.crossover / high.crossover

    @property
    def points(self) -> int:
        """How many energies of the high level there are."""
        return len(self.difference.sites) + (0 if self.reactant else 2)

    @property
    def barrier_along_orbits(self) -> float:
        """The high level's lowest pass over its deepest valley, as far as the orbits show them.

        If the two levels have the same stationary points, this is `barrier`.
        """
        rings = self.survey.orbits[1:]
        heights = [ring.energies + self.along(list(ring.positions[:, None]))[0] for ring in rings]
        # The top of an orbit that ends on a slope lies beyond it.
        tops = [_peak(each) for each in heights if 0 < each.argmax() < len(each) - 1]
        valley = min(heights[-1][: heights[-1].argmax() + 1].min(), 0) if self.reactant else 0.0
        return float(min(tops, default=heights[-1].max()) - valley)

    @cached_property
    def survey(self) -> Survey:
        return survey(self.low_level)

    def along(self, curves: list[Array]) -> tuple[Array, Array]:
        """The mean ΔV over each of `curves`, from the reactants, and its independent errors."""
        if self.reactant is None:
            values, errors = self.difference.at(np.concatenate(curves), means_over(curves))
        else:
            curves = [*curves, self.reactant.position[None]]
            means = means_over(curves)
            values, errors = self.difference.at(np.concatenate(curves), means[:-1] - means[-1])
        return values, _COVERAGE * errors

    def change(self, measure: Callable[[Exponent], float]) -> Estimate:
        """The high level's `measure` less the low level's."""
        low, high, *varied = map(measure, self.exponents)
        return Estimate(high - low, float(np.linalg.norm(np.subtract(varied, high))))

    def profile(self) -> xr.Dataset:
        """Both levels' energies along the coldest orbit, in hartree from the reactants."""
        from scipy.interpolate import CubicSpline

        ring = self.survey.orbits[-1]
        beads = arc_lengths(ring.path) / np.sqrt(ELECTRON_MASSES_PER_DALTON)
        length = np.linspace(0, beads[-1], _PROFILE_POINTS)
        low, positions = (
            CubicSpline(beads, each)(length) for each in (ring.energies, ring.positions)
        )
        change, errors = self.along(list(positions[:, None]))
        hartree = {"units": "hartree"}
        return xr.Dataset(
            {
                "low": ("length", low, hartree),
                "high": ("length", low + change, hartree),
                "error": ("length", np.linalg.norm(errors, axis=0), hartree),
            },
            coords={"length": ("length", length, {"units": "Da^1/2 bohr"})},
        )

    @cached_property
    def exponents(self) -> list[Exponent]:
        """The low level's, the high level's, and that with each independent error in turn."""
        from scipy.interpolate import CubicHermiteSpline, CubicSpline

        orbits, product, _ = self.survey
        sizes, periods = np.array([(size(ring) / 2, ring.beta) for ring in orbits]).T
        # With A = βS₀/2, U falls like 1/(1 + A/scale), so it is smooth in this logarithm.
        scale = self.low_level.barrier * periods[0] ** 2
        known = np.log1p(sizes / scale)
        dense = known[-1] * np.linspace(0, 1, _SIZES) ** 2
        own = [ring.energies.mean() for ring in orbits]
        means = CubicHermiteSpline(known, own, -(scale + sizes) / periods**2)(dense)
        well = product.energy - self.reactant_energy if product else -np.inf
        beyond = (product or self.saddle).position[None]
        values, errors = self.along([*(ring.positions for ring in orbits), beyond])

        def exponent(change: Array) -> Exponent:
            spline = CubicSpline(known, change[:-1])
            # dU/dA = −1/β², and the foot is the higher of the two wells.
            curvature, foot = periods[0] ** -2 - spline(0, 1) / scale, max(well + change[-1], 0)
            if curvature <= 0 or means[0] + change[0] <= foot:
                raise InputError(
                    "the high level's energies show no barrier at the low level's saddle; use a"
                    " low level that is closer to it"
                )
            return Exponent.of(
                scale * np.expm1(dense), means + spline(dense), foot, curvature**-0.5
            )

        return [exponent(each) for each in (0 * values, values, *(values + errors))]


def _peak(values: Array) -> float:
    """The top of the parabola through the largest value and its neighbours."""
    before, top, after = values[values.argmax() - 1 :][:3]
    return float(top + (after - before) ** 2 / (8 * (2 * top - before - after)))


def _shared_fields(reaction: Reaction) -> dict[str, Any]:
    return {each.name: getattr(reaction, each.name) for each in fields(Reaction)}
