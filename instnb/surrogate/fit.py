"""`fit`, which adds nodes to a surface until every path is found on it and passes a check."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.potentials.base import ReferencePoint
from instnb.potentials.sampled import SampledPotential
from instnb.reaction import Reaction
from instnb.search.instantons import Search
from instnb.search.path import Path, Trace
from instnb.surrogate.checking import NOISE, Check, Exposure, measure
from instnb.surrogate.holdout import held_out_errors
from instnb.surrogate.nodes import Nodes
from instnb.surrogate.planning import best_hessians
from instnb.surrogate.surface import Surface
from instnb.units import Array

FIT_SHARE = 0.9
"""Of `rtol`, the share that a fitted surface may use up; images are cheap on it."""
# A smaller error in ln k than this needs central differences.
_FINEST_ONE_SIDED = 0.004
# Of one fit: its rounds of Hessians and checks, its new Hessians, and those of one round.
_MOST_ROUNDS, _MOST_HESSIANS, _BATCH = 12, 80, 6
# A path that has asked for new nodes this often in a row is not coming to rest.
_MOST_REJECTIONS = 25
# Nodes are this many times closer along a path to be checked, and where a search has stalled.
_CLOSER_FINISHED, _CLOSER_STALLED = 1.7, 4.0
# The error for a unit of ∫ std dτ, until it has been measured. Few molecules have less.
_FIRST_SCALE = 0.9e-3
# Aiming this far below the tolerance costs no more calls than the checks that it saves.
_MARGIN = 1.3
# A check that failed still counts while the exposure has fallen by less than this factor.
_SAME_EXPOSURE = 1.4
# An error has reached its floor if it has not halved while the exposure fell by this factor.
_FLOOR_EXPOSURE = 4.0
# In q: a check's gradient that is closer than this to a node tells nothing new.
_CLOSEST = 0.02
_AT_FLOOR = "It has reached a floor: more Hessians no longer lowered it."
_SPENT = (
    f"One call refines a surface at most {_MOST_ROUNDS} times, with {_MOST_HESSIANS} Hessians or as"
    " many as fit in memory; ask for fewer temperatures at a time."
)
_SAVED = "A saved surface cannot be refined; only the calculator can lower it."

Problem = InstantonError | EvaluationError


class Known(NamedTuple):
    """What has been paid for: `nodes`, the saddle first, and by a path's key its last check.

    Beside a check stands why its error cannot be lowered, if that is so.
    """

    nodes: tuple[ReferencePoint, ...]
    checks: Mapping[Hashable, tuple[Check, str]]


@dataclass(frozen=True, eq=False)
class Fit:
    """A cheap surface as a `search`, and the last state of each of the `paths` on it.

    `failures` say why some of those are unfinished. A formula and a saved surface are fits too,
    to which nothing is `known`.
    """

    search: Search
    paths: Mapping[Hashable, Any]
    failures: Mapping[Hashable, Problem]
    known: Known = Known((), {})

    @property
    def surface(self) -> Surface | None:
        """None for a formula."""
        potential = self.search.reaction.potential
        return potential if isinstance(potential, Surface) else None

    @cached_property
    def errors(self) -> dict[Hashable, float]:
        """What the surface adds to the error of each path's result; ∞ if that is not known."""
        found = {key: path for key, path in self.paths.items() if key not in self.failures}
        if self.surface is None:
            return dict.fromkeys(self.paths, 0.0)
        if self.known.nodes:
            checks = self.known.checks
            errors = {key: checks[key][0].error(self.surface) for key in found if key in checks}
        else:
            errors = held_out_errors(self.search.reaction, self.surface, found)
        return dict.fromkeys(self.paths, np.inf) | errors

    def obstacle(self, key: Hashable) -> str:
        """Why the error of that path is above the tolerance, if it is."""
        return self.known.checks[key][1] if key in self.known.checks else _SAVED


