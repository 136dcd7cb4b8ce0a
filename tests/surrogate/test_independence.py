"""A result depends on the reaction alone: not on earlier calls, the zero of energy or the pose."""

from functools import cache

import numpy as np
import pytest
from ase.io import read
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from systems import DATA, Leps, hydrogen_exchange, hydroxycarbene, xtb

import instnb
from instnb.errors import InstantonError
from instnb.surrogate.fit import Known, fit
from instnb.surrogate.nodes import Nodes

# Each example takes seconds, so a failing one is not shrunk.
FEW = settings(max_examples=3, phases=[Phase.generate])
QUESTIONS = {
    "warm": lambda reaction: instnb.thermal_rates(reaction, [600, 430]),
    "cold": lambda reaction: instnb.thermal_rates(reaction, 220, rtol=0.05),
    "isotope": lambda reaction: instnb.thermal_rates(reaction.with_isotopes({1: "D"}), 260),
    "orbit": lambda reaction: instnb.find_instanton(reaction, 330, 8),
}


class Raised(Leps):
    """The same surface with another zero of energy."""

    def calculate(self, *arguments, **options):
        super().calculate(*arguments, **options)
        self.results["energy"] += self.parameters.offset * len(self.atoms)


def exchange_rates(reaction):
    return instnb.thermal_rates(reaction, [600, 400, 300], methods=["uniform", "determinant"])


@cache
def first_answer():
    return exchange_rates(hydrogen_exchange())


def assert_agree(one, other):
    given = np.isfinite(one.log_rate.values)
    np.testing.assert_array_equal(np.isfinite(other.log_rate.values), given)
    gaps, errors = np.abs(one.log_rate - other.log_rate), one.error + other.error
    assert given.any() and (gaps.values[given] <= errors.values[given]).all()


@settings(FEW, max_examples=2)
@given(st.lists(st.sampled_from(list(QUESTIONS)), min_size=1, max_size=2), st.floats(-1e4, 1e4))
def test_earlier_calls_and_the_zero_of_energy_change_nothing(earlier, offset):
    reaction = hydrogen_exchange(Raised(offset=offset))
    for name in earlier:
        QUESTIONS[name](reaction)
    assert_agree(first_answer(), exchange_rates(reaction))


@cache
def carbene_rate(order=(0, 1, 2, 3), seed=None):
    atoms = [each[list(order)] for each in hydroxycarbene()]
    for number, each in enumerate(atoms if seed is not None else ()):
        each.positions = Rotation.random(random_state=seed + number).apply(each.positions) + number
    reaction = instnb.Reaction.from_ase(*atoms, xtb(), progress=False)
    return instnb.thermal_rates(reaction, 300, methods="determinant")


@FEW
@given(st.permutations(range(4)), st.integers(0, 2**16))
def test_turning_and_renumbering_change_nothing(order, seed):
    assert_agree(carbene_rate(), carbene_rate(tuple(order), seed))


def test_a_chiral_saddle_with_a_planar_orbit_gives_the_same_rate_twice():
    atoms = [read(DATA / "hcsh" / f"{name}.xyz") for name in ("reactant", "saddle")]
    reaction = instnb.Reaction.from_ase(*atoms, xtb(), symmetry_factor="auto", progress=False)
    first = instnb.thermal_rates(reaction, 321, methods="determinant")
    calls = reaction.calculator_calls
    second = instnb.thermal_rates(reaction, 321, methods="determinant")
    # The two saddles share this orbit, so it is counted once.
    assert reaction.symmetry_factor == 2
    assert first.rate.item() == pytest.approx(7.82e-6, rel=0.01)
    assert_agree(first, second)
    assert reaction.calculator_calls - calls < calls / 5


@pytest.mark.filterwarnings("error")
def test_uniform_first_does_not_cost_the_microcanonical_rate():
    reaction = hydrogen_exchange()
    instnb.thermal_rates(reaction, [350, 200], rtol=0.1, methods="uniform")
    later = instnb.thermal_rates(reaction, 400, rtol=0.05, methods="microcanonical").squeeze()
    alone = first_answer().sel(temperature=400, theory="uniform")
    assert (
        abs(later.log_rate.item() - alone.log_rate.item()) < later.error.item() + alone.error.item()
    )


def test_data_of_an_earlier_call_that_spoil_the_search_are_set_aside():
    reaction = hydrogen_exchange()
    instnb.thermal_rates(reaction, 430, rtol=0.1)
    points = reaction.potential.reference_points
    points.append(points[1]._replace(position=points[1].position + 0.01, hessian=9 * np.eye(9)))
    assert_agree(first_answer(), exchange_rates(reaction))


def test_a_fit_changes_nothing_that_it_is_given():
    class Stuck:
        positions, finished, stalled = [], False, False

        def step(self, search):
            assert not isinstance(search.potential, type(reaction.potential))
            raise InstantonError("stuck")

    reaction = hydrogen_exchange()
    known = Known(tuple(reaction.potential.reference_points), {})
    family = instnb.search.continuation.Family.start(reaction, instnb.units.to_beta(300))
    found = fit(reaction, known, {"family": family, "other": Stuck()}, 0.05)
    assert found.paths["family"].finished and list(found.failures) == ["other"]
    assert len(found.known.nodes) > len(known.nodes) == len(reaction.potential.reference_points)
    assert len(family.members) == 1


def test_a_reaction_that_no_memory_holds_is_refused_before_any_call(monkeypatch):
    calculator = Leps()
    monkeypatch.setattr(instnb.limits, "MEMORY_LIMIT", instnb.limits.ring_bytes(40, 9))
    monkeypatch.setattr(calculator, "calculate", lambda *_: pytest.fail("a call was made"))
    with pytest.raises(instnb.InputError, match="fix the atoms far from the reaction"):
        hydrogen_exchange(calculator)


def test_a_temperature_that_no_memory_holds_gets_no_calls(monkeypatch):
    reaction = hydrogen_exchange()
    calls = reaction.calculator_calls
    monkeypatch.setattr(instnb.limits, "MEMORY_LIMIT", instnb.limits.ring_bytes(200, 9))
    monkeypatch.setattr(Nodes, "add", lambda *_, **__: pytest.fail("a node was added"))
    rates = instnb.thermal_rates(reaction, 30, methods=["tst", "determinant"])
    assert "memory limit" in rates.status.sel(theory="determinant").item()
    assert rates.status.sel(theory="tst") == "ok" and reaction.calculator_calls == calls
