"""`fit`, which adds nodes to a surface until every path is found on it and passes a check."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.potentials.sampled import SampledPotential
from instnb.reaction import Reaction
from instnb.reaction.thermochemistry import noise_error
from instnb.search.instantons import Search
from instnb.search.path import Path
from instnb.surrogate.holdout import held_out_errors
from instnb.surrogate.nodes import Known, Nodes
from instnb.surrogate.refinement import SPENT, Course, refine
from instnb.surrogate.surface import Surface
from instnb.units import Array

FIT_SHARE = 0.9
"""Of `rtol`, the share that a fitted surface may use up; images are cheap on it."""
# In q: a node this close to a geometry stands for it.
_SAME_PLACE = 0.01
_NOISY = "The fit went no further than the noise that was measured of the calculator."
_SAVED = "A saved surface cannot be refined; only the calculator can lower it."


@dataclass(frozen=True, eq=False)
class Fit:
    """A cheap surface as a `search`, and the last state of each of the `paths` on it.

    `failures` say why some of those are unfinished. A formula and a saved surface are fits too,
    to which nothing is `known`.
    """

    search: Search
    paths: Mapping[Hashable, Any]
    failures: Mapping[Hashable, InstantonError | EvaluationError]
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
        why = self.known.checks[key][1] if key in self.known.checks else _SAVED
        return why or (_NOISY if any(self.search.reaction.noise) else "")


def fit(reaction: Reaction, known: Known, paths: Mapping[Hashable, Path], rtol: float) -> Fit:
    """Follow each of `paths` to its end, on a surface that adds less than `rtol` to its result.

    With a calculator, that surface starts from the `known` nodes. Any other potential is used as
    it is. A path that fails costs the others nothing.
    """
    # No fit can be checked more closely than the noise of the calculator's forces allows.
    forces = replace(reaction, noise=reaction.noise._replace(energy=0.0))
    rtol = max(rtol, noise_error(forces, 2 * np.pi / reaction.barrier_frequency))
    courses = {key: Course(path, rtol) for key, path in paths.items()}
    if isinstance(reaction.potential, SampledPotential):
        search, known = _grown(reaction, reaction.potential, known, courses, rtol)
    else:
        search = Search(reaction)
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
    nodes = Nodes(reaction, calculator, known, central=True)
    nodes.add(nodes.uncovered(position[None], _SAME_PLACE, hessians=True), hessians=True)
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
    calculator.keep(found.known.nodes, found.known.checks)
    return found


def _grown(
    reaction: Reaction,
    calculator: SampledPotential,
    known: Known,
    courses: dict[Hashable, Course],
    rtol: float,
) -> tuple[Search, Known]:
    """The finished surface, on which a search may go anywhere, and what it has paid for."""
    nodes = Nodes(reaction, calculator, known)
    first_surface = nodes.surface
    for key, (check, obstacle) in known.checks.items():
        if key in courses and obstacle != SPENT:
            courses[key].check, courses[key].obstacle = check, obstacle
    refine(nodes, list(courses.values()), rtol)
    try:
        fitted = nodes.search.reaction
    except (InstantonError, InputError) as failure:
        # The nodes give no surface, so no path stands.
        fitted = replace(reaction, potential=first_surface)
        for course in courses.values():
            course.fail(failure)
    checks = dict(known.checks)
    for key, course in courses.items():
        if course.check and not course.failure:
            checks[key] = course.check, course.obstacle
    return Search(fitted), Known(tuple(nodes.points), checks, nodes.spent)
