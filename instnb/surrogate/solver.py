"""One way to ask for instantons, whatever a point on the surface costs."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from instnb import limits
from instnb.errors import EvaluationError, ExtrapolationWarning, InputError, InstantonError
from instnb.potentials.sampled import SampledPotential
from instnb.reaction import Reaction, require_reaction
from instnb.search.continuation import Family, anchor_beta, crossover_beta
from instnb.search.guesses import resample
from instnb.search.instantons import Search, require_memory
from instnb.search.orbits import Orbits, at_energy
from instnb.search.path import Path
from instnb.surrogate import direct
from instnb.surrogate.fit import Fit, Known, fit, with_known_data
from instnb.surrogate.surface import Surface
from instnb.theory.instanton import Instanton
from instnb.units import to_beta

# The accuracy in ln k of a surface that only has to steer a search, and of one for a lone orbit.
_GUIDE_ERROR, _DEFAULT_ERROR = 0.1, 0.01
# The relative error of a calculator's barrier curvature. The rate just below Tc feels it fully.
_HESSIAN_NOISE = 1e-4
# An orbit's check also serves those that are warmer by less than this factor.
_SAME_PATH = 1.03
# The family is followed to this many times β, on a model and where its data have a price.
_HORIZON, _MOLECULAR_HORIZON = 2.0, 1.3
# In β_c: no orbit of a given energy is looked for beyond this.
_DEEPEST = 300
_NEAR_CROSSOVER = "So close to the crossover, noise in the barrier's curvature sets a floor."


def _has_data(search: Search, ring: Instanton) -> bool:
    return not isinstance(search.potential, Surface) or search.potential.covers(ring.positions)


class Solver:
    """Finds instantons on a formula, on a fit, or on a calculator's own surface.

    With a calculator, a surface is fitted along the orbits at `betas` until it adds less than
    `rtol` to their rates, and `reaction` is the reaction on it. With `rtol=None` that surface only
    steers, and every image gets the calculator's own derivatives. If only `decaying` orbits are
    wanted, no others are checked. Nothing is calculated before it is needed, or changed after.

    The family goes on until it has `enough` orbits, and the fit also checks the paths that `more`
    makes of them.
    """

    def __init__(
        self,
        reaction: Reaction,
        betas: Sequence[float],
        rtol: float | None,
        decaying: bool = True,
        enough: Callable[[Family], bool] = lambda family: True,
        more: Callable[[Family], Mapping[Hashable, Path]] = lambda family: {},
    ) -> None:
        self._given, self._rtol, self._decaying = reaction, rtol or _GUIDE_ERROR, decaying
        self._enough = lambda family, search: not _has_data(search, family.last) or enough(family)
        self._more = more
        self._direct = rtol is None and isinstance(reaction.potential, SampledPotential)
        self._crossover, self._anchor = crossover_beta(reaction.saddle), anchor_beta(reaction, 0)
        self._checked_by: dict[float, float] = {}
        last = np.inf
        for beta in sorted((beta for beta in betas if beta > self._crossover), reverse=True):
            # Along a smaller orbit than the anchor, the Hessians differ by noise.
            own = max(beta, self._anchor)
            self._checked_by[beta] = last = last if last < _SAME_PATH * own else own

    @cached_property
    def fit(self) -> Fit:
        """Its paths are the family, and the orbits that stand for those at `betas`."""
        return with_known_data(self._given, self._fit_from)

    @property
    def reaction(self) -> Reaction:
        """The reaction on the surface from which the instantons have their derivatives."""
        return self._given if self._direct else self.fit.search.reaction

    @property
    def family(self) -> Family:
        """The coarse orbits from the saddle to beyond the coldest of `betas`."""
        family: Family = self.fit.paths["family"]
        return family

    @property
    def family_end(self) -> InstantonError | EvaluationError | None:
        """Why the family has not gone as far as it was asked to, if so."""
        if not self.covers(self.family.last):
            return InstantonError(self.lack_of_data(self.family.last))
        return self.fit.failures.get("family")

    def _key(self, beta: float) -> tuple[bytes, float]:
        """Checks are kept with the calculator, which serves every isotope."""
        return self._given.masses.tobytes(), self._checked_by.get(beta, beta)

    def _fit_from(self, known: Known) -> Fit:
        reaction, betas = self._given, sorted({*self._checked_by.values()})
        horizon = _MOLECULAR_HORIZON if reaction.saddle.molecule else _HORIZON
        start = Family.start(reaction, max(betas, default=self._anchor), horizon)
        scouted = fit(reaction, known, {"family": replace(start, enough=self._enough)}, self._rtol)
        family = scouted.paths["family"]
        paths: dict[Hashable, Orbits] = {
            self._key(beta): Orbits.guessed(family, beta, self._decaying) for beta in betas
        }
        reached = {key: path for key, path in paths.items() if path.guesses}
        members = takewhile(lambda each: _has_data(scouted.search, each.rings[0]), family.members)
        more = self._more(replace(family, members=tuple(members)))
        found = fit(reaction, scouted.known, {**reached, **more}, self._rtol)
        beyond = {key: scouted.failures["family"] for key in paths if key not in reached}
        return replace(
            found,
            paths={**scouted.paths, **paths, **found.paths},
            failures={**scouted.failures, **beyond, **found.failures},
        )

    def orbits(self, beta: float) -> Orbits:
        """The coarse instantons at `beta`, on the finished surface."""
        # The margin keeps the last bit of Tc from deciding.
        if beta <= self._crossover * (1 + 1e-12):
            raise InstantonError(
                "no instanton at or above the crossover temperature; use the uniform method"
            )
        if failure := self.fit.failures.get(self._key(beta)):
            raise failure
        orbits: Orbits | None = self.fit.paths.get(self._key(beta))
        if orbits is None or orbits.beta != beta:
            family = self.family.until(self.fit.search, lambda ring: ring.beta >= beta)
            orbits = Orbits.guessed(family, beta, self._decaying)
        orbits = orbits.step(self.fit.search)
        self.require_data(orbits.rings[0])
        return orbits.examined(self.fit.search)

    def resolved(self, orbits: Orbits, images: int, start: Instanton | None = None) -> Instanton:
        """The verified instanton with that many images. `start` is the same with other images."""
        ring = orbits.resolved(self.fit.search, images, start)
        if self._direct:
            return direct.on_calculator(self._given, self.fit.search.potential, ring)
        return ring

    def at_beta(self, beta: float, images: int, start: Instanton | None = None) -> Instanton:
        """The same for the instanton at `beta`."""
        return self.resolved(self.orbits(beta), images, start)

    def _family_down_to(self, energy: float) -> Family:
        """The family as far as the first orbit below that tunnelling energy."""
        if energy >= self.reaction.barrier:
            raise InstantonError("no instanton at or above the barrier's top; use a lower energy")
        if self.reaction.reactants and energy <= 0:
            raise InstantonError("no instanton at or below the reactant; use a positive energy")
        self.require_all()
        deepest = _DEEPEST * self._crossover
        family = self.family.until(
            self.fit.search, lambda ring: ring.energy <= energy or ring.beta > deepest
        )
        if all(ring.energy > energy for ring in family.orbits):
            raise InstantonError("no orbit reaches that low; use a higher energy")
        return family

    def at_energy(self, energy: float, images: int | None = None) -> Instanton:
        """The verified instanton whose turning point has that energy."""
        crossings = self._family_down_to(energy).crossings(lambda ring: -ring.energy, -energy)
        _, guess, beta = next(crossings)
        search, guess = self.fit.search, resample(guess, (images or 16 * len(guess)) // 2)
        ring = at_energy(search, energy, guess, beta, search.tolerance)
        search.require_reactant(ring)
        self.require_data(ring)
        return ring

    def require_all(self) -> None:
        """Raise if the calculator failed along any of the constructor's orbits."""
        for failure in self.fit.failures.values():
            if isinstance(failure, EvaluationError):
                raise failure

    def fit_error(self, beta: float) -> float:
        """The error that a fit adds to ln k at one of the constructor's `betas`."""
        if self._direct or self.fit.surface is None:
            return 0.0
        error = self.fit.errors.get(self._key(beta), np.inf)
        if beta < self._anchor:
            error += _HESSIAN_NOISE / max(beta / self._crossover - 1, 1e-12)
        return error

    def obstacle(self, beta: float) -> str:
        """Why that error is as large as it is."""
        return self.fit.obstacle(self._key(beta)) or _NEAR_CROSSOVER

    def covers(self, ring: Instanton) -> bool:
        """Whether `ring` lies where the surface can be trusted."""
        return _has_data(self.fit.search, ring)

    def lack_of_data(self, ring: Instanton) -> str:
        """What to say if it does not."""
        return (
            f"the path at {ring.temperature:.4g} K leaves the data of the fitted surface;"
            " compute reference points for this temperature and these masses"
        )

    def require_data(self, ring: Instanton) -> None:
        """Warn and raise unless the surface `covers` the ring."""
        if not self.covers(ring):
            warnings.warn(self.lack_of_data(ring), ExtrapolationWarning, stacklevel=2)
            raise InstantonError(self.lack_of_data(ring))


