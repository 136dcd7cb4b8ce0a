"""The method `corrected`, against closed forms, a dense implementation and exact rates."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from formulas import curved_barrier
from systems import column, cubic_well, hydrogen_exchange, hydroxycarbene, xtb

import instnb
from instnb import exact, units
from instnb.rates.convergence import first_images
from instnb.rates.first_order import Correction
from instnb.reaction.thermochemistry import log_tst_flux


def corrected(reaction, ratios, **options):
    kelvin = reaction.crossover_temperature / np.array(ratios, dtype=float)
    return instnb.thermal_rates(reaction, kelvin, methods=["uniform", "corrected"], **options)


def over_exact(reaction, rates, box):
    kelvin = rates.temperature.values
    flux = exact.thermal_flux(reaction.potential, reaction.masses, kelvin, box).log_flux.values
    log_exact = flux - [log_tst_flux(reaction, beta) for beta in units.to_beta(kelvin)]
    return np.exp(column(rates, "log_tunnelling_factor", "corrected") - log_exact)


def test_eckart_has_its_closed_form_and_comes_close_to_exact():
    eckart = instnb.models.eckart()
    rates = corrected(eckart, [1.05, 1.2, 1.5, 2, 3])
    error = column(rates, "error", "corrected")
    assert (np.abs(rates.first_order - np.pi**2 / 48) < error).all()
    # Γ₁ multiplies the rate from one orbit, and not the integral.
    rings = [instnb.find_instanton(eckart, kelvin, 1000) for kelvin in rates.temperature.values]
    lone = instnb.rates_from_instantons(eckart, rings, "uniform").log_tunnelling_factor[:, 0]
    gain = column(rates, "log_tunnelling_factor", "corrected") - lone.values
    np.testing.assert_allclose(gain, rates.first_order, atol=1e-3)
    misses = np.abs(over_exact(eckart, rates, [(-12, 12)]) - 1)
    assert (misses < [0.06, 0.06, 0.06, 0.02, 0.02]).all()


def test_curved_barrier_is_corrected_or_refused():
    curved = curved_barrier(2)
    rates = corrected(curved, [1.1, 1.35, 1.42, 1.5, 2, 3])
    reference = [0.672, 0.524, 0.4578, 0.3573, 0.2991]
    np.testing.assert_allclose(rates.first_order[[0, 1, 3, 4, 5]], reference, atol=1e-3)
    status = column(rates, "status", "corrected")
    assert all("too large for a series" in text for text in status[:2])
    assert "so near the crossover" in status[2]
    misses = np.abs(over_exact(curved, rates, [(-12, 12), (-4, 6)]) - 1)
    assert np.isnan(misses[:3]).all() and (misses[3:] < [0.06, 0.02, 0.02]).all()


def test_a_sharper_bend_is_refused_with_its_correction_given():
    rates = corrected(curved_barrier(3), [2])
    assert rates.first_order.item() == pytest.approx(0.899, abs=2e-3)
    assert np.isnan(column(rates, "tunnelling_factor", "corrected")).all()


def test_it_is_refused_near_and_above_the_crossover():
    rates = corrected(instnb.models.eckart(), [0.8, 1.03])
    assert np.isnan(column(rates, "tunnelling_factor", "corrected")).all()
    assert all("uniform" in text for text in column(rates, "status", "corrected"))
    assert np.isnan(rates.first_order).all()


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_a_cold_cubic_well_levels_off_at_the_known_series(rtol):
    rates = corrected(cubic_well(), [5, 12], rtol=rtol)
    true = np.abs(rates.first_order + 169 / (120 * 36))
    assert (true < column(rates, "error", "corrected")).all() and (true < 1e-5).all()
    assert np.ptp(column(rates, "log_rate", "corrected")) < rtol


def test_a_separable_bath_changes_nothing():
    alone = corrected(instnb.models.eckart(), [2], images=64)
    with_bath = corrected(instnb.models.eckart(frequencies=[0.2, 0.9]), [2], images=64)
    assert with_bath.first_order.item() == pytest.approx(alone.first_order.item(), abs=1e-4)


def test_it_needs_a_potential(mueller_brown):
    ring = instnb.find_instanton(mueller_brown, 1500, 32)
    with pytest.raises(instnb.InputError, match="needs a potential"):
        instnb.rates_from_instantons(mueller_brown, [ring], "corrected")
    with pytest.raises(instnb.InputError, match="with its calculator"):
        instnb.thermal_rates(replace(mueller_brown, potential=None), [1500], methods="corrected")


def with_its_derivatives(reaction, kelvin):
    """The corrected rate, the `Correction` behind it, and the finest ring that it was given."""
    with patch.object(
        Correction, "__call__", autospec=True, side_effect=Correction.__call__
    ) as spy:
        rates = instnb.thermal_rates(reaction, kelvin, methods="corrected")
    return rates, *spy.call_args.args


def change_with_the_border(first_order, ring):
    lopsided = 1 + 0.9 * np.cos(np.linspace(0, np.pi, len(ring.path)))
    return abs(first_order(ring, lopsided) - first_order(ring))


def test_hydroxycarbene_matches_the_dense_implementation(capsys, tmp_path):
    reaction = instnb.Reaction.from_ase(*hydroxycarbene(), xtb())
    rates, first_order, ring = with_its_derivatives(reaction, 250)
    assert "850 to 1,870 gradients" in capsys.readouterr().err
    assert rates.first_order.item() == pytest.approx(-0.059, abs=0.005)
    assert rates.status.item() == "ok" and rates.error.item() < 0.02
    assert reaction.calculator_calls < 3000
    assert change_with_the_border(first_order, ring) < 2e-3

    instnb.save_reaction(reaction, tmp_path)
    with pytest.raises(instnb.InputError, match="with its calculator"):
        instnb.thermal_rates(instnb.load_reaction(tmp_path), [250], methods="corrected")


@pytest.fixture(scope="module")
def exchange():
    return hydrogen_exchange()


def test_a_plus_b_subtracts_the_molecule(exchange):
    """H₂ is a Morse oscillator on the LEPS surface, so its own correction is known."""
    rates, first_order, ring = with_its_derivatives(exchange, exchange.crossover_temperature / 1.6)
    assert rates.status.item() == "ok" and change_with_the_border(first_order, ring) < 3e-3

    molecule = exchange.reactants[1]
    mass, bond, stiffness = molecule.masses[0] / 2, 1.402, 1.03
    frequency, rotation = molecule.frequencies[0], 1 / (2 * mass * bond**2)
    anharmonic = stiffness**2 / (8 * mass)
    # Pekeris's change of the rotational constant, and the stretching of a classical rotor.
    vibration = 3 * rotation * (stiffness * bond - 1) / frequency
    stretching = 8 * rotation / (ring.beta * frequency**2)
    expected = ring.beta * (anharmonic + rotation / 3) + vibration + stretching
    assert first_order._of_path(ring) - rates.first_order == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("ratio", "images", "limit", "reason"),
    [
        (1.03, None, None, "above Tc/1.05"),
        (1.5, None, ("instnb.rates.first_order._MOST_WORK", 1e7), "too long"),
        (1.5, 32, ("instnb.rates.first_order._MOST_WORK", 1e6), "too long"),
        (1.5, None, ("instnb.rates.first_order._BYTES_PER_ELEMENT", 1e5), "memory limit"),
    ],
)
def test_a_refusal_that_can_be_foreseen_costs_no_call(
    exchange, monkeypatch, ratio, images, limit, reason
):
    kelvin = exchange.crossover_temperature / ratio
    instnb.thermal_rates(exchange, kelvin, images, methods="determinant")
    calls = exchange.calculator_calls
    if limit:
        monkeypatch.setattr(*limit)
    rates = instnb.thermal_rates(exchange, kelvin, images, methods="corrected")
    assert reason in rates.status.item() and np.isnan(rates.first_order)
    assert exchange.calculator_calls == calls


def test_a_finer_ring_out_of_reach_leaves_a_larger_error_and_no_refusal(monkeypatch):
    eckart = instnb.models.eckart()
    free = corrected(eckart, [2], rtol=1e-5)
    three_rings = 4 * first_images(eckart, units.to_beta(eckart.crossover_temperature / 2))
    monkeypatch.setattr("instnb.rates.first_order._MOST_WORK", 501 * three_rings**2)
    held = corrected(eckart, [2], rtol=1e-5)
    error = column(held, "error", "corrected")
    assert abs(held.first_order - np.pi**2 / 48) < error
    assert error > 2 * column(free, "error", "corrected")
