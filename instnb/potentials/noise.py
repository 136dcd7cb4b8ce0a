"""Testing a calculator in a few calls: whether it has a surface at all, and how noisy that is."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from instnb.errors import InputError
from instnb.potentials.frame import Frame
from instnb.theory.rigid import GENERATORS, internal_basis
from instnb.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE, Array

if TYPE_CHECKING:
    from instnb.potentials.sampled import SampledPotential

# In bohr: steps about as long as a Hessian's, and steps that outlast single precision.
_SHORT, _LONG = np.outer([0.008, 0.08], np.arange(-2.0, 3.0))
# In hartree: how closely a smooth surface follows a polynomial along each of those lines.
_SMOOTH_SHORT, _SMOOTH_LONG = 3e-8, 1e-6
# In radians: far enough for a dipole that lay along a field to feel a torque.
_TURN = 0.5
# In hartree per bohr. More noise than this moves a frequency of hydrogen by some 10 cm⁻¹.
_MOST_NOISE = 4e-6
# In hartree per bohr or per radian: more than an ordinary integration grid leaves.
_MOST_MISMATCH, _MOST_NET = 1e-4, 3e-4
# In bohr: the length of a reaction's path, over which a wrong slope adds up.
_PATH = 1.5
# Of many noisy values, the largest is about this many standard deviations.
_LARGEST = 4
_EV_PER_ANGSTROM = EV_PER_HARTREE / ANGSTROM_PER_BOHR


class Noise(NamedTuple):
    """The standard deviations of an energy and of a gradient's component, in atomic units."""

    energy: float = 0.0
    gradient: float = 0.0

    @property
    def energy_gap(self) -> float:
        """The most by which noise alone parts two energies."""
        return 2 * _LARGEST * self.energy

    @property
    def largest_gradient(self) -> float:
        """The most that noise alone leaves of a gradient."""
        return _LARGEST * self.gradient


# Less than this changes a rate by about 0.1 % or less, and counts as none.
_NEGLIGIBLE = Noise(3e-7, 5e-8)


def measure_noise(surface: "SampledPotential") -> Noise:
    """From five calls near the surface's guess, and four more if its energies are in doubt.

    Raises if the forces are too noisy, are not those of the energy, or turn or push the whole.
    """
    point, freedom = surface.frame.position, surface.frame.freedom
    basis = internal_basis(point, np.ones(len(point)), freedom)
    direction = basis @ basis.T @ np.cos(np.arange(len(point)) ** 2)
    direction /= np.linalg.norm(direction)
    # The guess comes first, since a store is checked by its first point.
    surface.raw(point[None])
    _, gradients = surface.raw(point + _SHORT[:, None] * direction)
    # A fourth difference removes what is smooth, and has 70 times the variance of one value.
    force_noise = float(np.sqrt(np.mean(np.diff(gradients, 4, axis=0) ** 2) / 70))
    if force_noise > _MOST_NOISE:
        raise InputError(
            f"the calculator's forces have a noise of {force_noise * _EV_PER_ANGSTROM:.1e} eV/Å"
            f" near the guess, and Hessians need less than {_MOST_NOISE * _EV_PER_ANGSTROM:.0e};"
            " tighten its convergence or raise its precision"
        )
    found = Noise(max(_energy_noise(surface, direction), _anisotropy(surface)), force_noise)
    return Noise(*(each * (each > least) for each, least in zip(found, _NEGLIGIBLE, strict=True)))


def _energy_noise(surface: "SampledPotential", direction: Array) -> float:
    """How far the energies stray from the work that the forces do along `direction`."""

    def along(steps: Array) -> tuple[Array, float]:
        energies, gradients = surface.raw(surface.frame.position + steps[:, None] * direction)
        work = Polynomial.fit(steps, gradients @ direction, len(steps) - 1).integ()(steps)
        return energies, float(np.std(energies - work, ddof=1))

    energies, short = along(_SHORT)
    if short < _SMOOTH_SHORT:
        return short
    further, long = along(_LONG)
    # Rounding to a multiple of q has the standard deviation q/√12.
    scatter = max(short, _resolution(np.append(energies, further)) / np.sqrt(12))
    # Noise is the same on both lines, while a wrong slope shows ten times as much on the longer.
    if long < max(4 * scatter, _SMOOTH_LONG):
        return float(max(scatter, long if long > _SMOOTH_LONG else 0.0))
    if (slope := long / _LONG.std(ddof=1)) > _MOST_MISMATCH:
        raise InputError(
            "the calculator's energies do not belong to its forces: near the guess their slopes"
            f" differ by {slope * _EV_PER_ANGSTROM:.1e} eV/Å; the forces must be the derivative of"
            " its free_energy or, if it has none, of its energy"
        )
    return float(slope * _PATH)


def _resolution(energies: Array) -> float:
    """The step of which all differences are multiples, as in single precision, or else 0."""
    gaps = np.diff(np.unique(energies))
    if not len(gaps):
        raise InputError("the calculator's energy stays the same where its forces do work")
    steps = gaps.min() / np.arange(1, 100)
    multiples = gaps / steps[:, None]
    whole = np.abs(multiples - multiples.round()).max(axis=1) < 1e-3
    return float(steps[whole].max(initial=0.0))


def _anisotropy(surface: "SampledPotential") -> float:
    """The change in energy on turning the guess, where that should cost nothing."""
    from scipy.linalg import expm

    frame, points = surface.frame, [surface.frame.position]
    # In a box, turning could bring a molecule close to a wall or to its own image.
    if frame.isolated and not surface.atoms.cell.any():
        axis, centre = np.array([2, 3, 6]) / 7, frame.positions.mean(axis=0)
        turn = expm(_TURN * np.tensordot(axis, GENERATORS, 1))
        points.append(((frame.positions - centre) @ turn + centre).ravel())
    energies, gradients = surface.raw(np.array(points))
    for point, gradient in zip(points, gradients, strict=True):
        _refuse_net_force(frame, point, gradient)
    return float(np.ptp(energies))


def _refuse_net_force(frame: Frame, point: Array, gradient: Array) -> None:
    """The surfaces here are made invariant, which would hide a field without a word."""
    atoms, forces, freedom = point.reshape(-1, 3), -gradient.reshape(-1, 3), frame.freedom
    arms = atoms - (atoms.mean(axis=0) if freedom.pivot is None else freedom.pivot)
    torque = np.reshape(freedom.axes, (-1, 3)) @ np.cross(arms, forces).sum(axis=0)
    # A grid's errors add up over the atoms like random numbers; the limit is that for four.
    allowed = _MOST_NET * max(1.0, np.sqrt(len(atoms) / 4))
    push, twist = np.linalg.norm(forces.sum(axis=0)[: freedom.shifts]), np.linalg.norm(torque)
    if max(push, twist) > allowed:
        raise InputError(
            f"the calculator's forces on the guess add up to a net force of"
            f" {push * _EV_PER_ANGSTROM:.1e} eV/Å and a torque of {twist * EV_PER_HARTREE:.1e} eV,"
            " so the rate would depend on how the input is placed; it needs a calculator whose"
            " energy does not, with no external field and no coarse grid"
        )
