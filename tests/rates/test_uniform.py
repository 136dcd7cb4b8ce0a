"""The integral over orbits: its values, its passage into the instanton, and its notes."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from formulas import ECKART_HEIGHT, ECKART_WIDTH, plane_reaction, x, y
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from systems import column, cubic_well, hydrogen_exchange
from test_corrected import curved_barrier

import instnb
from instnb.potentials.base import Evaluation
from instnb.rates import coverage, methods
from instnb.rates.dataset import Factor
from instnb.theory.orbit_integral import OrbitTable
from instnb.units import to_beta

RATIOS = np.array([0.25, 0.5, 0.9, 1.1, 1.35, 1.5, 2, 3])
# ln Γ of the integral from a separate implementation, which is good to 0.01 or 0.02.
CURVED = {
    2: [0.032, 0.222, 0.838, 1.331, 2.194, 2.878, 6.180, 15.683],
    3: [-0.034, 0.057, 0.369, 0.620, 1.068, 1.448, 3.838, 12.990],
}


@pytest.mark.parametrize("swerve", CURVED)
def test_curved_barriers_have_the_reference_values(swerve):
    barrier = curved_barrier(swerve)
    rates = instnb.thermal_rates(barrier, barrier.crossover_temperature / RATIOS, methods="uniform")
    np.testing.assert_allclose(rates.log_tunnelling_factor[:, 0], CURVED[swerve], atol=0.02)
    assert (rates.error < 0.01).all() and "notes" not in rates.attrs


@given(st.floats(0.01, 0.7))
def test_a_table_of_the_saddle_alone_gives_the_parabolic_factor(ratio):
    table = OrbitTable(np.array([[0, 2 * np.pi, 1, 0, 1.5]]))
    assert table.log_factor(2 * np.pi * ratio) == pytest.approx(-np.log(np.sinc(ratio)), abs=1e-5)


@settings(max_examples=30)
@given(st.floats(0.1, 30), st.floats(0.1, 3))
def test_the_integral_starts_at_the_threshold_even_above_the_top(ratio, lowest):
    height, beta = 2.0, 2 * np.pi * ratio
    energies = np.linspace(np.sqrt(height), 0.1, 40) ** 2

    def action(e):
        return (
            4 * np.pi * (height - np.sqrt(height * e)) if e < height else 2 * np.pi * (height - e)
        )

    rows = [[action(e) / 2, 2 * np.pi * np.sqrt(height / e), e, 0, 1.5] for e in energies]
    rows[0][0] = 0
    found = OrbitTable(np.array(rows), level=lowest + 0.75).log_factor(beta)

    def integrand(x):
        return np.exp(-x - np.logaddexp(0, action(lowest + x / beta)))

    top = np.clip(beta * (height - lowest), 0, 60)
    expected = np.log(quad(integrand, 0, 60, points=[top], epsabs=0)[0]) + beta * (height - lowest)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("shallow", [False, True])
def test_the_activation_energy_never_rises_on_cooling(mueller_brown, shallow):
    reaction = cubic_well(barrier=0.012, frequency=0.004) if shallow else mueller_brown
    kelvin = reaction.crossover_temperature / np.linspace(0.6, 2, 15)
    rates = instnb.thermal_rates(reaction, kelvin, methods="uniform")
    energies = -np.diff(rates.log_rate.values[:, 0]) / np.diff(to_beta(kelvin))
    assert (np.diff(energies) < 0.002 * energies[0]).all()


@pytest.mark.parametrize("quanta", [1, 3])
def test_a_shallow_well_has_its_integral_and_then_its_plateau(quanta):
    height = 0.004 * quanta
    well = cubic_well(barrier=height, frequency=0.004)
    kelvin = well.crossover_temperature / np.array([1, 1.18, 1.5, 1.61])
    rates = instnb.thermal_rates(well, kelvin, methods=["uniform", "determinant"])

    def action(energy):
        """S₀ of V = height (3x² − 2x³), between its two larger roots."""
        if energy >= height:
            return 2 * np.pi * (height - energy) / 0.004
        low, *ends = np.sort(np.roots([-2, 3, 0, -energy / height]).real)
        width = quad(lambda x: np.sqrt(2 * (x - low)), *ends, weight="alg", wvar=(0.5, 0.5))[0]
        return 2 * np.sqrt(12) * height / 0.004 * width

    def factor(beta):
        def integrand(energy):
            return beta * np.exp(beta * (height - energy) - np.logaddexp(0, action(energy)))

        return quad(integrand, 0, height + 20 / beta, points=[height], epsrel=1e-5)[0]

    found, error = (column(rates, name, "uniform") for name in ("log_tunnelling_factor", "error"))
    assert (np.abs(found[:2] - np.log([*map(factor, to_beta(kelvin[:2]))])) < error[:2]).all()
    excess = found - column(rates, "log_tunnelling_factor", "determinant")
    assert abs(excess[2]) < 0.05 and excess[3] == 0 and (error < 0.01).all()


def test_a_surface_that_fails_far_down_costs_only_the_rates_that_need_it():
    whole = instnb.models.eckart(height=8)

    def broken(points, hessians=True):
        energies, *rest = whole.potential(points)
        return Evaluation(np.where(energies < 2, np.nan, energies), *rest)

    kelvin = whole.crossover_temperature / np.array([0.5, 1.2, 2])
    rates, right = (
        instnb.thermal_rates(each, kelvin, methods="uniform")
        for each in (replace(whole, potential=broken), whole)
    )
    np.testing.assert_allclose(rates.tunnelling_factor[:2], right.tunnelling_factor[:2], rtol=1e-3)
    assert "the orbits that matter here are missing" in rates.status[2].item()


def test_the_error_covers_frequencies_that_drift_beyond_the_last_orbit(monkeypatch):
    bump = 1 - sp.tanh(x / ECKART_WIDTH) ** 2
    barrier = plane_reaction(ECKART_HEIGHT * bump + (1 + 3 * bump) * y**2 / 2, None, [0, 0])
    kelvin = barrier.crossover_temperature / 4
    usual = instnb.thermal_rates(barrier, kelvin, methods="uniform")
    monkeypatch.setattr(coverage, "_LONGEST", 30)
    longer = instnb.thermal_rates(barrier, kelvin, methods="uniform", rtol=1e-3)
    miss = abs(usual.log_tunnelling_factor - longer.log_tunnelling_factor).item()
    assert 0.2 < miss / usual.error.item() < 1


def test_a_submerged_barrier_has_a_rate_and_a_note():
    reaction = hydrogen_exchange()
    atom, molecule = sorted(reaction.reactants, key=lambda each: len(each.masses))
    raised = replace(atom, energy=atom.energy + 2 * reaction.barrier)
    submerged = replace(reaction, reactants=(raised, molecule))
    rates = instnb.thermal_rates(submerged, [300, 100], methods=["tst", "uniform"])
    # Every collision passes, so the Boltzmann factor is that of the reactants' own level.
    depth = (molecule.frequencies.sum() - reaction.saddle.frequencies.sum()) / 2 + reaction.barrier
    expected = -to_beta(rates.temperature.values) * depth
    found = column(rates, "log_tunnelling_factor", "uniform")
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert "capture may be slower" in rates.notes and "At 300, 100 K collisions" in rates.notes


@pytest.mark.parametrize(("error", "noted"), [(0.001, "At 100 K a rate is higher"), (0.2, "rtol")])
def test_a_rise_on_cooling_and_an_error_above_rtol_have_notes(monkeypatch, error, noted):
    well = cubic_well()

    def rising(beta):
        classical = instnb.thermal_rates(well, instnb.units.to_kelvin(beta), methods="tst")
        return Factor(0.1 * (beta > to_beta(150)) - classical.log_rate.item(), error)

    monkeypatch.setitem(methods.METHODS, "rising", methods.WithoutOrbit(lambda request: rising))
    (note,) = instnb.thermal_rates(well, [100, 300, 200], methods="rising").notes.splitlines()
    assert noted in note
