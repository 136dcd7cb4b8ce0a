"""A constant added to the energy changes nothing, also where it puts a minimum at zero."""

import numpy as np
import pytest
from ase.units import Hartree
from formulas import potential_of, x, y
from hypothesis import example, given, settings
from hypothesis import strategies as st
from systems import Leps, hydrogen_exchange

import instnb

OFFSETS = st.floats(-3000, 3000)
VALLEY = potential_of((x**2 / 25 - 1) ** 2 + (y - x**2 / 25 + 1) ** 2, x, y)


def valley(offset, guess):
    """Like a fitted surface, it has the rounding of large terms that cancel in its wells."""

    def potential(points, hessians=True):
        exact = VALLEY(points)
        rounding = 3e-10 * np.cos(1e9 * points.sum(axis=1))
        return exact._replace(energies=exact.energies + rounding + offset)

    return instnb.Reaction.from_potential(
        potential, masses=[1, 1], reactant=np.add([-5, 0], guess), saddle=np.add([0, -1], guess)
    )


@settings(max_examples=60)
@given(OFFSETS, st.tuples(st.floats(-0.3, 0.3), st.floats(-0.3, 0.3)))
def test_a_formula_keeps_its_stationary_points(offset, guess):
    for reaction in (valley(0, guess), valley(offset, guess)):
        np.testing.assert_allclose(reaction.reactant.position, [-5, 0], atol=1e-8)
        np.testing.assert_allclose(reaction.saddle.position, [0, -1], atol=1e-8)


@settings(max_examples=3)
@given(OFFSETS)
def test_a_formula_keeps_its_splitting(offset):
    one, other = (instnb.tunnelling_splitting(valley(each, 0.1), 60) for each in (0, offset))
    assert other.splitting.item() == pytest.approx(one.splitting.item(), rel=1e-4)


class Shifted(Leps):
    default_parameters = {"well": 0.0, "per_atom": 0.0}

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        self.results["energy"] += len(atoms) * self.parameters.per_atom * Hartree


@settings(max_examples=3)
@given(OFFSETS)
@example(0.1745 / 2)  # H₂ at zero
def test_a_calculator_keeps_its_reaction_and_its_calls(per_atom):
    one, other = hydrogen_exchange(), hydrogen_exchange(Shifted(per_atom=per_atom))
    assert other.calculator_calls == one.calculator_calls
    assert other.barrier == pytest.approx(one.barrier, abs=1e-10)
    for ours, theirs in zip(
        (other.saddle, *other.reactants), (one.saddle, *one.reactants), strict=True
    ):
        np.testing.assert_allclose(ours.position, theirs.position, atol=1e-10)
