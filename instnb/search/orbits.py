"""The instantons of one temperature, or the one of a given energy, from the family's guesses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from instnb.errors import Failure, InstantonError
from instnb.reaction.thermochemistry import log_rate
from instnb.search import mirrors
from instnb.search.continuation import Family, crossover_beta
from instnb.search.guesses import extrapolate, growth, resample
from instnb.search.instantons import Search, require_memory, require_over_the_top
from instnb.search.newton import Linearised, converge
from instnb.search.path import Trace
from instnb.search.rivals import NEGLIGIBLE, instantons_near
from instnb.search.soft_modes import soft_modes, softened
from instnb.search.wells import why_no_decay
from instnb.theory.instanton import Instanton
from instnb.theory.prefactors import determinant_flux, path_slope
from instnb.units import Array

# A harmonic rate that is too high by the first factor gets a warning, by the second a refusal.
_WARNED, _REFUSED = 4 / 3, 2.0
# Of the reactant's lowest frequency.
_SOFTER = 0.8
# Within this factor of β_c, an orbit's size depends on its number of images.
_NEAR_CROSSOVER = 1.1


@dataclass(frozen=True, eq=False)
class Orbits:
    """The coarse instantons at `beta` as a `Path`; before its first step, only `guesses`.

    Each of `rings` has its own `copies`. If only `decaying` orbits are wanted, a fit checks no
    others. See also `Rivals` and `examined`.
    """

    beta: float
    guesses: tuple[Array, ...]
    decaying: bool = False
    rings: tuple[Instanton, ...] = ()
    complete: bool = True
    overestimate: float = 1.0
    diverges: bool = False
    stalled = False

    @classmethod
    def guessed(cls, family: Family, beta: float, decaying: bool) -> "Orbits":
        """With a guess wherever `family` cools through `beta`, and one for each rival there."""
        guesses, complete = [], True
        for member, guess, _ in family.crossings(lambda ring: ring.beta, beta):
            guesses += member.guesses(guess, beta)
            complete &= member.complete
        if guesses:
            guesses += [resample(ring.path, len(guess)) for ring in family.newcomers(beta)]
        return cls(beta, tuple(guesses), decaying, complete=complete)

    @property
    def positions(self) -> list[Array]:
        return [ring.positions for ring in self.rings]

    @property
    def finished(self) -> bool:
        return bool(self.rings)

    @property
    def leading(self) -> Instanton:
        """The first of `rings`, whose `copies` count all the others."""
        return _leading(self.rings)

    def step(self, search: Search) -> "Orbits":
        """The instantons on this surface."""
        rings, _, complete = instantons_near(search, self.guesses, self.beta)
        if not all(search.covers(ring.positions) for ring in rings):
            return replace(self, rings=rings)
        if images := [each for ring in rings for each in mirrors.isotopic_images(search, ring)]:
            rings, *_ = instantons_near(
                search, [*(each.path for each in rings), *images], self.beta
            )
        rings = _counted(search, rings)
        return replace(
            self,
            guesses=tuple(ring.path for ring in rings),
            rings=rings,
            complete=complete and self.complete,
        )

    def examined(self, search: Search) -> "Orbits":
        """With the factor by which soft modes make the harmonic rate too high.

        Next to a branching, that factor `diverges`. The anharmonicity of a mode that is far softer
        than any of the reactant's counts too, since nothing cancels it.
        """
        reactant = search.reaction.reactant
        lowest = _SOFTER * reactant.frequencies[0] if reactant else 0.0
        modes = [soft_modes(search, ring, softened(ring, lowest)) for ring in self.rings]
        factors = np.array([np.prod([mode.overestimate for mode in each]) for each in modes])
        factor = float(1 / (_shares(self.rings) / factors).sum())
        # A skewed mode's integral ends at a ridge. What lies beyond is known only from a rival.
        cut_short = len(modes) == 1 and any(mode.softer_side is not None for mode in modes[0])
        diverges = factor > _REFUSED and not cut_short and any(map(softened, self.rings))
        return replace(self, overestimate=factor, diverges=diverges)

    def trace(self, search: Search) -> Trace | None:
        """With ln k by the determinant route as the result."""
        reaction, first, shares = search.reaction, self.rings[0], _shares(self.rings)
        if self.decaying and why_no_decay(reaction, first):
            return None

        def log_result() -> float:
            flux = determinant_flux(first) - np.log(shares[0])
            return log_rate(reaction, flux, self.beta, first.images)

        wells = [reaction.reactant.position] if reaction.reactant else []
        return Trace(self.rings, shares, log_result, np.array(wells))

    def resolved(self, search: Search, images: int, start: Instanton | None = None) -> Instanton:
        """The leading instanton with that many images, whose `copies` count all the others.

        `start` is the same with other images. Raises if the harmonic rate is of no use.
        """
        if self.diverges:
            raise InstantonError(
                "a vibration across the orbit is so soft, as where the orbit changes its symmetry,"
                " that the harmonic rate would be more than twice too high; use a temperature"
                " further from this one",
                kind=Failure.NO_ORBIT,
            )
        if start and len(self.rings) == 1:
            rings: Sequence[Instanton] = [
                replace(_with_images(search, start, images), copies=start.copies)
            ]
        else:
            rings = _counted(search, [_with_images(search, ring, images) for ring in self.rings])
        for ring in rings:
            ring.verify()
            require_over_the_top(ring, search.reaction.barrier)
            if start is None:
                search.require_reactant(ring)
        return _leading(rings)

    def cautions(self) -> list[str]:
        """What a user should know of the rate from these orbits."""
        notes = []
        if self.overestimate > _WARNED:
            notes.append(
                "a vibration across the orbit is soft and far from harmonic, as where the orbit"
                " changes its symmetry. The rate may be twice too high, or more, which the"
                " stated error leaves out."
            )
        if len(self.rings) > 1:
            notes.append("there are several distinct instantons, whose rates have been added.")
        if not self.complete:
            notes.append(
                "there were signs of a further instanton, but the search for it failed. If there is"
                " one, the rate is too low."
            )
        return notes


def _counted(search: Search, rings: Sequence[Instanton]) -> tuple[Instanton, ...]:
    """The distinct ones that matter, in order of action, each with its `copies`."""
    rings = sorted(rings, key=lambda ring: ring.action)
    low = [ring for ring in rings if ring.action < rings[0].action + NEGLIGIBLE]
    return tuple(
        replace(r, copies=mirrors.copies(search, r)) for r in mirrors.distinct(search, low)
    )


def _leading(rings: Sequence[Instanton]) -> Instanton:
    # Rounded, so that a model's mirror image makes exactly 2.
    return replace(rings[0], copies=round(float(rings[0].copies / _shares(rings)[0]), 8))


def _shares(rings: Sequence[Instanton]) -> Array:
    """Each one's share of the rate."""
    if len(rings) == 1:
        return np.ones(1)
    fluxes = np.array([determinant_flux(ring) for ring in rings])
    return np.asarray(np.exp(fluxes - np.logaddexp.reduce(fluxes)))


