"""Rings of wells, and wells that differ in zero-point energy, against exact levels and counts."""

import shutil
from argparse import Namespace

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from ase import Atoms
from ase.build import molecule
from ase.io import read
from formulas import plane_reaction, x, y
from hypothesis import given
from hypothesis import strategies as st
from systems import DATA, ROOT, xtb

import instnb
from instnb import InputError, cli, tunnelling_splitting
from instnb.cli.splitting import compute, report
from instnb.rates.double_well import DoubleWell
from instnb.search import kinks
from instnb.theory.kink import levels
from instnb.units import WAVENUMBERS_PER_HARTREE

BUMP = 1 - x**2 / 25


@given(st.integers(3, 12), st.floats(1e-12, 1))
def test_the_levels_of_a_ring_are_those_of_its_matrix(wells, coupling):
    forward = np.roll(np.eye(wells), 1, axis=0)
    expected = np.linalg.eigvalsh(-(forward + forward.T))
    np.testing.assert_allclose(levels(coupling, wells) / coupling, expected, atol=1e-12)


def exact_doublet(energy):
    """The gap on a grid, and the lower state's probability of x < 0."""

    def kinetic(grid):
        apart = np.subtract.outer(*[np.arange(len(grid))] * 2)
        waves = np.where(apart == 0, np.pi**2 / 3, 2 * (-1.0) ** apart / np.maximum(apart**2, 1))
        return waves / (2 * (grid[1] - grid[0]) ** 2)

    along, across = np.linspace(-9.5, 9.5, 40), np.linspace(-6, 6, 20)
    matrix = np.diag(sp.lambdify((x, y), energy)(along[:, None], across).ravel())
    matrix += np.kron(kinetic(along), np.eye(20)) + np.kron(np.eye(40), kinetic(across))
    values, states = np.linalg.eigh(matrix)
    return values[1] - values[0], (states[:400, 0] ** 2).sum()


def lopsided(along=0.0, across=0.0):
    """A curved valley whose frequencies rise by those shares from the saddle to the second well."""
    side = sp.tanh(x / 2)
    return (BUMP * (1 + along * side)) ** 2 + ((1 + across * side) * (y - BUMP)) ** 2 / 2


@pytest.mark.parametrize("energy", [lopsided(0, 3e-4), lopsided(-1e-3), lopsided(2e-3, -2e-3)])
def test_wells_of_other_zero_point_energy_against_exact_levels(energy):
    """Without asymmetry the instanton's coupling is 14.4 % too high here, and so it must stay."""
    result = tunnelling_splitting(plane_reaction(energy, [-5, 0], [0, 1]))
    gap, left = exact_doublet(energy)
    assert result.coupling / (gap * np.sqrt(left * (1 - left))) == pytest.approx(1.144, abs=0.004)
    assert result.asymmetry == pytest.approx(gap * (2 * left - 1), rel=0.04)
    assert 1 < result.splitting / gap < 1.144
    assert result.levels.diff("level").item() == pytest.approx(result.splitting.item())


def test_the_coupling_does_not_depend_on_when_the_kink_crosses():
    wells = DoubleWell(plane_reaction(lopsided(0.03, 0.05), [-5, 0], [0, 1]))
    wells.settle(1e-3)
    kink = wells.with_images(400)
    late = np.pad(kink.path, [(30, 0), (0, 0)], mode="edge")[:400]
    late = kinks.find_kink(wells._search, late, kink.beta / 2)
    assert wells.asymmetry * (late.delay - kink.delay) > 0.1
    assert wells.log_splitting(late) == pytest.approx(wells.log_splitting(kink), abs=2e-3)


def test_what_two_levels_cannot_give_has_a_status():
    reaction = plane_reaction(lopsided(0, 1e-3), [-5, 0], [0, 1])
    plain, corrected = tunnelling_splitting(reaction, methods=["instanton", "corrected"]).status
    assert plain == "ok" and "same zero-point energy" in corrected.item()
    far = tunnelling_splitting(plane_reaction(lopsided(0, 0.4), [-5, 0], [0, 1]))
    assert np.isnan(far.coupling) and "half of their lowest quantum" in far.status.item()


@pytest.mark.parametrize("tilt", [1e-6, 1e-3, 3e-3, 0.02])
def test_rates_and_splittings_never_point_to_each_other(tilt):
    reaction = plane_reaction(BUMP**2 + y**2 / 2 - tilt * x, [-5, 0], [0, 0])
    with pytest.raises(InputError, match="the second lies -") as refusal:
        tunnelling_splitting(reaction)
    cold = reaction.crossover_temperature / np.array([2, 4])
    status = instnb.thermal_rates(reaction, cold, methods="determinant", images=400).status
    assert ("thermal_rates" in str(refusal.value)) == (tilt > 0.01)
    assert ("tunnelling_splitting" in str(status.values)) <= (tilt < 0.01)


def run(case, tmp_path, capsys, job="job.toml", options=()):
    """The saved result and the table of a job, which must take at most 55 Hessians' calls."""
    shutil.copytree(DATA / "wells" / case, tmp_path / case)
    saved = tmp_path / "splitting.nc"
    options = ["--output", str(saved), *options]
    assert cli.main(["splitting", str(tmp_path / case / job), *options]) == 0
    out, err = capsys.readouterr()
    atoms = len(read(next((tmp_path / case).glob("*.xyz"))))
    assert int(err.split(" new calculations")[0].split()[-1]) < 55 * 6 * atoms
    return xr.load_dataset(saved), " ".join(out.split())


