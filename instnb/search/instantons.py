"""A cheap surface as a search sees it, and what makes a ring on it an instanton."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from instnb import limits
from instnb.errors import Failure, InputError, InstantonError
from instnb.potentials.base import Potential
from instnb.reaction import Reaction
from instnb.reaction.connection import slides_to
from instnb.reaction.symmetry import Operation, operations, surface_symmetries
from instnb.search.newton import Evaluator
from instnb.theory.instanton import Instanton
from instnb.units import Array


def evaluator(reaction: Reaction, potential: Potential) -> Evaluator:
    """The function that turns a mass-weighted half ring into an `Instanton` on `potential`."""
    root = np.sqrt(reaction.masses)

    def evaluate(path: Array, beta: float) -> Instanton:
        require_memory(2 * len(path), len(root))
        energies, gradients, hessians = potential(path / root)
        if not all(np.isfinite(part).all() for part in (energies, gradients, hessians)):
            raise InstantonError("the potential is NaN or infinite on the path; correct it there")
        return Instanton(
            beta,
            path,
            energies - reaction.reactant_energy,
            gradients / root,
            hessians / np.outer(root, root),
            reaction.masses,
            reaction.saddle.molecule,
            reaction.saddle.freedom,
        )

    return evaluate


def require_memory(images: int, size: int) -> None:
    """A ring that is too large costs only its own result, unlike one that the user asks for."""
    try:
        limits.check_images(images, size)
    except InputError as error:
        raise InstantonError(str(error)) from None


@dataclass(frozen=True, eq=False)
class Search:
    """A `reaction` whose potential is cheap.

    While a surface is being fitted, `covers` says whether it has data along positions (n, D).
    A long search stops where it has none, so that the fit can add some.
    """

    reaction: Reaction
    covers: Callable[[Array], bool] = lambda positions: True

    def __post_init__(self) -> None:
        if self.reaction.potential is None:
            raise InputError(
                "this reaction has no potential to search on; use rates_from_instantons"
            )

    @property
    def potential(self) -> Potential:
        assert self.reaction.potential is not None
        return self.reaction.potential

    @cached_property
    def evaluate(self) -> Evaluator:
        return evaluator(self.reaction, self.potential)

    @cached_property
    def symmetries(self) -> list[Operation]:
        """Those of the saddle, whatever its isotopes, but for the identity."""
        frame = self.reaction.frame
        return surface_symmetries(frame, self.reaction.saddle.position) if frame else []

    @cached_property
    def saddle_order(self) -> int:
        """How many operations leave the saddle as it is, with its isotopes."""
        frame, saddle = self.reaction.frame, self.reaction.saddle
        assert frame
        return len(operations(saddle.position, saddle.masses, frame.numbers, saddle.hessian))

    @property
    def tolerance(self) -> float:
        """Of a finished orbit, over its length. Rounding is coarser in a fit than in a formula."""
        return 1e-8 if self.reaction.saddle.molecule else 1e-11

    def require_reactant(self, ring: Instanton) -> None:
        """Raise if the way down from a model's orbit ends in another well than the reactant."""
        reactant, saddle = self.reaction.reactant, self.reaction.saddle
        if saddle.molecule or not reactant:
            return
        if not slides_to(self.potential, ring.positions[0], reactant, saddle):
            raise InstantonError(
                "the orbit does not lead out of the given reactant but out of another well;"
                " give that well as the reactant, or use a higher temperature"
            )


def require_over_the_top(ring: Instanton, barrier: float) -> None:
    """Raise unless an image lies on the upper half of a barrier of that height."""
    if ring.energies.max() < (barrier + ring.energy) / 2:
        raise InstantonError(
            "the images step over the barrier; use more images", kind=Failure.TOO_FEW_IMAGES
        )
