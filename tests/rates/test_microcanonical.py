"""P(E), k(E), and the methods that work at every temperature."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad, simpson
from systems import column, cubic_well

import instnb
from instnb.rates import wigner_eckart
from instnb.units import SECONDS_PER_AU, to_beta

HEIGHT = 6 / np.pi
RATIOS = np.array([0.5, 0.9, 1, 1.1, 1.5, 2])
EXACT = [1.58378, 4.29069, 6.15553, 9.30798, 85.9139, 4293.06]


def eckart_action(energy):
    """S₀ of the default barrier, continued above its top as a parabola's."""
    below = 4 * np.pi * np.sqrt(HEIGHT) * (np.sqrt(HEIGHT) - np.sqrt(np.maximum(energy, 0)))
    return np.where(energy < HEIGHT, below, 2 * np.pi * (HEIGHT - energy))


@pytest.fixture(scope="module")
def eckart():
    return instnb.models.eckart()


def test_orbits_of_the_eckart_barrier():
    family = instnb.orbit_family(instnb.models.eckart(frequencies=[1.5]))
    assert family.energy[0] < 2e-3 * HEIGHT
    np.testing.assert_allclose(family.shortened_action, eckart_action(family.energy), atol=1e-4)
    np.testing.assert_allclose(family.beta, 2 * np.pi * np.sqrt(HEIGHT / family.energy), rtol=1e-4)
    np.testing.assert_allclose(family.stability_parameter[:, 0], 1.5 * family.beta, rtol=1e-4)


@pytest.mark.parametrize("fraction", [0.99, 0.5, 0.01])
def test_shortened_action_falls_with_energy_at_the_rate_beta(mueller_brown, fraction):
    energy = fraction * mueller_brown.barrier
    low, middle, high = (
        instnb.find_instanton(mueller_brown, energy=energy + shift, images=4000)
        for shift in (-1e-5, 0, 1e-5)
    )
    assert middle.energy == pytest.approx(energy)
    slope = (high.shortened_action - low.shortened_action) / 2e-5
    assert slope == pytest.approx(-middle.beta, rel=1e-3)


def test_resummed_probability_is_the_sum_over_transverse_states():
    frequencies = np.array([1.5, 2.1, 2.1])
    energies = np.linspace(3.2, 12, 60)
    barrier = instnb.models.eckart(frequencies=frequencies)
    levels = (np.array(list(itertools.product(range(8), repeat=3))) + 0.5) @ frequencies
    left = energies[:, None] - levels
    expected = ((left > 0) / (1 + np.exp(eckart_action(left)))).sum(axis=1)
    found = instnb.cumulative_reaction_probability(barrier, energies)
    np.testing.assert_allclose(found, expected, rtol=3e-3)


def test_probability_shows_the_steps_of_the_transverse_states():
    barrier = instnb.models.eckart(frequencies=[3.0])
    plateaus = instnb.cumulative_reaction_probability(barrier, HEIGHT + 3 * np.arange(1, 5))
    np.testing.assert_allclose(plateaus, [1, 2, 3, 4], atol=2e-3)


def test_probability_is_never_negative_and_never_falls(mueller_brown):
    for reaction in (mueller_brown, instnb.models.eckart(product_energy=-1, frequencies=[0.7])):
        energies = np.linspace(-0.1, 2.5, 3000) * reaction.barrier
        found = instnb.cumulative_reaction_probability(reaction, energies).values
        assert found[0] == 0
        assert (np.diff(found) >= -1e-14 * found[1:]).all()
        assert found[-1] > 2


def test_sum_over_repeated_orbits_equals_its_geometric_resummation(eckart):
    energies = np.array([0.3, 1.0, 1.8, 0.9999 * HEIGHT])
    found = instnb.cumulative_reaction_probability(eckart, energies, method="orbits")
    np.testing.assert_allclose(found, 1 / (1 + np.exp(eckart_action(energies))), rtol=1e-3)
    with_mode = instnb.models.eckart(frequencies=[0.4])
    found = instnb.cumulative_reaction_probability(with_mode, energies, method="orbits")
    parameters = 0.4 * 2 * np.pi * np.sqrt(HEIGHT / energies)
    exponents = eckart_action(energies) + np.outer(np.arange(40) + 0.5, parameters)
    np.testing.assert_allclose(found, (1 / (1 + np.exp(exponents))).sum(axis=0), rtol=1e-3)
    with pytest.raises(instnb.InputError, match="resummed"):
        instnb.cumulative_reaction_probability(eckart, [2.0], method="orbits")


