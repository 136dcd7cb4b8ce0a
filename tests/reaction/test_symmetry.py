"""Point groups, the symmetry factor, and what a result records of its reaction."""

import csv

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from systems import DATA, Leps, cubic_well, hydrogen_exchange, planar, xtb

import instnb
from instnb import InputError, Reaction
from instnb.potentials.atoms import masses_of, position_of
from instnb.reaction.symmetry import operations

# The order of the point group, and the rotational symmetry number.
GROUPS = {
    "CH4": (24, 12), "NH3": (6, 3), "H2O": (4, 2), "C6H6": (24, 12), "C2H6": (12, 6),
    "C2H4": (8, 4), "BF3": (12, 6), "C3H4_D2d": (8, 4), "H2O2": (2, 2), "CH3OH": (2, 1),
    "butadiene": (4, 2), "CH3O": (2, 1), "CO2": (4, 2), "HCN": (2, 1), "H2": (4, 2), "H": (2, 1),
}  # fmt: skip


def group_of(atoms):
    return operations(position_of(atoms), masses_of(atoms), atoms.numbers)


def counts(group):
    return len(group), sum(each.proper for each in group)


@pytest.mark.parametrize("name", GROUPS)
@settings(max_examples=3)
@given(seed=st.integers(0, 999), noise=st.sampled_from([0, 0.001, 0.004]))
def test_point_groups_in_any_orientation_and_with_noise(name, seed, noise):
    atoms = molecule(name)
    atoms = atoms[np.random.default_rng(seed).permutation(len(atoms))]
    atoms.positions = Rotation.random(random_state=seed).apply(atoms.positions) + 3
    atoms.rattle(noise, seed)
    group = group_of(atoms)
    assert counts(group) == GROUPS[name]
    centred = (atoms.positions - atoms.get_center_of_mass()).ravel()
    assert max(np.abs(each.apply(centred) - centred).max() for each in group) < 1e-4 + 8 * noise


@pytest.mark.parametrize(
    ("masses", "expected"),
    [
        ([2, 1, 1, 1], (6, 3)),
        ([2, 2, 1, 1], (4, 2)),
        ([3, 2, 1, 1], (2, 1)),
        ([4, 3, 2, 1], (1, 1)),
    ],
)
def test_labels_lower_the_symmetry(masses, expected):
    methane = molecule("CH4")
    methane.set_masses([12, *masses])
    assert counts(group_of(methane)) == expected


def test_operations_at_the_edge_of_the_tolerance_are_still_a_group():
    for seed in range(6):
        benzene = molecule("C6H6")
        benzene.rattle(0.008, seed)
        assert 24 % len(group_of(benzene)) == 0


def automatic(reactant, saddle, calculator=None):
    calculator = calculator or xtb()
    return Reaction.from_ase(reactant, saddle, calculator, symmetry_factor="auto", progress=False)


def turned(name, dihedral, angle, moving):
    saddle = molecule(name)
    saddle.set_dihedral(*dihedral, angle, indices=moving)
    return molecule(name), saddle


def inverting_ammonia():
    saddle = molecule("NH3")
    saddle.positions[:, 2] = 0
    return molecule("NH3"), saddle


def two_fluorides():
    part = planar("FH", [(0, 0), (0.92, 0)])
    return [part, part], planar("FHFH", [(-1.0, 0), (0, 0.6), (1.0, 0), (0, -0.6)])


@pytest.mark.parametrize(
    ("species", "paths"),
    [
        (turned("HCOOH", (2, 1, 0, 3), 95, [3]), 2),  # to either side of the plane
        (turned("C2H6", (2, 0, 1, 5), 0, [5, 6, 7]), 2),  # clockwise or not
        (inverting_ammonia(), 1),
        (two_fluorides(), 0.5),  # one path for each pair, and [A]² counts each pair twice
    ],
)
def test_paths_that_can_be_counted_by_hand(species, paths):
    assert automatic(*species).symmetry_factor == paths


def test_hydrogen_abstraction_from_methane():
    pytest.importorskip("pyscf")
    methane = molecule("CH4")
    axis = methane.positions[1] / np.linalg.norm(methane.positions[1])
    saddle = methane + Atoms("H", [2.27 * axis])
    saddle.positions[1] = 1.35 * axis
    saddle.positions[2:5] += 0.09 * axis
    method = instnb.PySCF("hf", "sto-3g", density_fit=False)
    reaction = automatic([Atoms("H"), methane], saddle, method)
    assert reaction.symmetry_factor == 4
    # CH₃D gives up its D in one way, and an H in three.
    assert [reaction.with_isotopes({atom: "D"}).symmetry_factor for atom in (1, 2, 5)] == [1, 3, 4]


@pytest.fixture(scope="module")
def exchange():
    return hydrogen_exchange(lambda charge, multiplicity: Leps(), symmetry_factor="auto")


def test_an_automatic_factor_follows_the_labels(exchange):
    assert exchange.symmetry_factor == 2
    assert [exchange.with_isotopes({atom: "D"}).symmetry_factor for atom in range(3)] == [2, 1, 1]
    assert exchange.with_isotopes({1: "D"}).with_isotopes({2: "D"}).symmetry_factor == 2
    stated = exchange.with_symmetry_factor(3).with_isotopes({1: "D"})
    assert (stated.symmetry_factor, stated.symmetry_factor_found) == (3, 1)
    plain = exchange.with_symmetry_factor(1)
    auto, fixed = (
        instnb.kinetic_isotope_effects(each, 300, {1: "D"}, methods="tst").kie.item()
        for each in (exchange, plain)
    )
    assert auto == pytest.approx(2 * fixed)


def test_auto_is_refused_where_nothing_tells(exchange):
    with pytest.raises(InputError, match="a model has no atoms"):
        cubic_well().with_symmetry_factor("auto")
    with pytest.raises(InputError, match="no reactant"):
        automatic(None, inverting_ammonia()[1])
    with pytest.raises(InputError, match="positive number"):
        exchange.with_symmetry_factor("automatic")


def test_auto_for_the_files_of_dlfind():
    reaction, _ = instnb.read_dlfind(DATA / "dlfind-carbene-xtb", "auto")
    assert reaction.automatic_symmetry
    assert reaction.symmetry_factor == reaction.symmetry_factor_found


def test_saved_rates_say_what_was_computed(exchange, tmp_path):
    reaction = exchange.with_isotopes({0: "D", 2: 4.5}, symmetry_factor=2)
    rates = instnb.thermal_rates(reaction, 300, methods="tst")
    for suffix in ("nc", "csv"):
        instnb.save_rates(rates, tmp_path / f"rates.{suffix}")
    loaded = instnb.load_rates(tmp_path / "rates.nc")
    with open(tmp_path / "rates.csv") as file:
        (row,) = csv.DictReader(file)
    expected = {
        "charge": 0,
        "multiplicity": 2,
        "isotopes": "D at 0, 4.5 Da at 2",
        "symmetry_factor": 2.0,
        "symmetry_factor_found": 1.0,
    }
    assert {name: loaded.attrs[name] for name in expected} == expected
    assert [row[name] for name in expected] == [str(value) for value in expected.values()]
    stretch = reaction.reactants[1].frequencies * instnb.units.WAVENUMBERS_PER_HARTREE
    np.testing.assert_array_equal(loaded.reactant_wavenumbers, stretch, strict=True)
    assert len(loaded.saddle_wavenumbers) == 3