def _with_images(search: Search, ring: Instanton, images: int) -> Instanton:
    require_memory(images, len(ring.masses))
    saddle, guess = search.reaction.saddle, ring.path
    if ring.beta < _NEAR_CROSSOVER * crossover_beta(saddle):
        # Measured from its own crossover, a ring's size hardly depends on its images.
        shift = crossover_beta(saddle, ring.images) - crossover_beta(saddle, images)
        guess = extrapolate(guess, *growth(ring), shift / ring.beta)
    return converge(search.evaluate, resample(guess, images // 2), ring.beta, search.tolerance)


def at_energy(
    search: Search, energy: float, guess: Array, beta: float, tolerance: float
) -> Instanton:
    """The verified orbit next to `guess` whose turning point has that energy."""
    ring = converge(search.evaluate, guess, beta, tolerance, partial(_turning_energy, energy))
    # An orbit whose energy rises with its period has a second negative mode.
    rising = ring.gradients[ring.turning_point] @ path_slope(ring)[ring.turning_point] > 0
    ring.verify(extra=int(rising))
    require_over_the_top(ring, search.reaction.barrier)
    return replace(ring, copies=mirrors.copies(search, ring))


def _turning_energy(energy: float, ring: Instanton) -> Linearised:
    by_path = np.zeros_like(ring.path)
    by_path[ring.turning_point] = ring.gradients[ring.turning_point]
    return Linearised(ring.energy - energy, by_path, 0.0)
