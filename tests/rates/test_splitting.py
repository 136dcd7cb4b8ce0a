"""Tunnelling splittings against closed forms, exact levels and a separate implementation."""

import numpy as np
import pytest
from ase import Atoms
from formulas import curved_valley, plane_reaction, x, y
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import cubic_well, xtb

import instnb
from instnb import InputError, tunnelling_splitting
from instnb.models import double_well
from instnb.units import EV_PER_HARTREE

BOTH = ["instanton", "corrected"]
# In cm⁻¹: i-PI's splitting mode on GFN2-xTB, extrapolated as in benchmarks/next_order.py.
AMMONIA_BY_IPI = 0.7236


@pytest.mark.parametrize(
    ("make", "unit", "exact", "plain", "first_order"),
    [
        (lambda: double_well(1, 5), 1, 3.42299e-4, 3.86145e-4, -0.1046),
        (lambda: double_well(2, 5 * 2**0.5), 1, 4.15422e-8, 4.39235e-8, -0.0523),
        (lambda: curved_valley(0.12), EV_PER_HARTREE, 2.51959e-5, 2.9556e-5, -0.137),
        (lambda: curved_valley(0.30), EV_PER_HARTREE, 9.8180e-8, 1.0631e-7, -0.073),
    ],
)
def test_reference_splittings(make, unit, exact, plain, first_order):
    result = tunnelling_splitting(make(), methods=BOTH)
    assert unit * result.splitting.sel(theory="instanton") == pytest.approx(plain, rel=1e-3)
    assert unit * result.splitting.sel(theory="corrected") == pytest.approx(exact, rel=0.015)
    assert result.first_order == pytest.approx(first_order, abs=1e-3)


@settings(max_examples=8)
@given(st.floats(3, 200), st.floats(-4, 1), st.floats(0, 5), st.sampled_from([1e-2, 1e-4]))
def test_errors_cover_the_closed_form_of_any_quartic_well(action, log_height, log_mass, rtol):
    height, mass = 10**log_height, 10**log_mass
    distance = 3 * action / (4 * np.sqrt(2 * mass * height))
    result = tunnelling_splitting(double_well(height, distance, mass), rtol=rtol, methods=BOTH)
    frequency = np.sqrt(8 * height / mass) / distance
    plain = np.log(2 * frequency * np.sqrt(6 * action / np.pi)) - action
    expected = plain + np.log([1, 1 - 71 / (72 * action)])
    assert (np.abs(result.log_splitting - expected) < result.error).all()
    assert (result.error < 1.5 * rtol).all()


def test_units_paths_and_given_images():
    one = tunnelling_splitting(double_well())
    assert one.frequency / one.wavenumber == pytest.approx(29979.2458)
    assert one.wavenumber / one.splitting == pytest.approx(219474.63)
    np.testing.assert_allclose(one.position[[0, -1], 0], [-5, 5], atol=1e-3)
    two = plane_reaction((x**2 / 25 - 1) ** 2 + y**2, [-5, 0], [0, 0], symmetry_factor=2)
    coarse, fine = (tunnelling_splitting(two, images) for images in (75, 150))
    assert (coarse.images, fine.images) == (75, 150) and np.isnan(fine.error)
    assert (4 * fine.splitting - coarse.splitting) / 3 == pytest.approx(2 * one.splitting, rel=1e-3)


def test_a_soft_mode_that_couples_evenly_gets_enough_time():
    bump = 1 - x**2 / 25
    well = plane_reaction(bump**2 + 0.08**2 * (y - 4 * bump) ** 2 / 2, [-5, 0], [0, 4])
    loose, tight = (tunnelling_splitting(well, rtol=rtol) for rtol in (0.03, 1e-4))
    assert abs(loose.log_splitting - tight.log_splitting) < loose.error


def test_what_is_no_doublet_gets_a_status():
    shallow = tunnelling_splitting(double_well(0.2, 2), methods=BOTH)
    assert np.isnan(shallow.splitting).all() and "action is only 1.7" in shallow.status[0].item()


