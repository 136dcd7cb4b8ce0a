"""Surfaces on which a search can lose its way."""

import numpy as np
import pytest
import sympy as sp
from formulas import potential_of, x
from scipy.integrate import quad, trapezoid
from scipy.optimize import brentq
from systems import column

import instnb
from instnb.search.instantons import evaluator
from instnb.search.newton import converge
from instnb.units import to_beta


def wkb_action(energy, potential, top):
    ends = [brentq(lambda x: potential(x) - energy, top, far) for far in (-30, 30)]
    return 2 * quad(lambda x: np.sqrt(2 * max(potential(x) - energy, 0)), *ends)[0]


def test_a_flat_top_is_followed_past_its_fold_and_integrated_over():
    def potential(x):
        return 8 / (1 + x**2 / 16 + x**4 / 12)

    barrier = instnb.Reaction.from_functions(
        lambda x: potential(x[0]), masses=[1], reactant=None, saddle=[0.1]
    )
    rates = instnb.thermal_rates(barrier, barrier.crossover_temperature * np.array([0.9, 1.05]))
    beta = to_beta(rates.temperature.values[0])
    lowest = min(wkb_action(e, potential, 0) + beta * e for e in np.linspace(0.3, 7.9, 150))
    assert rates.action[0] == pytest.approx(lowest, abs=5e-3)
    # Above the top, the transmission is a parabola's.
    energies, crossover = np.linspace(0.05, 14, 280), to_beta(barrier.crossover_temperature)
    actions = [wkb_action(e, potential, 0) if e < 7.99 else crossover * (8 - e) for e in energies]
    betas = to_beta(rates.temperature.values)[:, None]
    integrand = betas * np.exp(betas * (8 - energies) - np.logaddexp(0, actions))
    found = column(rates, "tunnelling_factor", "uniform")
    np.testing.assert_allclose(found, trapezoid(integrand, energies), rtol=0.01)


def test_past_a_shoulder_the_orbit_of_lowest_action_is_found_or_the_tie_is_named():
    def potential(x):
        return 3 / np.cosh(x / 1.2) ** 2 + 40 / (1 + (x / 2.6) ** 8)

    barrier = instnb.Reaction.from_functions(
        lambda x: potential(x[0]), masses=[1], reactant=None, saddle=[0.1]
    )
    rates = instnb.thermal_rates(barrier, barrier.crossover_temperature * 0.9, images=200)
    beta = to_beta(rates.temperature.item())
    lowest = min(wkb_action(e, potential, 0) + beta * e for e in np.linspace(0.3, 42.9, 300))
    assert lowest < beta * 43 - 5
    assert rates.action.item() == pytest.approx(lowest, abs=0.05)


def test_too_coarse_a_first_ring_is_refined_and_not_reported():
    def energy(x):
        bump = 1 / np.cosh(x[0] / np.sqrt(12 / np.pi)) ** 2
        return 6 / np.pi * bump + 2 * (x[1] - 2 * bump) ** 2

    def gradient(x):
        return [energy(x + 1e-20j * step).imag / 1e-20 for step in np.eye(2)]

    reaction = instnb.Reaction.from_functions(
        energy, gradient, masses=[1, 1], reactant=None, saddle=[0, 2]
    )
    temperature = reaction.crossover_temperature / 4
    automatic, fine = (
        instnb.thermal_rates(reaction, temperature, images, methods="determinant")
        for images in (None, 1200)
    )
    np.testing.assert_allclose(automatic.tunnelling_factor, fine.tunnelling_factor, rtol=0.01)


@pytest.mark.parametrize("factor", [-1, 0.2, 30])
def test_the_search_survives_a_hessian_that_is_wrong_along_a_soft_mode(factor):
    barrier = instnb.models.eckart(frequencies=[0.05])
    orbit = instnb.find_instanton(barrier, barrier.crossover_temperature / 1.5, 40)

    def misjudged(points, hessians=True):
        true = barrier.potential(points)
        return true._replace(hessians=true.hessians * [[1, 1], [1, factor]])

    found = converge(evaluator(barrier, misjudged), orbit.path + [0, 5e-4], orbit.beta, 1e-9)
    np.testing.assert_allclose(found.path, orbit.path, atol=1e-4)


def test_under_a_flat_top_the_microcanonical_method_gives_the_wkb_average():
    def potential(x):
        return 8 / (1 + x**2 / 16 + x**4 / 12)

    barrier = instnb.Reaction.from_functions(
        lambda x: potential(x[0]), masses=[1], reactant=None, saddle=[0.1]
    )
    temperature = 1.05 * barrier.crossover_temperature
    beta, energies = to_beta(temperature), np.linspace(0.2, 40, 1600)
    above = 2 * np.pi * (8 - energies) / barrier.barrier_frequency
    below = [wkb_action(energy, potential, 0) for energy in energies[energies < 8]]
    transmission = 1 / (1 + np.exp([*below, *above[energies >= 8]]))
    expected = beta * trapezoid(transmission * np.exp(beta * (8 - energies)), energies)
    rates = instnb.thermal_rates(barrier, temperature, methods="microcanonical")
    assert rates.tunnelling_factor.item() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("ratio", [0.9999, 0.999, 0.99])
def test_a_ring_of_few_images_is_found_next_to_the_crossover(ratio):
    barrier = instnb.models.eckart()
    coarse, fine = (
        instnb.thermal_rates(
            barrier, ratio * barrier.crossover_temperature, images, 0.01, "determinant"
        )
        for images in (8, None)
    )
    np.testing.assert_allclose(coarse.tunnelling_factor, fine.tunnelling_factor, rtol=0.12)


def test_a_ring_whose_images_step_over_the_barrier_has_no_rate():
    spike = potential_of(6 * sp.exp(-2 * x**2) + 2 * sp.exp(-(x**2) / 30), x)
    barrier = instnb.Reaction.from_potential(spike, masses=[1], reactant=None, saddle=[0.01])
    rates = instnb.thermal_rates(
        barrier, barrier.crossover_temperature / 20, 8, 0.01, "determinant"
    )
    assert "step over the barrier" in rates.status.item()


def test_out_of_a_well_under_a_flat_top_the_rate_passes_smoothly_through_the_crossover():
    energy = 8 / (1 + x**2 / 16 + x**4 / 12) + x**2 / 400 * (1 - sp.tanh(x + 4))
    well = instnb.Reaction.from_potential(
        potential_of(energy, x), masses=[1], reactant=[-7], saddle=[0.05]
    )
    kelvin = well.crossover_temperature / np.linspace(0.95, 1.15, 6)
    logs = instnb.thermal_rates(well, kelvin, methods="uniform").log_rate.values.ravel()
    assert np.abs(np.diff(logs, 2)).max() < 0.05
