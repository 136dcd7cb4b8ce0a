"""The paper's model against a separate dense implementation with 60-digit monodromy matrices."""

import csv

import numpy as np
import pytest
from systems import DATA, column

import instnb
from instnb.theory import comparators, prefactors
from instnb.units import to_beta

with (DATA / "mueller-brown.csv").open() as file:
    TABLE = [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]
LIMITS = {row["temperature_K"]: row["rate_limit_per_s"] for row in TABLE}


def test_crossover_and_barrier(mueller_brown):
    assert mueller_brown.crossover_temperature == pytest.approx(2206.67, abs=0.005)
    assert mueller_brown.barrier == pytest.approx(0.189165, abs=5e-7)


@pytest.mark.parametrize("row", TABLE, ids=lambda r: f"{r['temperature_K']:g}K-{r['images']:g}")
def test_reference_row(mueller_brown, row):
    rates = instnb.thermal_rates(mueller_brown, row["temperature_K"], images=int(row["images"]))
    assert rates.action.item() == pytest.approx(row["action"], rel=1e-8)
    assert rates.stability_parameter.item() == pytest.approx(row["stability_parameter"], rel=1e-7)
    assert rates.dE_dbeta.item() == pytest.approx(row["dE_dbeta_au"], rel=1e-6, abs=0)
    for method in ("stability", "determinant"):
        assert column(rates, "rate", method) == pytest.approx(row[f"rate_{method}_per_s"], rel=1e-6)


@pytest.mark.parametrize("rtol", [0.1, 0.01, 1e-3, 1e-4])
@pytest.mark.parametrize("method", ["stability", "determinant"])
def test_automatic_images_keep_their_promise(mueller_brown, method, rtol):
    rates = instnb.thermal_rates(mueller_brown, list(LIMITS), rtol=rtol, methods=method)
    true = np.abs(column(rates, "rate", method) / list(LIMITS.values()) - 1)
    assert (column(rates, "error", method) <= rtol).all()
    assert (true <= column(rates, "error", method)).all()


def test_order_and_repeats_of_temperatures_change_nothing(mueller_brown):
    mixed = instnb.thermal_rates(mueller_brown, [500, 3000, 2000, 500, 1000])
    for index, temperature in enumerate(mixed.temperature.values):
        alone = instnb.thermal_rates(mueller_brown, temperature)
        np.testing.assert_allclose(mixed.rate[index, :3], alone.rate[0, :3], rtol=1e-9)
        # The integral uses the orbits that the other temperatures have added to its table.
        stated = alone.error[0, 3].item()
        np.testing.assert_allclose(mixed.rate[index, 3], alone.rate[0, 3], rtol=stated)


def test_from_just_below_the_crossover_to_the_plateau(mueller_brown):
    near = mueller_brown.crossover_temperature * np.array([0.99999, 0.999, 0.99])
    rates = instnb.thermal_rates(mueller_brown, [*near, 200, 50, 5])
    assert (column(rates, "status", "determinant") == "ok").all()
    stability, determinant = (column(rates, "rate", m) for m in ("stability", "determinant"))
    np.testing.assert_allclose(stability[:4], determinant[:4], rtol=1e-3)
    np.testing.assert_allclose(determinant[3:], LIMITS[350], rtol=1e-3)
    assert np.isnan(stability[4:]).all()
    assert "too small to resolve" in column(rates, "status", "stability")[4]


@pytest.mark.parametrize("images", [32, 100, 400, 1000])
def test_an_ok_stability_rate_is_never_far_off(mueller_brown, images):
    rates = instnb.thermal_rates(mueller_brown, np.geomspace(60, 600, 25), images=images)
    ok = column(rates, "status", "stability") == "ok"
    gap = column(rates, "log_rate", "stability") - column(rates, "log_rate", "determinant")
    step = to_beta(rates.temperature.values) * mueller_brown.barrier_frequency / images
    assert ok.any()
    assert (np.abs(gap[ok]) < 0.2 * step[ok] ** 2 + 1e-3).all()


def test_no_instanton_above_the_crossover(mueller_brown):
    rates = instnb.thermal_rates(mueller_brown, [mueller_brown.crossover_temperature, 5000, 1000])
    for method in ("stability", "determinant"):
        assert np.isnan(column(rates, "rate", method)[:2]).all()
        assert all("crossover" in status for status in column(rates, "status", method)[:2])
        assert column(rates, "rate", method)[2] == pytest.approx(LIMITS[1000], rel=0.01)


def test_instanton_solves_the_equation_of_motion(mueller_brown):
    orbit = instnb.find_instanton(mueller_brown, 1000, 400)
    ring, root = orbit.ring, np.sqrt(mueller_brown.masses)
    energies, gradients, _ = mueller_brown.potential(ring / root)
    acceleration = (np.roll(ring, 1, 0) - 2 * ring + np.roll(ring, -1, 0)) / orbit.step**2
    np.testing.assert_allclose(acceleration, gradients / root, atol=1e-10)
    velocity = (np.roll(ring, -1, 0) - np.roll(ring, 1, 0)) / (2 * orbit.step)
    conserved = energies - mueller_brown.reactant_energy - (velocity**2).sum(axis=1) / 2
    np.testing.assert_allclose(conserved, orbit.energy, atol=2e-3 * mueller_brown.barrier)
    with pytest.raises(ValueError, match="read-only"):
        orbit.path[0] = 0


def test_slopes_match_finite_differences_in_temperature(mueller_brown):
    warmer, middle, colder = (
        instnb.find_instanton(mueller_brown, instnb.units.to_kelvin(300 + shift), 200)
        for shift in (-0.05, 0, 0.05)
    )
    by_difference = (colder.path - warmer.path) / 0.1
    np.testing.assert_allclose(prefactors.path_slope(middle), by_difference, atol=1e-7)
    slope = comparators.finite_difference_slope(warmer, colder)
    assert prefactors.energy_slope(middle) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("temperature", "images"), [(2200, 64), (1000, 100), (350, 60)])
def test_banded_determinant_equals_the_dense_one(mueller_brown, temperature, images):
    orbit = instnb.find_instanton(mueller_brown, temperature, images)
    dense = comparators.dense_determinant_flux(orbit)
    assert prefactors.determinant_flux(orbit) == pytest.approx(dense, abs=1e-8, rel=0)
