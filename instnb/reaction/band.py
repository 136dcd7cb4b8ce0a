"""Guesses of the saddle between a reactant and a product, by ASE's nudged elastic band."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.mep.neb import NEB, idpp_interpolate
from ase.optimize import BFGS, FIRE
from ase.units import Hartree

from instnb.potentials.sampled import SampledPotential
from instnb.reaction.matching import overlay
from instnb.units import ANGSTROM_PER_BOHR, Array

# Those between the two ends. The band has only to bring one of them near the saddle.
_IMAGES = 5
# In ångström. A band that starts with the symmetry of its ends keeps it, even through a nucleus.
_NUDGE = 0.1
# In eV/Å²: about as stiff as a bend, so that the images spread as fast as they relax.
_SPRING = 1.0
# In ångström: the longest step of an atom.
_STRIDE = 0.1
# Whether the highest image climbs, the force in eV/Å at which a stage ends, and its most steps.
_STAGES = ((False, 1.0, 15), (True, 0.2, 40), (True, 0.05, 40))


class _Band(NEB):
    """A band whose images are calculated together, by the store and the executor of `surface`."""

    surface: SampledPotential

    def points(self) -> Array:
        free = self.surface.frame.free
        return np.array([each.positions[free].ravel() for each in self.images]) / ANGSTROM_PER_BOHR

    def get_forces(self) -> Any:
        energies, gradients, _ = self.surface(self.points(), hessians=False)
        for image, energy, gradient in zip(self.images, energies, gradients, strict=True):
            forces = np.zeros((len(image), 3))
            forces[self.surface.frame.free] = -gradient.reshape(-1, 3) * Hartree / ANGSTROM_PER_BOHR
            image.calc = SinglePointCalculator(image, energy=energy * Hartree, forces=forces)
        return super().get_forces()


def climbing_images(surface: SampledPotential, start: Array, end: Array) -> Iterator[Array]:
    """The highest image of the band between two geometries, each time converged further."""
    band = _Band(_interpolated(surface, start, end), _SPRING, method="improvedtangent")
    band.surface = surface
    for band.climb, force, steps in _STAGES:
        BFGS(band, logfile=None, maxstep=_STRIDE).run(force, steps)
        if band.climb:
            yield band.points()[band.imax]


def _interpolated(surface: SampledPotential, start: Array, end: Array) -> list[Atoms]:
    """Images whose distances between atoms change evenly, which takes no calculation."""
    frame = surface.frame
    if frame.isolated:
        end = start + overlay(end.reshape(-1, 3), start.reshape(-1, 3), 1)[1].ravel()
    points = np.linspace(start, end, _IMAGES + 2) * ANGSTROM_PER_BOHR
    arch = np.sin(np.linspace(0, np.pi, _IMAGES + 2))[1:-1, None]
    points[1:-1] += _NUDGE * arch * np.cos(np.arange(len(start)) ** 2)
    cell, pbc, fixed = surface.atoms.cell, surface.atoms.pbc, FixAtoms(mask=~frame.free)
    images = [
        Atoms(frame.numbers, positions * ANGSTROM_PER_BOHR, cell=cell, pbc=pbc, constraint=fixed)
        for positions in frame.place(points / ANGSTROM_PER_BOHR)
    ]
    rough = NEB(images, method="improvedtangent")
    idpp_interpolate(rough, None, None, 0.01, FIRE, mic=bool(len(frame.cell)))
    return images
