"""The quick ones among the benchmarks' reactions, against rates from a Hessian at every image."""

import numpy as np
import pytest

pytest.importorskip("tblite")

from benchmarks.cases import Reference, read_case
from benchmarks.jobs import metered, rates_of

MOST_HESSIANS = 55


@pytest.mark.parametrize(("name", "atoms"), [("formic", 5), ("hono", 4), ("hoco", 4)])
def test_the_references_are_met_within_the_bound_on_calls(name, atoms):
    case = read_case(name)
    with metered() as xtb:
        rates = rates_of(case, [each.temperature for each in case.references])
    assert (rates.status.sel(theory="uniform") == "ok").all()
    for reference in case.references:
        found = rates.sel(theory="determinant", temperature=reference.temperature)
        miss = abs(found.log_rate.item() - reference.best)
        assert miss <= 0.01 + reference.uncertainty
        assert miss <= 2 * found.error.item()
    assert 0 < xtb.calls <= MOST_HESSIANS * 2 * (3 * atoms - 6)


def test_equal_wells_have_no_rate_in_the_cold():
    case = read_case("aziridine")
    with metered() as xtb:
        cold = rates_of(case, case.refused).sel(theory="uniform")
    assert np.isnan(cold.rate.item())
    assert "two wells of equal depth" in cold.status.item()
    assert xtb.calls <= MOST_HESSIANS * 2 * (3 * 8 - 6)


@pytest.mark.parametrize("count", [1, 4])
def test_a_cusp_is_named_at_every_temperature(count):
    case = read_case("cyclobutadiene")
    rates = rates_of(case, case.refusable[:count]).sel(theory="uniform")
    assert all("nearly a cusp" in status for status in rates.status.values)


def test_below_a_pre_reactive_well_only_the_integral_has_a_rate():
    with metered() as xtb:
        cold = rates_of(read_case("h2_plus_co"), [78.5, 20])
    assert all("pre-reactive" in each for each in cold.status.sel(theory="determinant").values)
    assert (cold.energy < 0).all() and (cold.error.sel(theory="uniform") < 0.01).all()
    assert "At 78.5, 20 K collisions at the reactants' threshold" in cold.notes
    assert xtb.calls <= MOST_HESSIANS * 2 * (3 * 4 - 6)


@pytest.mark.parametrize(
    ("log_rate", "error", "met"),
    [(1.012, 0.01, True), (1.014, 0.01, False), (0.992, 0.002, False), (np.nan, np.nan, False)],
)
def test_the_benchmark_notices_a_wrong_rate_or_error(log_rate, error, met):
    assert Reference(100, 2.0, 0.003, corrected=1.0).is_met(log_rate, error) == met
