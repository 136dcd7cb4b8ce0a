"""A kink is counted by its own symmetry, which may be lower or higher than the saddle's.

A light atom hops over a triangle that is too heavy to move. So the molecule must have the splitting
of the same potential in three plain coordinates, where the paths are counted by hand.
"""

import numpy as np
import pytest
import sympy as sp
from ase import Atoms
from ase.calculators.calculator import Calculator
from formulas import potential_of, x, y, z

import instnb
from instnb.rates.double_well import DoubleWell
from instnb.units import ANGSTROM_PER_BOHR, ELECTRON_MASSES_PER_DALTON, EV_PER_HARTREE

TRIANGLE = np.array([[-2.5, 0, 0], [2.5, 0, 0], [0, -3, 0]])
BUMP = 1 - x**2


class Hop(Calculator):
    """`energy` of the last atom in the triangle's own axes, with derivatives by a complex step."""

    implemented_properties = ("energy", "forces")

    def __init__(self, energy):
        super().__init__()
        self._energy = sp.lambdify((x, y, z), energy)

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        points = atoms.positions / ANGSTROM_PER_BOHR + 1e-20j * np.eye(12).reshape(12, 4, 3)
        left, right, apex, light = points.transpose(1, 2, 0)
        middle = (left + right) / 2
        along, up = right - left, middle - apex
        sides = [(side**2).sum(axis=0) ** 0.5 for side in (along, left - apex, right - apex)]
        axes = along / sides[0], up / (up**2).sum(axis=0) ** 0.5
        values = self._energy(
            *((axis * (light - middle)).sum(axis=0) for axis in (*axes, np.cross(*axes, axis=0)))
        )
        values += sum(
            (s - rest) ** 2 for s, rest in zip(sides, [5, *[15.25**0.5] * 2], strict=True)
        )
        self.results = {
            "energy": values[0].real * EV_PER_HARTREE,
            "forces": -1e20 * values.imag.reshape(4, 3) * EV_PER_HARTREE / ANGSTROM_PER_BOHR,
        }


def molecule(energy, well, saddle):
    pair = [Atoms("O2CH", np.vstack([TRIANGLE, p]) * ANGSTROM_PER_BOHR) for p in (well, saddle)]
    for atoms in pair:
        atoms.set_masses([200, 200, 200, 1])
    return instnb.Reaction.from_ase(*pair, Hop(energy), symmetry_factor="auto", progress=False)


def one_path(energy, saddle):
    """2h of the one kink that a guess above the plane leads to, for the light atom alone."""
    model = instnb.Reaction.from_potential(
        potential_of(energy, x, y, z),
        masses=[ELECTRON_MASSES_PER_DALTON] * 3,
        reactant=[-1, 1, 0],
        saddle=saddle,
    )
    wells = DoubleWell(model)
    wells._route = wells._route + np.outer(1 - wells._route[:, 0] ** 2, [0, 0, 0.3])
    wells.settle(0.01)
    return np.exp(wells.log_splitting(wells.with_images(600)))


def valley(out_of_plane):
    return 0.03 * BUMP**2 + 0.05 * (y - 1) ** 2 + out_of_plane * z**2 + 0.2 * z**4


def unstable_slopes(depth):
    """Out of the plane it is stable in the wells and at the saddle, but not between."""
    return valley(0.04 * x**4 - depth * BUMP**2 + (depth + 0.01) * sp.exp(-30 * x**2))


@pytest.mark.parametrize(
    ("energy", "saddle", "saddles", "paths"),
    [
        (unstable_slopes(0.13), [0, 1, 0], 1, 2),
        (valley(0.04 - 0.05 * sp.exp(-12 * x**2)), [0, 1, 0.16], 2, 1),
    ],
)
def test_a_mirror_plane_that_is_lost_or_gained(energy, saddle, saddles, paths):
    reaction = molecule(energy, [-1, 1, 0], saddle)
    result = instnb.tunnelling_splitting(reaction, rtol=0.05)
    assert reaction.symmetry_factor == saddles
    assert result.splitting.item() == pytest.approx(paths * one_path(energy, saddle), rel=0.05)


def test_mirror_images_that_have_only_just_parted_are_refused():
    reaction = molecule(unstable_slopes(0.08), [-1, 1, 0], [0, 1, 0])
    assert "parts it from its images" in instnb.tunnelling_splitting(reaction).status.item()
