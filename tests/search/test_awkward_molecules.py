"""Molecules whose orbits gain a symmetry, run over a sharp feature, or jump to another shape."""

import numpy as np
import pytest
from ase.io import read
from systems import DATA, xtb

import instnb
from instnb.surrogate.solver import Solver
from instnb.units import to_beta


def reaction_of(name):
    atoms = [read(DATA / name / f"{part}.xyz") for part in ("reactant", "saddle")]
    return instnb.Reaction.from_ase(*atoms, xtb(), symmetry_factor="auto", progress=False)


def test_two_chiral_saddles_share_one_planar_orbit():
    fitted = Solver(reaction_of("aminomethylene"), [to_beta(382)], 0.01).reaction
    orbit = instnb.find_instanton(fitted, 382, 24)
    rates = instnb.rates_from_instantons(fitted, [orbit], "determinant")
    assert (fitted.symmetry_factor, orbit.copies) == (2, 0.5)
    # From dense eigenvector following on xTB itself, which finds one planar orbit.
    assert orbit.action == pytest.approx(53.1411, abs=1e-3)
    assert rates.log_rate.item() == pytest.approx(-15.6393, abs=0.01)


def test_an_orbit_is_found_beyond_an_avoided_crossing():
    reaction = reaction_of("oxazirine")
    rates = instnb.thermal_rates(reaction, [147, 73], methods="determinant")
    # With xTB's own Hessian at each of 192 and 384 images. Fewer step over the crossing.
    misses = np.log(rates.rate.values.ravel() / [1.288e-18, 6.71e-20])
    assert (np.abs(misses) < 2 * rates.error.values.ravel()).all() and rates.error.max() < 0.011
    assert reaction.calculator_calls <= 55 * 12


def test_an_instanton_that_the_family_meets_only_when_colder_is_added():
    solver = Solver(reaction_of("diazene"), [to_beta(300)], 0.05)
    orbits = solver.orbits(to_beta(300))
    atoms = [ring.positions.reshape(-1, 4, 3) for ring in orbits.rings]
    twisted, planar = (np.abs(np.linalg.det(each[:, 1:] - each[:, :1])).max() for each in atoms)
    assert twisted > 1 and planar < 1e-3
    # The twisted orbit has lost the saddle's mirror plane, and gained a twofold axis.
    assert [ring.copies for ring in orbits.rings] == [1, 1]
    assert orbits.trace(solver.fit.search).shares[0] == pytest.approx(8 / 9, abs=0.03)
    assert "distinct instantons" in " ".join(orbits.cautions())
    # Still warmer, the family itself has only the planar orbit, which is a quarter of the rate.
    assert len(solver.orbits(to_beta(315)).rings) == 2


def test_a_mode_that_is_soft_all_along_the_orbit_is_warned_of():
    # At 285 K the orbit has just left its mirror plane, along a mode of 80 cm⁻¹ at the saddle.
    rates = instnb.thermal_rates(reaction_of("thiourea"), 285, rtol=0.1, methods="determinant")
    assert "too high" in rates.attrs.get("notes", "") + rates.status.item()