def test_rate_at_an_energy_is_attempt_frequency_times_transmission():
    well = cubic_well(barrier=0.02, frequency=0.004)
    below, top, above = instnb.microcanonical_rates(well, [0.001, 0.02, 0.05]).values
    attempts = 0.004 / (2 * np.pi * SECONDS_PER_AU)
    assert np.isnan(below)
    assert [top, above] == pytest.approx([attempts / 2, attempts], rel=1e-4)


def test_no_rate_at_an_energy_among_the_lowest_levels_of_several_modes(mueller_brown):
    level = mueller_brown.reactant.frequencies.sum() / 2
    lowest, higher = instnb.microcanonical_rates(mueller_brown, [1.01 * level, 3 * level]).values
    assert np.isnan(lowest)
    assert higher > 73.6


def test_microcanonical_method_is_the_laplace_transform(mueller_brown):
    energies, beta = np.linspace(0, 0.6, 6001), to_beta(2300)
    probability = instnb.cumulative_reaction_probability(mueller_brown, energies).values
    flux = simpson(probability * np.exp(-beta * energies), x=energies) / (2 * np.pi)
    expected = flux * np.prod(2 * np.sinh(beta * mueller_brown.reactant.frequencies / 2))
    rates = instnb.thermal_rates(mueller_brown, [2300, 500], methods="microcanonical")
    assert rates.rate[0].item() == pytest.approx(expected / SECONDS_PER_AU, rel=3e-3)
    assert "lowest level" in rates.status[1].item()


@pytest.mark.parametrize("method", ["uniform", "microcanonical"])
def test_within_a_quarter_of_exact_through_the_crossover(eckart, method):
    rates = instnb.thermal_rates(eckart, eckart.crossover_temperature / RATIOS, methods=method)
    np.testing.assert_allclose(column(rates, "tunnelling_factor", method), EXACT, rtol=0.25)


@pytest.mark.parametrize("centre", [1, 0.5, 1 / 1.05])
def test_no_jump_or_spike(eckart, mueller_brown, centre):
    offsets = np.array([-0.02, -0.01, -1e-3, -1e-6, 0, 1e-6, 1e-3, 0.01, 0.02])
    for reaction in [eckart, mueller_brown]:
        temperatures = reaction.crossover_temperature * centre * (1 + offsets)
        logs = instnb.thermal_rates(reaction, temperatures, methods="uniform").log_tunnelling_factor
        smooth = np.polynomial.Polynomial.fit(offsets, logs[:, 0], 2)(offsets)
        np.testing.assert_allclose(logs[:, 0], smooth, atol=2e-3)


def test_uniform_tends_to_the_instanton_and_to_the_parabolic_barrier(mueller_brown):
    rates = instnb.thermal_rates(mueller_brown, [1000, 700, 350, 50])
    np.testing.assert_allclose(
        column(rates, "rate", "uniform"), column(rates, "rate", "determinant"), rtol=1e-6
    )
    ratios = np.array([0.2, 0.01])
    hot = instnb.thermal_rates(mueller_brown, mueller_brown.crossover_temperature / ratios)
    excess = column(hot, "tunnelling_factor", "uniform") * np.sinc(ratios) - 1
    assert (np.abs(excess) < 0.01).all()


def test_eckart_and_wigner_corrections(eckart):
    temperatures = eckart.crossover_temperature / RATIOS
    rates = instnb.thermal_rates(eckart, temperatures, methods=["eckart", "wigner"])
    np.testing.assert_allclose(column(rates, "tunnelling_factor", "eckart"), EXACT, rtol=5e-6)
    wigner = 1 + (np.pi * RATIOS) ** 2 / 6
    np.testing.assert_allclose(column(rates, "tunnelling_factor", "wigner"), wigner)


@pytest.mark.parametrize("product", [-3.0, 0.8])
def test_eckart_correction_finds_the_product_and_cancels_a_spectator(product):
    barrier = instnb.models.eckart(product_energy=product, frequencies=[2.0])
    temperature, frequency = barrier.crossover_temperature / 1.5, barrier.barrier_frequency
    beta = to_beta(temperature)

    def integrand(energy):
        transmission = wigner_eckart.eckart_transmission(
            energy, HEIGHT, frequency, HEIGHT - product
        )
        return beta * transmission * np.exp(beta * (HEIGHT - energy))

    found = instnb.thermal_rates(barrier, temperature, methods="eckart").tunnelling_factor.item()
    assert found == pytest.approx(quad(integrand, max(product, 0), 12, limit=200)[0], rel=1e-4)