def find_instanton(
    reaction: Reaction,
    temperature: float | None = None,
    images: int | None = None,
    *,
    energy: float | None = None,
) -> Instanton:
    """The instanton at a `temperature` in kelvin, or at a tunnelling `energy` in hartree.

    `images` is P, the number on the whole ring; the default resolves the path well. With a
    calculator, a given P at a temperature has its own gradient and Hessian at every image, and
    anything else comes from the fitted surface. Raises `InstantonError` if there is none.
    """
    require_reaction(reaction, one_level="an instanton")
    given = [value for value in (temperature, energy) if value is not None]
    if len(given) != 1 or np.ndim(given[0]):
        raise InputError("give one temperature or one energy; thermal_rates takes a list")
    if images is not None:
        limits.check_images(images, len(reaction.masses))
    if temperature is None:
        target = float(limits.as_numbers(given, "energy")[0])
        return family_solver(reaction, _DEFAULT_ERROR).at_energy(target, images)
    beta = to_beta(limits.as_temperatures(temperature)[0])
    solver = Solver(reaction, [beta], None if images else _DEFAULT_ERROR, decaying=False)
    images = images or 4 * coarse_images(reaction, beta)
    require_memory(images, len(reaction.masses))
    return solver.at_beta(beta, images)


def coarse_images(reaction: Reaction, beta: float) -> int:
    """Enough images to show where an orbit runs."""
    return 2 * int(np.ceil(max(24, 12 * beta / crossover_beta(reaction.saddle))))


def family_solver(
    reaction: Reaction, rtol: float, enough: Callable[[Family], bool] = lambda family: True
) -> Solver:
    """For orbits at any energy: its own span the barrier from the top to the foot."""
    betas = [crossover_beta(reaction.saddle) * ratio for ratio in (1.05, 1.2, 1.5, 2, 3, 5)]
    return Solver(reaction, betas, rtol, decaying=False, enough=enough)