def test_a_chiral_methyl_rotor_is_a_ring_of_three(tmp_path, capsys):
    result, table = run("rotor-wells", tmp_path, capsys, "chiral.toml", ["--rtol", "0.01"])
    assert result.frequency.item() == pytest.approx(3.37, rel=0.02)
    np.testing.assert_allclose(result.levels[0] / result.coupling[0], [-2, 1, 1])
    assert (result.symmetry_factor, result.symmetry_factor_found) == (1, 2)
    assert result.format_version == 2 and "ring of 3 wells" in table and "Note" not in table


def test_the_factor_of_a_rate_gets_a_remark(tmp_path, capsys):
    result, table = run("splitting-factor", tmp_path, capsys)
    assert result.coupling.item() == pytest.approx(2 * 9.074e-10, rel=0.02)
    assert "symmetry factor 2, but the geometries give 1" in table


def test_vinyl_with_one_deuterium(tmp_path, capsys):
    result, table = run("vinyl-d", tmp_path, capsys, options=["--rtol", "0.03"])
    assert result.asymmetry * WAVENUMBERS_PER_HARTREE == pytest.approx(-53, rel=0.02)
    assert result.splitting == pytest.approx(np.hypot(result.asymmetry, 2 * result.coupling))
    assert result.error < 0.01 and "Asymmetry" in table


def test_a_label_on_one_side_leaves_both_isotopologues_their_splitting(tmp_path, capsys):
    result, table = run("unequal-isotopologue", tmp_path, capsys)
    assert (result.status == "ok").all() and result.asymmetry[0] == 0
    # The label hardly moves, so it shifts the wells and leaves their coupling.
    assert result.coupling[1] == pytest.approx(result.coupling[0], rel=0.02)
    assert result.wavenumber[1] > 1.1 * result.wavenumber[0] and "in the coupling" in table


def automatic(pair):
    return instnb.Reaction.from_ase(*pair, xtb(), symmetry_factor="auto", progress=False)


@pytest.fixture(scope="module")
def methanol():
    methyl = [(1.03 * np.cos(a), 1.03 * np.sin(a), -0.38) for a in 2 * np.pi * np.arange(3) / 3]
    return automatic(
        Atoms("COHHHH", [(0, 0, 0), (0, 0, 1.41), (*hydroxyl, 1.7), *methyl])
        for hydroxyl in [(0.455, 0.788), (0.91, 0)]
    )


@pytest.mark.parametrize(
    ("labels", "wells"), [((), 3), ((2,), 3), ((3, 4, 5), 3), ((3,), 0), ((4,), 0), ((4, 5), 0)]
)
def test_labels_that_break_a_ring_leave_only_the_coupling(methanol, labels, wells):
    found = DoubleWell(methanol.with_isotopes(dict.fromkeys(labels, "D")))
    assert (found.network.wells, found.network.neighbours, found.paths) == (wells, 2, 1)
    assert bool(found.network.missing) == (not wells)


def test_a_refusal_for_one_isotopologue_leaves_the_other_its_result(methanol):
    options = Namespace(images=None, rtol=0.1, methods=None)
    both = compute(methanol, options, {"isotope_effect": {4: "D"}}).assign_attrs(title="")
    assert both.splitting[0] == pytest.approx(3 * both.coupling[0].item())
    assert np.isnan(both.splitting[1]) and 0 < both.coupling[1] < both.coupling[0]
    assert "[1] the isotopes make the wells" in report(both)


def test_two_methyl_groups_form_no_ring():
    ether, saddle = molecule("CH3OCH3"), molecule("CH3OCH3")
    methyl = [n for n in range(3, 9) if ether.get_distance(0, n) < 1.2]
    saddle.rotate_dihedral(2, 1, 0, methyl[0], 60, indices=methyl)
    reaction = automatic([ether, saddle])
    found = DoubleWell(reaction)
    assert (reaction.symmetry_factor, found.paths, found.network.wells) == (4, 1, 0)
    assert "4 equal neighbours" in found.network.missing


def test_a_chiral_rotor_turns_both_ways_also_when_saved(tmp_path):
    rotor = automatic(read(DATA / "wells" / "rotor-wells" / f"chiral_{n}.xyz") for n in "rs")
    instnb.save_reaction(rotor, tmp_path)
    for each in (rotor, instnb.load_reaction(tmp_path)):
        labels = [(), (5,), (2, 3, 4), (2,)]
        factors = [each.with_isotopes(dict.fromkeys(n, "D")).symmetry_factor for n in labels]
        assert factors == [2, 2, 2, 1]


def test_a_reaction_that_loses_a_bond_pays_nothing_for_the_count(monkeypatch):
    monkeypatch.setattr("instnb.reaction.degenerate.descend", None)
    folder = ROOT / "examples" / "hydroxymethylene"
    assert automatic(read(folder / f"{n}.xyz") for n in ("reactant", "saddle")).symmetry_factor == 1


def test_a_rotor_that_a_label_makes_chiral_turns_both_ways():
    rotor = automatic(read(DATA / "wells" / "splitting-factor" / f"achiral_{n}.xyz") for n in "rs")
    assert rotor.symmetry_factor == rotor.with_isotopes({6: 18.0}).symmetry_factor == 2
