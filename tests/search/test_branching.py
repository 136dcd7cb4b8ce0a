"""Orbits that break a symmetry, against exact rates and on a real radical."""

import numpy as np
import pytest
import sympy as sp
from ase.io import read
from formulas import plane_reaction, x, y
from systems import DATA, column, xtb

import instnb
from instnb import exact
from instnb.cli.report import report
from instnb.potentials.base import Evaluation
from instnb.reaction.thermochemistry import log_tst_flux
from instnb.search.instantons import evaluator
from instnb.search.newton import converge
from instnb.theory.prefactors import determinant_flux
from instnb.units import to_beta


def forked_valley(tilt=0.0, rejoins=False):
    """An Eckart barrier whose valley splits in two on one flank, for good or for a stretch."""
    height, width, quartic = 18 / np.pi, np.sqrt(36 / np.pi), 0.3 if rejoins else 0.02

    def potential(points, hessians=True):
        x, y = points.T
        t, u = np.tanh(x / width), np.tanh(x + 2.5)
        bump = 1 - t**2
        dip, slope, bend = 0.65 * np.array([1 - u, u**2 - 1, 2 * u * (1 - u**2)])
        if rejoins:
            dip, slope, bend = 1.8 * (1 - u**2) * np.array([1 + 0 * u, -2 * u, 6 * u**2 - 2])
        by_xx = height * bump * (4 - 6 * bump) / width**2 - bend * y**2 / 2
        return Evaluation(
            height * bump + (1 - dip) * y**2 / 2 + quartic * y**4 / 4 + tilt * y,
            np.column_stack(
                [
                    -2 * height * bump * t / width - slope * y**2 / 2,
                    (1 - dip) * y + quartic * y**3 + tilt,
                ]
            ),
            np.array([[by_xx, -slope * y], [-slope * y, 1 - dip + 3 * quartic * y**2]]).T,
        )

    return instnb.Reaction.from_potential(potential, masses=[1, 1], reactant=None, saddle=[0, 0])


def test_both_sides_of_a_branching_against_the_exact_rate():
    reaction = forked_valley()
    kelvin = reaction.crossover_temperature / np.array([1.3, 1.85, 2.05, 3])
    rates = instnb.thermal_rates(reaction, kelvin, methods=["determinant", "uniform"])
    truth = exact.thermal_flux(reaction.potential, [1, 1], kelvin, [(-22, 22), (-8, 8)], 1e-2)
    tst = [log_tst_flux(reaction, to_beta(each)) for each in kelvin]
    found = column(rates, "log_tunnelling_factor", "determinant")
    warm, close, at, cold = np.exp(found + tst - truth.log_flux.values)
    assert warm == pytest.approx(1, abs=0.2)
    # Without its mirror image the cold orbit would give less than half.
    assert cold == pytest.approx(1, abs=0.2)
    assert 1.3 < close < 2 and "twice too high" in rates.notes
    assert "twice too high" in " ".join(report(rates).split())
    integral = column(rates, "log_tunnelling_factor", "uniform")
    # The integral has a rate at the branching too, which is as high as its note says.
    np.testing.assert_allclose(np.exp(integral + tst - truth.log_flux), [1, 2, 2, 1], rtol=0.15)
    assert np.isnan(at) and "changes its symmetry" in column(rates, "status", "determinant")[2]


def test_the_flag_does_not_depend_on_the_other_temperatures():
    reaction = forked_valley()
    alone = instnb.thermal_rates(
        reaction, reaction.crossover_temperature / 2.02, 64, methods="determinant"
    )
    assert "changes its symmetry" in alone.status.item()


def test_a_saved_orbit_still_counts_its_mirror_image(tmp_path):
    reaction = forked_valley()
    kelvin = reaction.crossover_temperature / 3
    instnb.save_instanton(instnb.find_instanton(reaction, kelvin, 64), tmp_path / "orbit.nc")
    orbit = instnb.load_instanton(tmp_path / "orbit.nc")
    assert orbit.copies == 2 and np.abs(orbit.path[:, 1]).max() > 1
    np.testing.assert_allclose(
        instnb.rates_from_instantons(reaction, [orbit], "determinant").tunnelling_factor,
        instnb.thermal_rates(reaction, kelvin, 64, methods="determinant").tunnelling_factor,
    )


def test_a_symmetry_that_returns_is_no_longer_counted():
    reaction = forked_valley(rejoins=True)
    for ratio, copies in [(1.1, 1), (1.4, 2), (2, 1)]:
        orbit = instnb.find_instanton(reaction, reaction.crossover_temperature / ratio, 64)
        assert orbit.copies == copies == 1 + (np.abs(orbit.path[:, 1]).max() > 1e-6)