def test_a_kink_that_branches_gets_a_status():
    """The mode across is stable at the saddle, but unstable on both slopes."""
    bump = 1 - x**2 / 25
    energy = bump**2 + (0.5 - 6 * bump**2 * x**2 / 25) * y**2 + y**4
    result = tunnelling_splitting(plane_reaction(energy, [-5, 0], [0, 0]))
    assert np.isnan(result.splitting) and "lower symmetry" in result.status.item()


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (cubic_well, {}, "second well"),
        (instnb.models.eckart, {}, "one reactant"),
        (instnb.models.mueller_brown, {}, "unequal"),
        (double_well, {"methods": "uniform"}, "instanton, corrected"),
        (double_well, {"methods": []}, "empty"),
        (double_well, {"images": 2.5}, "integer"),
        (double_well, {"rtol": 0}, "rtol"),
        (lambda: double_well(-1), {}, "positive"),
    ],
)
def test_bad_requests(make, options, message):
    with pytest.raises(InputError, match=message):
        tunnelling_splitting(make(), **options)


def test_a_rate_between_equal_wells_points_here():
    well = double_well()
    rates = instnb.thermal_rates(well, well.crossover_temperature / 3, images=400)
    assert "tunnelling_splitting" in rates.status.sel(theory="determinant").item()


@pytest.fixture(scope="module")
def ammonia():
    triangle = np.array([[np.cos(a), np.sin(a), 0] for a in 2 * np.pi * np.arange(3) / 3])
    pair = [Atoms("NH3", [(0, 0, z), *(side * triangle)]) for z, side in [(0.38, 0.94), (0, 1.0)]]
    pair[0].rotate(70, (1, 2, 3))
    return instnb.Reaction.from_ase(*pair, xtb(), symmetry_factor="auto", progress=False)


def test_ammonia_agrees_with_ipi_also_from_saved_points(ammonia, tmp_path):
    instnb.save_reaction(ammonia, tmp_path)
    too_early = tunnelling_splitting(instnb.load_reaction(tmp_path))
    assert np.isnan(too_early.splitting) and "saved points" in too_early.status.item()
    live = tunnelling_splitting(ammonia)
    instnb.save_reaction(ammonia, tmp_path)
    for result in (live, tunnelling_splitting(instnb.load_reaction(tmp_path))):
        assert abs(result.wavenumber / AMMONIA_BY_IPI - 1) < result.error < 0.05
    assert live.error < 0.01 and ammonia.calculator_calls < 300


@pytest.mark.parametrize(
    ("images", "limit", "reason"),
    [
        (None, ("_MOST_WORK", 1e8), "too long"),
        (100, ("_MOST_WORK", 1e8), "too long"),
        (None, ("_BYTES_PER_ELEMENT", 1e5), "memory limit"),
    ],
)
def test_a_correction_out_of_reach_is_refused_before_its_calls(
    ammonia, monkeypatch, images, limit, reason
):
    tunnelling_splitting(ammonia)
    calls = ammonia.calculator_calls
    monkeypatch.setattr(f"instnb.rates.first_order.{limit[0]}", limit[1])
    plain, corrected = tunnelling_splitting(ammonia, images, methods=BOTH).status.values
    assert plain == "ok" and reason in corrected
    # The fit may be checked again, but a single node of the correction would take 85 calls.
    assert ammonia.calculator_calls - calls < 85


def test_a_finer_kink_out_of_reach_leaves_a_larger_error_and_no_refusal(monkeypatch):
    well = double_well(1, 5)
    free = tunnelling_splitting(well, rtol=1e-5, methods="corrected")
    monkeypatch.setattr("instnb.rates.first_order._MOST_WORK", 1e8)
    held = tunnelling_splitting(well, rtol=1e-5, methods="corrected")
    assert held.error > 2 * free.error
    assert abs(held.first_order + 71 / (72 * held.action)) < held.error


def test_a_saddle_that_leads_back_to_the_same_well_is_refused():
    pair = [
        Atoms("OOHH", [(0, 0, 0), (0, 0, 1.43), (0.95, 0, -0.17), (side, 0, 1.6)])
        for side in (-0.95, 0.95)
    ]
    with pytest.raises(InputError, match="same well"):
        tunnelling_splitting(instnb.Reaction.from_ase(*pair, xtb(), progress=False))
