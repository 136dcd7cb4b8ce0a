"""Instantons at a given temperature or energy, from nothing but the reaction."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from instnb import limits
from instnb.connection import slides_to
from instnb.errors import InputError, InstantonError
from instnb.family import Family, crossover_beta, resample, retime
from instnb.instanton import Instanton
from instnb.newton import Evaluator, Linearised, converge, extent
from instnb.potentials.base import Potential
from instnb.reaction import Reaction
from instnb.units import Array

# Of a finished orbit, as a fraction of its length. A fit has more rounding noise than a formula.
_TOLERANCE, _FIT_TOLERANCE = 1e-11, 1e-9
# Orbits are followed to an energy no further than this many times the crossover's β.
_DEEPEST = 300


def evaluator(reaction: Reaction, potential: Potential) -> Evaluator:
    """The function that turns a mass-weighted half ring into an `Instanton` on `potential`."""
    root = np.sqrt(reaction.masses)

    def evaluate(path: Array, beta: float) -> Instanton:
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
        )

    return evaluate


class Search:
    """Finds the instantons of one reaction on a surface that is cheap to evaluate.

    Every answer starts from the same family of coarse orbits, so it does not depend on
    what was asked before.
    """

    def __init__(self, reaction: Reaction) -> None:
        if reaction.potential is None:
            raise InputError(
                "this reaction has no potential to search on; use rates_from_instantons"
            )
        self.reaction, self._potential = reaction, reaction.potential
        self._tolerance = _FIT_TOLERANCE if reaction.saddle.molecule else _TOLERANCE
        self._evaluate = evaluator(reaction, reaction.potential)
        mode = reaction.saddle.modes[:, 0]
        self._outward = mode * np.sign(mode @ (reaction.outward * np.sqrt(reaction.masses)))
        self.family = Family(self._evaluate, reaction.saddle, self._outward)

    def at_beta(
        self, beta: float, images: int, start: Instanton | None = None, verify: bool = True
    ) -> Instanton:
        """The verified instanton at `beta`. `start` is the same orbit with other images."""
        saddle = self.reaction.saddle
        if beta <= crossover_beta(saddle):
            raise InstantonError(
                "no instanton at or above the crossover temperature; use the uniform method"
            )
        self._require_memory(images)
        if start is not None and beta > 1.1 * crossover_beta(saddle):
            path = start.path
        else:
            # Measured from its own crossover, a ring's size hardly depends on its images.
            lag = crossover_beta(saddle, 32) - crossover_beta(saddle, images)
            path, _ = self._guess(lambda ring: ring.beta, beta + lag)
        ring = converge(self._evaluate, resample(path, images // 2), beta, self._tolerance)
        return self.verified(ring, check_basin=start is None) if verify else ring

    def at_energy(self, energy: float, images: int | None = None) -> Instanton:
        """The verified instanton whose turning point has that energy."""
        if energy >= self.reaction.barrier:
            raise InstantonError("no instanton at or above the barrier's top; use a lower energy")
        if self.reaction.reactants and energy <= 0:
            raise InstantonError("no instanton at or below the reactant; use a positive energy")
        path, beta = self._guess(lambda ring: -ring.energy, -energy, _DEEPEST)
        images = images or 16 * len(path)
        self._require_memory(images)
        ring = converge(
            self._evaluate,
            resample(path, images // 2),
            beta,
            self._tolerance,
            partial(_turning_energy, energy),
        )
        return self.verified(ring)

    def coarse_images_at(self, energy: float) -> int:
        """How many images the coarse orbit of that energy has."""
        return 2 * len(self._guess(lambda ring: -ring.energy, -energy, _DEEPEST)[0])

    def verified(self, ring: Instanton, check_basin: bool = True) -> Instanton:
        """`ring`, if it is an instanton of this reaction."""
        ring.verify()
        links = np.diff(ring.path, axis=0)
        sizes = np.linalg.norm(links, axis=1)
        moving = links[sizes > 1e-3 * sizes.max()]
        if (np.einsum("ni,ni->n", moving[1:], moving[:-1]) < 0).any():
            raise InstantonError("the orbit doubles back on itself; use more images")
        reactant, saddle = self.reaction.reactant, self.reaction.saddle
        if ring.energies.max() < self.reaction.barrier - 0.5 * abs(
            self.reaction.barrier - ring.energy
        ):
            raise InstantonError("the images step over the barrier; use more images")
        # Next to the saddle the way down is that which the reaction has checked already.
        if (
            check_basin
            and reactant
            and not saddle.molecule
            and ring.energy < 0.9 * self.reaction.barrier
        ):
            ends = ring.positions[[0, -1]]
            if not any(slides_to(self._potential, end, reactant, saddle) for end in ends):
                raise InstantonError(
                    "the orbit does not lead out of the given reactant but out of another well;"
                    " give that well as the reactant, or use a higher temperature"
                )
        return ring

    def _require_memory(self, images: int) -> None:
        try:
            limits.check_images(images, len(self.reaction.masses))
        except InputError as error:
            raise InstantonError(str(error)) from None

    def _guess(
        self, measure: Callable[[Instanton], float], target: float, deepest: float = np.inf
    ) -> tuple[Array, float]:
        """Path and β between the two members of the family whose `measure` brackets `target`."""
        saddle = self.reaction.saddle
        before = None
        for after in self.family:
            if before is None:
                before = replace(
                    after,
                    beta=crossover_beta(saddle, after.images),
                    path=np.broadcast_to(saddle.weighted_position, after.path.shape),
                    energies=np.full(len(after.path), self.reaction.barrier),
                )
            if measure(after) >= target:
                break
            if after.beta > deepest * crossover_beta(saddle):
                raise InstantonError("no orbit reaches that low; use a higher energy")
            self._require_memory(2 * after.images)
            before = after
        fraction = (target - measure(before)) / (measure(after) - measure(before))
        beta = before.beta + fraction * (after.beta - before.beta)
        if before.beta > 1.5 * crossover_beta(saddle) and after.beta > 1.15 * before.beta:
            return retime(before, beta, len(after.path)), beta
        # Near the top, β and E are linear in the square of the orbit's size.
        small, large = extent(before.path), extent(after.path)
        if large > 1.01 * small:
            size = np.sqrt(small**2 + max(fraction, 1e-12) * (large**2 - small**2))
            fraction = (size - small) / (large - small)
        start = resample(before.path, len(after.path))
        return start + fraction * (after.path - start), beta


def _turning_energy(energy: float, ring: Instanton) -> Linearised:
    by_path = np.zeros_like(ring.path)
    by_path[ring.turning_point] = ring.gradients[ring.turning_point]
    return Linearised(ring.energy - energy, by_path, 0.0)
