"""Guesses of the saddle between a reactant and a product, by ASE's nudged elastic band."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.mep.neb import NEB, idpp_interpolate
from ase.optimize import BFGS, FIRE
from ase.units import Hartree

from instnb.errors import EvaluationError
from instnb.potentials.sampled import SampledPotential
from instnb.reaction.matching import overlay
from instnb.units import ANGSTROM_PER_BOHR, Array

# Those between the two ends. The band has only to bring one of them near the saddle.
_IMAGES = 5
# In ångström. A band that starts with the symmetry of its ends keeps it, even through a nucleus.
# So each of these bends it aside in another direction, and the lowest band is taken.
_NUDGES = (0.1, 0.3, 0.5)
# In eV/Å²: about as stiff as a bend, so that the images spread as fast as they relax.
_SPRING = 1.0
# In ångström: the longest step of an atom.
_STRIDE = 0.1
# The band's forces belong to no energy, and mislead BFGS unless it starts anew after so many steps.
_RESTART = 8
# Forces that grow by this factor in those steps show that the steps were too long.
_WORSE = 1.5
# Whether the highest image climbs, the force in eV/Å at which a stage ends, and its most steps.
_STAGES = ((False, 1.0, 24), (True, 0.2, 40), (True, 0.05, 40))


class _Band(NEB):
    """A band whose images are calculated together, by the store and the executor of `surface`."""

    surface: SampledPotential

    def points(self) -> Array:
        free = self.surface.frame.free
        return np.array([each.positions[free].ravel() for each in self.images]) / ANGSTROM_PER_BOHR

    def height(self) -> float:
        """The sum of the energies; infinite if the calculator fails on so poor a start."""
        try:
            return float(self.surface(self.points(), hessians=False).energies.sum())
        except EvaluationError:
            return np.inf

    def align(self) -> None:
        """Turn each image of a free molecule onto the one before; a turn is no part of a path."""
        for before, image in pairwise(self.images) if self.surface.frame.isolated else ():
            image.positions = before.positions + overlay(image.positions, before.positions, 1)[1]

    def relax(self, force: float, steps: int) -> None:
        """Take steps until no force exceeds `force`. Those that raise the forces are taken back."""
        stride = _STRIDE
        for _ in range(steps // _RESTART):
            self.align()
            before, positions = np.linalg.norm(self.get_forces()), self.get_positions()
            if BFGS(self, logfile=None, maxstep=stride).run(force, _RESTART):
                return
            if np.linalg.norm(self.get_forces()) > _WORSE * before:
                self.set_positions(positions)
                stride /= 2

    def get_forces(self) -> Any:
        energies, gradients, _ = self.surface(self.points(), hessians=False)
        for image, energy, gradient in zip(self.images, energies, gradients, strict=True):
            forces = np.zeros((len(image), 3))
            forces[self.surface.frame.free] = -gradient.reshape(-1, 3) * Hartree / ANGSTROM_PER_BOHR
            image.calc = SinglePointCalculator(image, energy=energy * Hartree, forces=forces)
        return super().get_forces()


def climbing_images(surface: SampledPotential, start: Array, end: Array) -> Iterator[Array]:
    """The highest image of the band between two geometries, each time converged further."""
    bands = [
        _Band(_interpolated(surface, start, end, nudge), _SPRING, method="improvedtangent")
        for nudge in _NUDGES
    ]
    for band in bands:
        band.surface = surface
    band = min(bands, key=_Band.height)
    for band.climb, force, steps in _STAGES:
        band.relax(force, steps)
        if band.climb:
            points = band.points()[1:-1]
            yield points[surface(points, hessians=False).energies.argmax()]


def _interpolated(surface: SampledPotential, start: Array, end: Array, nudge: float) -> list[Atoms]:
    """Images whose distances between atoms change evenly, which takes no calculation."""
    frame = surface.frame
    if frame.isolated:
        end = start + overlay(end.reshape(-1, 3), start.reshape(-1, 3), 1)[1].ravel()
    points = np.linspace(start, end, _IMAGES + 2) * ANGSTROM_PER_BOHR
    arch = np.sin(np.linspace(0, np.pi, _IMAGES + 2))[1:-1, None]
    points[1:-1] += nudge * arch * np.cos(np.arange(len(start)) ** 2 / nudge)
    cell, pbc, fixed = surface.atoms.cell, surface.atoms.pbc, FixAtoms(mask=~frame.free)
    images = [
        Atoms(frame.numbers, positions * ANGSTROM_PER_BOHR, cell=cell, pbc=pbc, constraint=fixed)
        for positions in frame.place(points / ANGSTROM_PER_BOHR)
    ]
    rough = NEB(images, method="improvedtangent")
    idpp_interpolate(rough, None, None, 0.01, FIRE, mic=bool(len(frame.cell)))
    return images
