"""The family of periodic orbits that grows out of a saddle, followed step by step.

Each step sets βS₀ and lets β follow. That product grows with the orbit near the top, and with β
in the cold, so β itself may stall or turn back, as it does under a flat top.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from instnb.errors import EvaluationError, Failure, InstantonError
from instnb.reaction import Reaction
from instnb.reaction.stationary import StationaryPoint
from instnb.search.descent import instabilities
from instnb.search.guesses import between, extrapolate, growth, log_size, resample, retime
from instnb.search.instantons import Search
from instnb.search.newton import COARSE, Linearised, converge, extent, reach
from instnb.search.rivals import NEGLIGIBLE, Rivals, instantons_near
from instnb.search.wells import on_point, rests_in_well
from instnb.theory.instanton import Instanton
from instnb.units import Array, to_kelvin

ANCHOR = 1.05
"""The orbit at Tc/ANCHOR is the smallest whose steepest-descent rate stands clear of noise."""
# The half ring has at least so many images, and so many for each β_c of its period.
_FEWEST_IMAGES, _IMAGES_PER_CROSSOVER = 16, 11
# A full stride multiplies βS₀ by at most 1 + _GROWTH, and changes ln β by at most _COOLING.
_GROWTH, _COOLING = 1.8, 0.15
# Below this d ln(βS₀)/d ln β, an orbit lingers more than it grows, and ln β may change by more.
_LINGERING, _COOLING_AT_REST = 2.0, 0.6
# A step has jumped to another family if it corrects its guess by this share of the length.
_JUMP = 0.2
# A rejected step divides the stride by this, and an accepted one multiplies it by its root.
_BACK_OFF = 2.5
# Below the first stride the family has stalled, and below the second it is left.
_STALLED, _SHORTEST = 0.1, 0.005
# The search then starts afresh at these multiples of the coldest β so far.
_LEAPS = (1.05, 1.15, 1.4)
# An orbit whose ln β has moved by more than this with the surface is no guide to the next.
_STALE = 0.01
# In ħ: a smaller fall of the action between members may come from the surface, or the images.
_LEAPED = 0.3
_MOST_MEMBERS = 400


def crossover_beta(saddle: StationaryPoint, images: float | None = None) -> float:
    """The β at which a ring of that many images (None: infinitely many) leaves the saddle."""
    frequency = np.sqrt(-saddle.curvatures[0])
    return float(2 * (np.pi if images is None else images * np.sin(np.pi / images)) / frequency)


def anchor_beta(reaction: Reaction, beta: float) -> float:
    """The β of the instanton whose model of the barrier serves at `beta`."""
    return max(beta, ANCHOR * crossover_beta(reaction.saddle))


@dataclass(frozen=True, eq=False)
class Family:
    """Coarse orbits in order of growing size, as a `Path`. The first rests on the saddle.

    It is followed down to the β `wanted`, and on to `horizon` times that, since β can fall again
    past a shoulder of the barrier. From there it goes on until it has `enough` orbits. `trouble` is
    why the last step was rejected, and `found_on` is the search that last found the last orbit.
    """

    members: tuple[Rivals, ...]
    wanted: float
    horizon: float = 1.0
    enough: Callable[["Family", Search], bool] = lambda family, search: True
    finished: bool = False
    stride: float = 1.0
    trouble: str = ""
    found_on: Search | None = None

    @classmethod
    def start(cls, reaction: Reaction, wanted: float, horizon: float = 1.0) -> "Family":
        """The family that has not left the saddle yet."""
        beta = crossover_beta(reaction.saddle, 2 * _FEWEST_IMAGES)
        resting = on_point(reaction.saddle, beta, _FEWEST_IMAGES, reaction.barrier)
        return cls((Rivals((resting,)),), wanted, horizon)

    @property
    def orbits(self) -> list[Instanton]:
        """The family's own, without their rivals."""
        return [member.rings[0] for member in self.members]

    @property
    def last(self) -> Instanton:
        return self.members[-1].rings[0]

    @property
    def positions(self) -> list[Array]:
        return [ring.positions for ring in self.members[-1].rings]

    @property
    def _past_horizon(self) -> bool:
        # Once an orbit rests in a well, all further ones are colder.
        horizon = 1.0 if rests_in_well(self.last, self.last.turning_point) else self.horizon
        return self.last.beta >= horizon * self.wanted

    @property
    def stalled(self) -> bool:
        return self.stride < _STALLED

    def trace(self, search: Search) -> None:
        """A family gives only guesses."""

    def step(self, search: Search) -> "Family":
        """With one more member, or with a shorter stride. Raises where the family ends."""
        if self.finished:
            return self
        family = self._advanced(search)
        return replace(family, finished=family._past_horizon and self.enough(family, search))

    def _advanced(self, search: Search) -> "Family":
        if len(self.members) > _MOST_MEMBERS:
            raise InstantonError(
                f"{_MOST_MEMBERS} orbits were followed, and the last has reached only"
                f" {self.last.temperature:.4g} K; use a higher temperature"
            )
        if len(self.members) > 1 and (amended := self._amended(search)):
            return amended
        if self.stride < _SHORTEST:
            return replace(self._with(self._leap(search)), stride=2 * _STALLED)
        try:
            member = self._next(search) if len(self.members) > 1 else self._first(search)
        except (InstantonError, EvaluationError) as failure:
            return replace(self, stride=self.stride / _BACK_OFF, trouble=str(failure))
        stride = min(self.stride * _BACK_OFF**0.5, 1.0)
        return replace(self._with(member), stride=stride, found_on=search)

    def _with(self, member: Rivals) -> "Family":
        """An instanton that was lost stays missing, unless a fork says where to look again."""
        if not self.members[-1].complete and self.members[-1].fork is None:
            member = member._replace(complete=False)
        return replace(self, members=(*self.members, member))

    def until(self, search: Search, reached: Callable[[Instanton], bool]) -> "Family":
        """This family, followed further if none of its orbits has `reached` its aim."""
        family = replace(self, wanted=np.inf)
        while not any(map(reached, family.orbits)):
            family = family._advanced(search)
        return family

    def crossings(
        self, measure: Callable[[Instanton], float], target: float
    ) -> Iterator[tuple[Rivals, Array, float]]:
        """Wherever `measure` rises through `target`: a member next to it, a guess, and its β."""
        for before, after in pairwise(self.members):
            first, second = before.rings[0], after.rings[0]
            if (low := measure(first)) < target <= (high := measure(second)):
                # A rival that is new, or gone, may or may not exist in between.
                member = max(before, after, key=lambda each: len(each.rings))
                yield member, *between(first, second, (target - low) / (high - low))

    def newcomers(self, beta: float) -> list[Instanton]:
        """Orbits that the family jumped to when it was colder, and that may matter at `beta` too.

        Since dS/dβ = E, an orbit's tangent predicts its action when it is warmer. Along one branch
        S(β) is concave, so a prediction below the previous member's action shows another branch.
        """

        def predicted(ring: Instanton, at: float) -> float:
            return ring.action + ring.energy * (at - ring.beta)

        colder = [ring for ring in self.orbits if ring.beta >= beta]
        return [
            ring
            for before, after in pairwise(self.members)
            for ring in after.rings
            if beta < ring.beta < self.horizon * beta
            and all(predicted(ring, old.beta) < old.action - _LEAPED for old in before.rings)
            and predicted(ring, beta) < predicted(colder[0], beta) + NEGLIGIBLE
        ]

    def _amended(self, search: Search) -> "Family | None":
        """If the surface has changed: with the last orbit found again, or else without it."""
        if search is self.found_on:
            return None
        *earlier, ((last, *rivals), fork, complete) = self.members
        with suppress(InstantonError):
            again = of_same_size(search, last.path, last.beta)
            if abs(np.log(again.beta / last.beta)) < _STALE:
                member = Rivals((again, *rivals), fork, complete)
                return replace(self, members=(*earlier, member), found_on=search)
        return replace(self, members=tuple(earlier))

    def _first(self, search: Search) -> Rivals:
        """A small oscillation along the unstable mode, at most half a unit of action deep."""
        reaction, resting = search.reaction, self.last
        mode = reaction.saddle.modes[:, 0]
        outward = mode * np.sign(mode @ (reaction.outward * np.sqrt(reaction.masses)))
        phases = np.pi * (np.arange(len(resting.path)) + 0.5) / len(resting.path)
        amplitude = self.stride * np.sqrt(resting.beta) / (2 * np.pi)
        guess = resting.path - amplitude * np.outer(np.cos(phases), outward)
        ring = of_same_size(search, guess, resting.beta)
        if abs(np.log(ring.beta / resting.beta)) > _COOLING / 5:
            raise InstantonError("the period changes abruptly")
        return Rivals((ring,))

    def _next(self, search: Search) -> Rivals:
        last, before = self.last, self.members[-1]
        slope, change = growth(last)
        lingers = 0 < slope < _LINGERING
        longest = _COOLING_AT_REST / max(slope, 1) if lingers else _COOLING
        cooling = self.stride * np.clip(_GROWTH / slope, -longest, longest)
        if not self._past_horizon:
            # Orbits far beyond the horizon would need data of their own.
            cooling = min(cooling, np.log(self.horizon * self.wanted / last.beta) + _COOLING / 10)
        beta = last.beta * np.exp(cooling)
        count = self._count(beta)
        if lingers:
            guess = retime(last, beta, count)
        else:
            guess = resample(extrapolate(last.path, slope, change, cooling), count)
        ring = of_same_size(search, guess, beta)
        if warms(ring):
            return Rivals((ring,), before.fork)
        return instantons_near(search, before.guesses(ring.path, ring.beta), ring.beta, before.fork)

    def _leap(self, search: Search) -> Rivals:
        if len(self.members) == 1:
            raise InstantonError(f"no orbit was found next to the saddle ({self.trouble})")
        coldest, fork, _ = max(self.members[1:], key=lambda member: member.rings[0].beta)
        trouble = self.trouble
        for beta in coldest[0].beta * np.array(_LEAPS):
            guesses = [retime(ring, beta, self._count(beta)) for ring in coldest]
            try:
                return instantons_near(search, guesses, beta, fork)
            except (InstantonError, EvaluationError) as failure:
                trouble = str(failure) if failure.kind is Failure.NO_ORBIT else trouble
        raise InstantonError(
            f"no instanton was found below {coldest[0].temperature:.4g} K, neither in small steps"
            f" ({trouble.partition(';')[0]}) nor by new searches down to {to_kelvin(beta):.4g} K;"
            " use a higher temperature"
        )

    def _count(self, beta: float) -> int:
        """Enough images on the half ring for the barrier's time scale."""
        return int(max(_IMAGES_PER_CROSSOVER * beta / self.orbits[0].beta, _FEWEST_IMAGES))


def warms(ring: Instanton) -> bool:
    """Whether β falls as the orbit grows, so that its size is its one further negative mode."""
    return growth(ring)[0] < 0 and len(instabilities(ring)) == 1


def of_same_size(search: Search, guess: Array, beta: float, tolerance: float = COARSE) -> Instanton:
    """The orbit next to `guess` that has the same βS₀."""
    wanted = log_size(guess).value

    def condition(ring: Instanton) -> Linearised:
        size = log_size(ring.path)
        return size._replace(value=size.value - wanted)

    ring = converge(search.evaluate, guess, beta, tolerance, condition, max_steps=12)
    if reach(ring.path - guess, extent(guess)) > _JUMP:
        raise InstantonError("the orbit changes abruptly")
    return ring
