"""Each mistake gets an error, or a status, that names its cause."""

import numpy as np
import pytest
from ase.constraints import FixAtoms, FixBondLength
from systems import column, cubic_well, hydroxycarbene, xtb

import instnb
from instnb import InputError, Reaction
from instnb.theory import comparators


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"temperatures": [300, 0]}, "positive"),
        ({"temperatures": -5}, "positive"),
        ({"temperatures": [np.nan]}, "NaN"),
        ({"temperatures": [np.inf]}, "finite"),
        ({"temperatures": []}, "non-empty"),
        ({"temperatures": [[300]]}, "flat"),
        ({"temperatures": "warm"}, "real numbers"),
        ({"images": 101}, "even"),
        ({"images": 2}, "at least 8"),
        ({"images": 0}, "at least 8"),
        ({"images": 64.5}, "integer"),
        ({"images": 10**9}, "memory limit"),
        ({"rtol": 0}, "rtol"),
        ({"rtol": np.nan}, "rtol"),
        ({"methods": ["wkb"]}, "unknown method 'wkb'"),
        ({"methods": []}, "empty"),
        ({"reverse_barrier": -1}, "reverse_barrier"),
        ({"reaction": "mueller-brown"}, "instnb.Reaction"),
    ],
)
def test_arguments_of_thermal_rates(mueller_brown, arguments, cause):
    with pytest.raises(InputError, match=cause):
        instnb.thermal_rates(**{"reaction": mueller_brown, "temperatures": 500} | arguments)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"energy": lambda x: np.nan}, "NaN"),
        ({"gradient": lambda x: np.array([np.nan])}, "NaN"),
        ({"energy": lambda x: np.ones(2)}, "shape"),
        ({"energy": lambda x: None}, "real numbers"),
        ({"hessian": lambda x: np.eye(2)}, "shape"),
        ({"gradient": lambda x: 0.03 * x}, "gradient disagrees"),
        ({"hessian": lambda x: [[0.03]]}, "hessian disagrees"),
        ({"energy": 3.0}, "function"),
        ({"masses": [-1]}, "positive"),
        ({"masses": [1, 1]}, "same length"),
        ({"symmetry_factor": 0}, "symmetry_factor"),
        ({"saddle": [0.0]}, "saddle is a minimum"),
        ({"saddle": [1e-3]}, "saddle is a minimum"),
    ],
)
def test_user_functions(changes, cause):
    with pytest.raises(InputError, match=cause):
        cubic_well(**changes)


def test_a_gradient_that_is_off_by_a_factor_is_seen_even_from_exact_guesses():
    with pytest.raises(InputError, match="gradient disagrees"):
        Reaction.from_functions(
            lambda x: x[0] ** 2 - x[0] ** 3,
            lambda x: 1.01 * (2 * x - 3 * x**2),
            masses=[1],
            reactant=None,
            saddle=[2 / 3],
        )


@pytest.mark.parametrize("guess", [[0, 0], [0.02, -0.01]])
def test_a_second_order_saddle(guess):
    with pytest.raises(InputError, match="second order"):
        Reaction.from_functions(
            lambda x: ((x**2 - 1) ** 2) @ [1, 2], masses=[1, 1], reactant=[1, 1], saddle=guess
        )


@pytest.mark.parametrize(
    ("reactant", "saddle", "cause"),
    [
        ([0.623, 0.028], [-0.822, 0.624], "does not lead out"),
        ([-0.558, 1.442], [0.212, 0.293], "does not lead out"),
        ([-0.05, 0.467], [-0.558, 1.442], "saddle is a minimum"),
        ([-0.822, 0.624], [-0.822, 0.624], "reactant is not a minimum"),
    ],
)
def test_points_that_do_not_belong_together(mueller_brown, reactant, saddle, cause):
    with pytest.raises(InputError, match=cause):
        Reaction.from_potential(
            mueller_brown.potential, masses=[1837] * 2, reactant=reactant, saddle=saddle
        )


def test_a_saddle_below_the_reactant():
    with pytest.raises(InputError, match="below the reactant"):
        Reaction.from_functions(
            lambda x: -np.cos(x[0]) - x[0] / 2, masses=[1], reactant=[0.5], saddle=[9]
        )


def test_a_temperature_that_fails_costs_the_others_nothing():
    whole = cubic_well()
    wall = 1.45 * whole.saddle.position[0]
    broken = cubic_well(
        energy=lambda x: whole.potential(x[None]).energies[0] if x[0] < wall else np.nan
    )
    temperatures = whole.crossover_temperature * np.array([0.3, 0.97])
    rates, expected = (instnb.thermal_rates(r, temperatures) for r in (broken, whole))
    assert "NaN" in column(rates, "status", "determinant")[0]
    assert np.isnan(column(rates, "rate", "determinant")[0])
    np.testing.assert_allclose(rates.rate[1, :3], expected.rate[1, :3], rtol=1e-6)
    # The integral lacks its lowest orbits, and its error says so.
    assert abs(rates.log_rate[1, 3] - expected.log_rate[1, 3]) < rates.error[1, 3] < 0.1


