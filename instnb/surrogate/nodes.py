"""The nodes of one fit while it is being made, and the surface through them."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from instnb.errors import Failure, InputError, InstantonError
from instnb.potentials.base import Evaluation, ReferencePoint
from instnb.potentials.sampled import SampledPotential
from instnb.reaction import Reaction
from instnb.search.instantons import Search
from instnb.surrogate.checking import Check
from instnb.surrogate.differences import one_sided_hessians
from instnb.surrogate.kernel import distances
from instnb.surrogate.surface import REACH, Surface, landmarks, on_surface
from instnb.units import Array

# In hartree per bohr³: ten times the third derivative of a stiff bond.
_CUSP = 30.0
# In hartree per bohr²: a smaller change than one bond's curvature is no cusp, however sudden.
_BOND = 0.5


class Known(NamedTuple):
    """What has been paid for: `nodes`, the saddle first, and by a path's key its last check.

    Beside a check stands why its error cannot be lowered, if that is so. `spent` is what the
    present question has added to the cost; see `Nodes.spent`.
    """

    nodes: tuple[ReferencePoint, ...]
    checks: Mapping[Hashable, tuple[Check, str]]
    spent: float = 0.0


class Nodes:
    """Only `fit` makes these. Hessians are one-sided where that works, unless `central`."""

    def __init__(
        self,
        reaction: Reaction,
        calculator: SampledPotential,
        known: Known,
        central: bool = False,
    ) -> None:
        self.calculator, self.points, self._reaction = calculator, list(known.nodes), reaction
        central |= calculator.sampler.engine.analytic_hessians or reaction.noise.gradient > 0
        # One-sided differences are used while they have worked about as often as they have failed.
        self._credit = 0 if central else 2
        self._surface = Surface(calculator.frame, known.nodes, reaction.noise.energy)
        self.spent = known.spent
        """The cost of this question's nodes, in Hessians by central differences."""

    @property
    def surface(self) -> Surface:
        """The surface through all nodes so far."""
        if len(self._surface.points) < len(self.points):
            self._surface = Surface(self.calculator.frame, self.points, self._surface.noise)
        return self._surface

    @cached_property
    def search(self) -> Search:
        """The reaction on `surface`."""
        surface = self.surface
        try:
            return Search(on_surface(self._reaction, surface), surface.covers)
        except InputError as error:
            raise InstantonError(
                "no smooth surface through the calculator's results keeps its stationary points"
                f" ({str(error).partition(';')[0]}); use a method that is smooth along this path"
            ) from None

    def add(self, positions: Array, hessians: bool) -> None:
        """Calculate nodes at `positions` (n, D)."""
        if not len(positions):
            return
        found = self._with_hessians(positions) if hessians else self._calculate(positions, False)
        for position, energy, *derivatives in zip(positions, *found, strict=True):
            self.points.append(ReferencePoint(position.copy(), float(energy), *derivatives))
        vars(self).pop("search", None)

    def cover(self, curve: Array, from_hessian: float, from_gradient: float) -> bool:
        """Add nodes until `curve` (n, D) is nowhere further, in q, from them; say if any."""
        before = len(self.points)
        some = curve[landmarks(self._surface.coordinates(curve))]
        self.add(self.uncovered(some, from_hessian, hessians=True), hessians=True)
        self.add(self.uncovered(some, from_gradient, hessians=False), hessians=False)
        return len(self.points) > before

    def uncovered(self, positions: Array, spacing: float, hessians: bool) -> Array:
        """Few of `positions`, such that all come within `spacing` of one of them or of a node."""
        # The last surface's coordinates will do, so this needs no new fit.
        surface, chosen = self._surface, []
        places = surface.coordinates(positions)
        known = np.array([p.position for p in self.points if p.hessian.size or not hessians])
        gaps = distances(places, surface.coordinates(surface.with_images(known))).min(axis=1)
        if gaps.max() <= spacing:
            return positions[:0]
        # A node serves its mirror images too.
        apart = distances(surface.coordinates(surface.with_images(positions)), places)
        apart = apart.reshape(-1, len(places), len(places)).min(axis=0)
        while len(candidates := np.flatnonzero(gaps > spacing)):
            # The fourth power weighs the widest gaps that would be left.
            left = (np.minimum(gaps, apart[candidates]) ** 4).sum(axis=1)
            chosen.append(candidates[np.argmin(left)])
            gaps = np.minimum(gaps, apart[chosen[-1]])
        return positions[chosen]

    def require_smooth(self, curve: Array) -> None:
        """Raise if the calculator's own Hessians next to `curve` (n, D) show a cusp."""
        from scipy.spatial.distance import pdist

        curved, coordinates = [p for p in self.points if p.hessian.size], self._surface.coordinates
        positions = np.array([point.position for point in curved])
        close = distances(coordinates(positions), coordinates(curve)).min(axis=1) < REACH
        apart = pdist(positions[close])
        change = pdist(np.array([point.hessian.ravel() for point in curved])[close])
        for pair in np.flatnonzero(change > np.maximum(_CUSP * apart, _BOND)):
            raise InstantonError(
                f"the calculator's curvature changes by {change[pair]:.1f} hartree/bohr^2 within"
                f" {apart[pair]:.2g} bohr on this path, nearly a cusp, as where two electronic"
                " states cross; use a method that is smooth there",
                kind=Failure.NO_ORBIT,
            )

    def _calculate(self, points: Array, hessians: bool = True) -> Evaluation:
        """What is in the store counts too, so that a run that resumes takes the same steps."""
        # An analytic Hessian is about as dear as a one-sided one.
        each = 0.5 if self.calculator.sampler.engine.analytic_hessians else 1.0
        self.spent += len(points) * (
            each if hessians else 0.5 / len(self._reaction.saddle.curvatures)
        )
        return self.calculator(points, hessians)

    def _with_hessians(self, positions: Array) -> Evaluation:
        if self._credit <= 0:
            return self._calculate(positions)
        freedom = self.calculator.frame.freedom
        cheap = one_sided_hessians(self._calculate, self._surface, positions, freedom)
        noisy = np.array([hessian is None for hessian in cheap])
        self._credit += len(noisy) - 2 * int(noisy.sum())
        central = iter(self._calculate(positions[noisy]).hessians if noisy.any() else ())
        hessians = np.array([next(central) if each is None else each for each in cheap])
        return self.calculator(positions, hessians=False)._replace(hessians=hessians)