def test_methoxy_leaves_its_mirror_plane_and_a_slight_label_keeps_both_orbits():
    atoms = [read(DATA / "methoxy" / f"{name}.xyz") for name in ("reactant", "saddle")]
    reaction = instnb.Reaction.from_ase(*atoms, xtb(), progress=False)
    solver = instnb.surrogate.solver.Solver(reaction, [to_beta(120)], 0.3)
    assert solver.at_beta(to_beta(300), 64).copies == 1
    assert solver.at_beta(to_beta(120), 128).copies == 2
    pair = [n for n in range(5) if solver.fit.search.symmetries[0].order[n] != n]
    labelled = solver.reaction.with_isotopes({pair[0]: 1.02})
    assert instnb.find_instanton(labelled, 120, 128).copies == pytest.approx(2, abs=0.2)
    notes = instnb.thermal_rates(labelled, [180, 120], 128, methods="determinant").notes
    assert "too high" in notes and "second orbit" not in notes


@pytest.mark.parametrize("tilt", [1e-4, -0.02, 0.02, 0.1])
def test_the_second_orbit_of_an_almost_symmetric_valley_is_added(tilt):
    reaction = forked_valley(tilt)
    kelvin = reaction.crossover_temperature / 4
    orbit = instnb.find_instanton(reaction, kelvin, 64)
    other = converge(
        evaluator(reaction, reaction.potential), orbit.path * [1, -1], orbit.beta, 1e-9
    )
    share = np.exp(determinant_flux(other) - determinant_flux(orbit)) * orbit.copies
    assert other.action > orbit.action and orbit.copies == pytest.approx(1 + share, rel=1e-6)
    assert "distinct instantons" in instnb.thermal_rates(reaction, kelvin, 64).notes
    warm = instnb.thermal_rates(reaction, reaction.crossover_temperature / 1.2, 64)
    assert "notes" not in warm.attrs


@pytest.mark.parametrize("tilt", [0.12, -0.12])
def test_a_second_orbit_on_the_stiffer_side_is_added(tilt):
    across = (1 - 1.2 * (1 - sp.tanh(x + 3))) * y**2 + y**4 / 8 + tilt * y * sp.tanh(x / 3) ** 2
    reaction = plane_reaction(18 / np.pi / sp.cosh(x * np.pi**0.5 / 6) ** 2 + across, None, [0, 0])
    orbit = instnb.find_instanton(reaction, reaction.crossover_temperature / 2, 128)
    other = converge(
        evaluator(reaction, reaction.potential), orbit.path * [1, -1], orbit.beta, 1e-9
    )
    share = np.exp(determinant_flux(other) - determinant_flux(orbit)) * orbit.copies
    assert share > 0.5 and orbit.copies == pytest.approx(1 + share, rel=1e-6)


@pytest.mark.parametrize("ratio, least, most", [(1.95, 1.5, 3), (2.05, 4, 5)])
def test_the_rate_next_to_a_near_miss_is_too_high_and_says_so(ratio, least, most):
    reaction = forked_valley(1e-3)
    kelvin = reaction.crossover_temperature / ratio
    rates = instnb.thermal_rates(reaction, kelvin, methods="determinant")
    truth = exact.thermal_flux(reaction.potential, [1, 1], kelvin, [(-22, 22), (-8, 8)], 1e-2)
    flux = rates.log_tunnelling_factor.item() + log_tst_flux(reaction, to_beta(kelvin))
    assert least < np.exp(flux - truth.log_flux.item()) < most
    assert "twice too high" in rates.notes


@pytest.mark.parametrize("tilt", [1e-3, -1e-3, 0.02])
@pytest.mark.parametrize("edge", [-4.5, -5.0])
def test_an_orbit_that_is_lost_is_missed_at_every_colder_temperature(tilt, edge):
    whole = forked_valley(tilt)

    def with_a_hole(points, hessians=True):
        found, (x, y) = whole.potential(points), points.T
        return found._replace(energies=np.where((x < edge) & (y > 1), np.nan, found.energies))

    holed = instnb.Reaction.from_potential(with_a_hole, masses=[1, 1], reactant=None, saddle=[0, 0])
    for kelvin in whole.crossover_temperature / np.array([8, 12]):
        true, found = (
            instnb.thermal_rates(each, kelvin, 200, methods="determinant")
            for each in (whole, holed)
        )
        assert 0.2 < (found.tunnelling_factor / true.tunnelling_factor).item() < 0.8
        assert "too low" in found.notes