def fit(reaction: Reaction, known: Known, paths: Mapping[Hashable, Path], rtol: float) -> Fit:
    """Follow each of `paths` to its end, on a surface that adds less than `rtol` to its result.

    With a calculator, that surface starts from the `known` nodes. Any other potential is used as
    it is. A path that fails costs the others nothing.
    """
    courses = {key: _Course(path, rtol) for key, path in paths.items()}
    calculator, search = reaction.potential, Search(reaction)
    if isinstance(calculator, SampledPotential):
        one_sided = rtol >= _FINEST_ONE_SIDED and not calculator.sampler.engine.analytic_hessians
        nodes = Nodes(reaction, calculator, known.nodes, one_sided)
        for key in courses.keys() & known.checks.keys():
            if known.checks[key][1] != _SPENT:
                courses[key].check, courses[key].obstacle = known.checks[key]
        _refine(nodes, list(courses.values()))
        checks = {key: (each.check, each.obstacle) for key, each in courses.items() if each.check and not each.failure}
        known = Known(tuple(nodes.points), {**known.checks, **checks})
        search = _conclude(nodes, list(courses.values())) or search
    else:
        for course in courses.values():
            with course.guard():
                while not (path := course.path.step(search)).finished:
                    course.path = path
                course.path = path
    failures = {key: each.failure for key, each in courses.items() if each.failure}
    return Fit(search, {key: each.path for key, each in courses.items()}, failures, known)


def with_node(reaction: Reaction, known: Known, position: Array) -> Known:
    """`known` with a Hessian at `position` (D,), unless it has one there or at an image of it."""
    if not isinstance(calculator := reaction.potential, SampledPotential):
        return known
    nodes = Nodes(reaction, calculator, known.nodes, one_sided=False)
    nodes.add(nodes.uncovered(position[None], _CLOSEST / 2, hessians=True), hessians=True)
    return known._replace(nodes=tuple(nodes.points))


def with_known_data(reaction: Reaction, attempt: Callable[[Known], Fit]) -> Fit:
    """The fit that `attempt` makes from all that the reaction's calculator has gathered.

    If that fails where a first call would not have, the first call's fit is returned instead. So
    earlier questions can save calculations, but never cost an answer.
    """
    calculator = reaction.potential
    if not isinstance(calculator, SampledPotential):
        return attempt(Known((), {}))
    gathered = Known(tuple(calculator.reference_points), calculator.checks)
    stationary = gathered.nodes[: 2 if reaction.reactant else 1]
    found = attempt(gathered)
    if found.failures and len(gathered.nodes) > len(stationary):
        fresh = attempt(Known(stationary, {}))
        found = fresh if found.failures.keys() - fresh.failures.keys() else found
    calculator.keep(*found.known)
    return found


