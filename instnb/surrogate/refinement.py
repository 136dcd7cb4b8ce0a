"""The work of `fit`: following each path, and rounds of Hessians and checks until all pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.search.instantons import Search
from instnb.search.path import Path, Trace
from instnb.surrogate.checking import NOISE, Check, Exposure, measure
from instnb.surrogate.kernel import distances
from instnb.surrogate.nodes import Nodes
from instnb.surrogate.planning import best_hessians
from instnb.surrogate.surface import REACH, Surface
from instnb.units import Array

# Of Hessians and checks. Four are usual.
_MOST_ROUNDS = 12
# At rtol = 1 %, the nodes of one question may cost as much as so many Hessians by central
# differences; smooth reactions mostly need 20, and up to 40. It grows with the root of 1/rtol.
_BUDGET = 42
# In q: how far a path may run from a Hessian and from a gradient. A check does not see how a wrong
# gradient displaces the path, so a path that is to be checked has them closer.
_SEARCHING, _CHECKED, _STALLED = (0.35, 0.8 * REACH), (0.35, 0.07), (0.175, 0.03)
# A path that has asked for new nodes this often in a row is not coming to rest.
_MOST_REJECTIONS = 25
# The error for a unit of exposure, until it has been measured: at the low end of twenty reactions.
_FIRST_SCALE = 6e-4
# On those reactions, errors fall as this power of ∫ std dτ.
_POWER = 1.25
# While ∫ std dτ has fallen by less than this factor, a check that failed still counts.
_SAME_SURFACE = 1.4
AT_FLOOR = "It is at the floor that the finite differences of a check set."
SPENT = (
    "The calculations allowed for this rtol, or the memory, ran out. A smaller rtol allows more"
    " calculations."
)


class Miss(NamedTuple):
    """A check that failed: its `error`, its `sites` with their `spreads`, and ∫ std dτ then."""

    error: float
    sites: Array
    spreads: Array
    std: float


@dataclass(eq=False)
class Course:
    """One path on its way to a `check` that passes, or to an `obstacle` or a `failure`."""

    path: Path
    tolerance: float
    check: Check | None = None
    obstacle: str = ""
    failure: InstantonError | EvaluationError | None = None
    trace: Trace | None = None
    traced_on: Search | None = None
    miss: Miss | None = None

    @contextmanager
    def guard(self) -> Iterator[None]:
        """A path that fails costs the others nothing."""
        try:
            yield
        except (InstantonError, EvaluationError, InputError) as failure:
            self.fail(failure)

    def fail(self, failure: InstantonError | EvaluationError | InputError) -> None:
        """What the fit refuses on the way, such as more memory, is no fault of the user's input."""
        self.failure = InstantonError(str(failure)) if isinstance(failure, InputError) else failure

    def follow(self, nodes: Nodes) -> None:
        """Step to the path's end. A step that needs new nodes is rejected, and taken again."""
        rejections = 0
        while self.traced_on is not nodes.search:
            search = nodes.search
            trial = self.path.step(search)
            arrived = trial.finished and all(map(search.covers, trial.positions))
            trace = trial.trace(search) if arrived else None
            spacings = _STALLED if trial.stalled else _CHECKED if trace else _SEARCHING
            added = [nodes.cover(curve, *spacings) for curve in trial.positions]
            for curve in trial.positions:
                nodes.require_smooth(curve)
            rejections = rejections + 1 if any(added) else 0
            if rejections > _MOST_REJECTIONS:
                raise InstantonError(
                    f"the path moved out of the data each of the {_MOST_REJECTIONS} times that"
                    " more were added; use a higher temperature"
                )
            if not rejections:
                self.path, self.trace = trial, trace
                self.traced_on = search if trial.finished else None

    def waits(self, surface: Surface) -> bool:
        """Whether it needs a check, or another one."""
        if self.failure or self.obstacle or not self.trace:
            return False
        return not self.check or self.check.error(surface) > self.tolerance

    def excess(self, surface: Surface) -> Exposure:
        """The path's exposure, scaled so that a total of 1 is expected to pass the next check."""
        assert self.trace
        now, aim = Exposure.of(self.trace, surface), max(self.tolerance, NOISE)
        if not self.miss:
            return now._replace(times=now.times * _FIRST_SCALE / aim)
        error, sites, spreads, std = self.miss
        apart = distances(*map(surface.coordinates, (now.positions, sites)))
        # One probe says little of its own site, so the mean of all counts as much.
        local = (1 + spreads[apart.argmin(axis=1)] / spreads.mean()) / 2
        total = (error / aim) ** (1 / _POWER) * now.std / std
        return now._replace(times=now.times * local * total / (now.times * local @ now.expected))

    def judge(self, nodes: Nodes) -> None:
        """Make a new check, and keep what the next Hessians need to know if it fails."""
        assert self.trace
        surface, earlier = nodes.surface, self.check
        now = Exposure.of(self.trace, surface)
        self.check = measure(surface, nodes.calculator, self.trace)
        # Otherwise the same surface could be checked until it passes by luck.
        if earlier and self.miss and self.miss.std < _SAME_SURFACE * now.std:
            self.check = self.check.pooled(earlier)
        if (error := self.check.error(surface)) > self.tolerance:
            self.miss = Miss(error, self.check.sites, self.check.parts(surface)[1], now.std)
            self.obstacle = AT_FLOOR if error < 2 * NOISE else ""


def refine(nodes: Nodes, courses: list[Course], rtol: float) -> None:
    """Follow every course, and add Hessians where they help most until its check passes."""

    def room() -> int:
        return int(min(_BUDGET * max(0.01 / rtol, 1) ** 0.5 - nodes.spent, nodes.surface.room))

    _followed(nodes, courses)
    for _ in range(_MOST_ROUNDS):
        waiting = [each for each in courses if each.waits(nodes.surface)]
        _add_hessians(nodes, waiting, room())
        for course in _followed(nodes, waiting):
            with course.guard():
                course.judge(nodes)
        if not waiting or room() <= 0:
            break
    for course in courses:
        course.obstacle = SPENT if course.waits(nodes.surface) else course.obstacle


def _followed(nodes: Nodes, courses: list[Course]) -> list[Course]:
    """Those of `courses` that have something to check, once each is found on the present nodes."""
    for course in courses:
        if not course.failure:
            with course.guard():
                course.follow(nodes)
    return [course for course in courses if course.trace and not course.failure]


def _add_hessians(nodes: Nodes, courses: list[Course], most: int) -> None:
    """Those that the next checks are expected to need, or the `most` useful."""
    if not courses:
        return
    chosen = best_hessians(nodes.surface, [each.excess(nodes.surface) for each in courses], most)
    for course, positions in zip(courses, chosen, strict=True):
        with course.guard():
            nodes.add(positions, hessians=True)