def test_an_orbit_that_breaks_a_symmetry_at_both_ends_at_once_is_refused():
    def energy(x):
        # The valley turns into a ridge on the flanks of the barrier.
        flank = np.exp(-((abs(x[0]) - 2.5) ** 2))
        return 2 / np.cosh(x[0] / 2) ** 2 + (0.5 - 2 * flank) * x[1] ** 2 + x[1] ** 4

    reaction = Reaction.from_functions(energy, masses=[1, 1], reactant=None, saddle=[0.1, 0])
    rates = instnb.thermal_rates(reaction, reaction.crossover_temperature * np.array([0.97, 0.5]))
    warm, cold = column(rates, "status", "determinant")
    assert warm == "ok"
    assert "several directions at once" in cold


def test_two_equal_wells_have_no_rate_in_the_cold():
    reaction = Reaction.from_functions(
        lambda x: 0.02 * (x[0] ** 2 - 1) ** 2, masses=[1800], reactant=[1], saddle=[0]
    )
    rates = instnb.thermal_rates(reaction, reaction.crossover_temperature / np.array([1.2, 3, 6]))
    warm, *cold = column(rates, "status", "uniform")
    assert warm == "ok"
    assert all("coherent" in status for status in cold)


def test_the_memory_limit_holds_for_automatic_images(mueller_brown, monkeypatch):
    monkeypatch.setattr(instnb.limits, "MEMORY_LIMIT", 10**6)
    cold, warm = column(instnb.thermal_rates(mueller_brown, [1e-3, 1000]), "status", "determinant")
    assert "memory limit" in cold
    assert warm == "ok"
    with pytest.raises(InputError, match="memory limit"):
        comparators.ring_matrix(np.ones((500, 1, 1)), 1.0)


@pytest.mark.parametrize(
    ("hessians", "beta", "cause"),
    [
        (np.ones((8, 2, 3)), 1, "shape"),
        (np.ones((8, 2)), 1, "shape"),
        (np.full((8, 1, 1), np.nan), 1, "NaN"),
        (np.tile([[1.0, 1], [0, 1]], (8, 1, 1)), 1, "symmetric"),
        (np.ones((8, 1, 1)), 0, "positive"),
        (np.ones((8, 1, 1)), np.nan, "NaN"),
    ],
)
def test_arguments_of_stability_parameters(hessians, beta, cause):
    with pytest.raises(InputError, match=cause):
        instnb.stability_parameters(hessians, beta)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda atoms: atoms.set_positions(atoms.positions / 0.529), "bohr"),
        (lambda atoms: atoms.set_positions(atoms.positions / 10), "overlap"),
        (lambda atoms: atoms.set_pbc(True), "periodic"),
        (lambda atoms: atoms.set_constraint(FixAtoms([0])), "atom 0 is fixed in only one"),
        (lambda atoms: atoms.set_constraint(FixAtoms(range(4))), "only fixed atoms"),
        (lambda atoms: atoms.set_constraint(FixAtoms([4])), "an atom that it lacks"),
        (lambda atoms: atoms.set_constraint(FixBondLength(0, 1)), "FixBondLengths"),
        (lambda atoms: atoms.set_chemical_symbols("CNHH"), "kind"),
        (lambda atoms: atoms.set_initial_charges([1, 0, 0, 0]), "charge"),
        (lambda atoms: atoms.set_initial_magnetic_moments([2, 0, 0, 0]), "spin"),
    ],
)
def test_geometries_are_checked_before_any_calculation(spoil, cause):
    reactant, saddle = hydroxycarbene()
    spoil(reactant)
    with pytest.raises(InputError, match=cause):
        Reaction.from_ase(reactant, saddle, calculator=None)


@pytest.mark.parametrize(
    ("isotopes", "cause"),
    [({0: "D"}, "which is C"), ({4: "D"}, "no atom 4"), ({3: -1}, "positive"), (["D"], "map")],
)
def test_isotopes(isotopes, cause):
    with pytest.raises(InputError, match=cause):
        Reaction.from_ase(*hydroxycarbene(), xtb(), isotopes=isotopes)


def test_a_molecular_saddle_that_is_a_minimum_or_belongs_to_another_conformer():
    trans, saddle = hydroxycarbene()
    with pytest.raises(InputError, match="saddle is a minimum"):
        Reaction.from_ase(trans, trans, xtb(), progress=False)
    cis = trans.copy()
    cis.positions[3, 1] *= -1
    with pytest.raises(InputError, match="does not lead out"):
        Reaction.from_ase(cis, saddle, xtb(), progress=False)