@dataclass(eq=False)
class _Course:
    """One path on its way to a check that passes.

    `history` has the exposure and the error of each check that failed.
    """

    path: Path
    tolerance: float
    trace: Trace | None = None
    traced_on: Search | None = None
    check: Check | None = None
    obstacle: str = ""
    history: list[tuple[float, float]] = field(default_factory=list)
    failure: Problem | None = None

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except (InstantonError, EvaluationError) as failure:
            self.failure = failure
        except InputError as failure:
            self.failure = InstantonError(str(failure))

    def follow(self, nodes: Nodes) -> None:
        """Step to the path's end. A step that needs new nodes is rejected, and taken again."""
        rejections = 0
        while self.traced_on is not nodes.search:
            search = nodes.search
            trial = self.path.step(search)
            within = trial.finished and all(map(search.covers, trial.positions))
            trace = trial.trace(search) if within else None
            closer = _CLOSER_STALLED if trial.stalled else _CLOSER_FINISHED if trace else 1.0
            added = [nodes.cover(curve, closer, 1 + trial.stalled) for curve in trial.positions]
            for curve in trial.positions:
                nodes.require_smooth(curve)
            rejections = rejections + 1 if any(added) else 0
            if rejections > _MOST_REJECTIONS:
                raise InstantonError(
                    f"the path moved out of the data each of {_MOST_REJECTIONS} times that more"
                    " were added; use a higher temperature"
                )
            if not rejections:
                self.path, self.trace = trial, trace
                self.traced_on = search if trial.finished else None

    def waits(self, surface: Surface) -> bool:
        """Whether it needs a check, or another one."""
        if self.failure or self.obstacle or not self.trace:
            return False
        return not self.check or self.check.error(surface) > self.tolerance

    def excess(self, exposure: Exposure) -> float:
        """The error that is expected of the next check, over what it aims at."""
        total, error = self.history[-1] if self.history else (1.0, _FIRST_SCALE)
        margin = _MARGIN if self.history else 1.0
        return float(margin * error * exposure.total / total / max(self.tolerance, NOISE))

    def judge(self, nodes: Nodes) -> None:
        """Make a new check, and notice if the error has stopped falling."""
        assert self.trace
        surface = nodes.surface
        exposure = Exposure.of(self.trace, surface).total
        new = measure(surface, nodes.calculator, self.trace)
        # Otherwise the same surface could be checked until it passes by luck.
        again = self.history and self.history[-1][0] < _SAME_EXPOSURE * exposure
        self.check = new.pooled(self.check) if again and self.check else new
        if (error := self.check.error(surface)) > self.tolerance:
            self.history.append((exposure, error))
            # One check alone can be far off, so the last two must both have gained nothing.
            exposures, errors = np.transpose(self.history)
            earlier = errors[exposures > _FLOOR_EXPOSURE * exposures[-2:].max()]
            stuck = (earlier < 1.5 * errors[-2:].min()).any()
            self.obstacle = _AT_FLOOR if stuck or error < 2 * NOISE else ""


def _refine(nodes: Nodes, courses: list[_Course]) -> None:
    """Rounds of Hessians where they help most, each followed by checks."""
    room = _MOST_HESSIANS
    _followed(nodes, courses)
    for _ in range(_MOST_ROUNDS):
        waiting = _followed(nodes, [each for each in courses if each.waits(nodes.surface)])
        if not waiting or room <= 0 or nodes.surface.room <= 0:
            break
        while added := _add_hessians(nodes, waiting, min(_BATCH, room, nodes.surface.room)):
            room -= added
        for course in _followed(nodes, waiting):
            with course.guard():
                course.judge(nodes)
    for course in courses:
        if course.waits(nodes.surface):
            course.obstacle = _SPENT


def _add_hessians(nodes: Nodes, courses: list[_Course], most: int) -> int:
    """Those that the next checks are expected to need, or the `most` useful; returns how many."""
    surface, traced = nodes.surface, {c: c.trace for c in courses if c.trace and not c.failure}
    exposures = [Exposure.of(trace, surface) for trace in traced.values()]
    excesses = list(map(_Course.excess, traced, exposures))
    chosen = best_hessians(surface, exposures, excesses, most) if traced else []
    for course, positions in zip(traced, chosen, strict=True):
        with course.guard():
            nodes.add(positions, hessians=True)
    return sum(map(len, chosen))


def _followed(nodes: Nodes, courses: list[_Course]) -> list[_Course]:
    """Those of `courses` that have something to check, once each is found on the present nodes."""
    for course in courses:
        if not course.failure:
            with course.guard():
                course.follow(nodes)
    return [course for course in courses if course.trace and not course.failure]


def _conclude(nodes: Nodes, courses: list[_Course]) -> Search | None:
    """The finished surface, on which a search may go anywhere. Without it, every path fails."""
    search = None
    try:
        search = Search(nodes.search.reaction)
    except InstantonError as failure:
        for course in courses:
            course.failure = course.failure or failure
    for course in courses:
        if course.failure:
            with course.guard():
                nodes.require_smooth()
    return search
