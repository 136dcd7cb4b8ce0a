"""The store of evaluations, failing calculators, and PySCF."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from systems import Leps, column, hydrogen_exchange, hydroxycarbene, xtb

import instnb
from instnb import EvaluationError, InputError, Reaction
from instnb.units import ANGSTROM_PER_BOHR


class Unreliable(Leps):
    """Fails whenever `fails(atoms)` says so."""

    def fails(self, atoms):
        return False

    def calculate(self, atoms=None, *arguments):
        if self.fails(atoms):
            raise RuntimeError("SCF not converged")
        super().calculate(atoms)


def test_an_interrupted_run_resumes_without_repeating_or_losing_a_call(tmp_path):
    whole = hydrogen_exchange(Unreliable())
    expected = instnb.thermal_rates(whole, 300)
    calculator, seen = Unreliable(), []

    def interrupt_every_37th(atoms):
        seen.append((atoms.positions.round(9) + 0.0).tobytes())
        if len(seen) % 37 == 0:
            seen[-1] = None
            raise KeyboardInterrupt

    calculator.fails = interrupt_every_37th
    for _ in range(20):
        try:
            rates = instnb.thermal_rates(hydrogen_exchange(calculator, store=tmp_path / "s"), 300)
            break
        except KeyboardInterrupt:
            continue
    finished = [positions for positions in seen if positions]
    # Each opening repeats the first point, and nothing else. The first tries two spins there.
    repeats = len(seen) - len(finished) + 2
    assert repeats > 2 and finished.count(seen[0]) == 1 + repeats
    assert len(finished) - repeats == len(set(finished)) == whole.calculator_calls
    np.testing.assert_array_equal(rates.rate, expected.rate)


def test_a_store_with_other_settings_atoms_or_format_is_refused_and_left_alone(tmp_path):
    store = tmp_path / "store.sqlite"
    hydrogen_exchange(store=store)
    content = store.read_bytes()
    with pytest.raises(InputError, match="well was 0.0, is now 0.001"):
        hydrogen_exchange(Leps(well=0.001), store=store)
    with pytest.raises(InputError, match="species was"):
        Reaction.from_ase(*hydroxycarbene(), Leps(), store=store)
    assert store.read_bytes() == content
    assert hydrogen_exchange(store=store, isotopes={0: "D"}).calculator_calls == 0
    with closing(sqlite3.connect(store)) as database, database:
        database.execute("UPDATE about SET format_version = 2")
    with pytest.raises(InputError, match="upgrade"):
        hydrogen_exchange(store=store)


def test_a_file_that_is_no_store_is_refused_and_left_alone(tmp_path):
    notes = tmp_path / "notes.txt"
    notes.write_text("not a database\n" * 100)
    with pytest.raises(InputError, match="cannot be used as a store"):
        hydrogen_exchange(store=notes)
    assert notes.read_text() == "not a database\n" * 100


def test_a_failed_calculation_names_its_image_and_keeps_the_rest():
    calculator = Unreliable()
    reaction = hydrogen_exchange(calculator)
    points = reaction.saddle.position * np.linspace(1.1, 1.5, 5)[:, None]
    calculator.fails = lambda atoms: np.allclose(
        atoms.positions.ravel(), points[2] * ANGSTROM_PER_BOHR
    )
    with pytest.raises(EvaluationError, match="image 3 of 5.*SCF not converged"):
        reaction.potential(points, hessians=False)
    calculator.fails, before = lambda atoms: False, reaction.calculator_calls
    reaction.potential(points, hessians=False)
    assert reaction.calculator_calls == before + 1


def test_a_calculator_that_fails_far_out_costs_only_the_cold_temperature():
    calculator = Unreliable()
    reaction = hydrogen_exchange(calculator)
    calculator.fails = lambda atoms: atoms.get_all_distances().max() > 2.1
    rates = instnb.thermal_rates(reaction, [150, 0.9 * reaction.crossover_temperature])
    cold, warm = column(rates, "status", "determinant")
    assert "SCF not converged" in cold
    assert warm == "ok"


class ThroughFiles(Leps):
    def calculate(self, atoms=None, *arguments):
        with (Path(self.directory) / "input").open("x") as file:
            file.write("a second calculation in this folder would fail")
        super().calculate(atoms)


def test_parallel_calculators_get_a_folder_each(tmp_path):
    with ThreadPoolExecutor(3) as threads:
        parallel = hydrogen_exchange(ThroughFiles(directory=tmp_path), executor=threads)
    np.testing.assert_array_equal(parallel.saddle.hessian, hydrogen_exchange().saddle.hessian)


def test_a_loosely_converged_calculator_gives_the_same_rates():
    loose, tight = (
        instnb.thermal_rates(Reaction.from_ase(*hydroxycarbene(), xtb(a), progress=False), 400)
        for a in (1.0, 1e-4)
    )
    np.testing.assert_allclose(loose.rate, tight.rate, rtol=5e-3)


def test_progress_shows_on_long_work_only(capsys):
    reaction = Reaction.from_ase(None, Atoms("H3", [(0, 0, -1), (0, 0, 0), (0, 0, 1)]), Leps())
    sampler = reaction.potential.sampler
    capsys.readouterr()
    for seconds, shown in [(-1e6, False), (10, True)]:
        sampler.seconds = seconds
        reaction.potential(reaction.saddle.position[None] * (1.1 + shown), hessians=False)
        assert ("calculations done" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(("xc", "symbols"), [("b3lyp5", "FH"), ("hf", "H3")])
def test_pyscf_hessian_is_the_derivative_of_its_gradient(xc, symbols):
    pytest.importorskip("pyscf")
    calculator = instnb.PySCF(xc, "sto-3g")
    atoms = Atoms(symbols)
    atoms.positions = [(0, 0, 0), (0.3, 0.2, 0.9), (0.1, 0.5, 1.9)][: len(atoms)]
    direction = np.cos(np.arange(3 * len(atoms)))
    ends = []
    for sign in (1, -1):
        moved = atoms.copy()
        moved.positions += sign * 1e-3 * ANGSTROM_PER_BOHR * direction.reshape(-1, 3)
        ends.append(calculator(moved, hessian=False))
    middle = calculator(atoms, hessian=True)
    slope = (ends[0].energy - ends[1].energy) / 2e-3
    assert middle.gradient @ direction == pytest.approx(slope, abs=1e-5)
    change = (ends[0].gradient - ends[1].gradient) / 2e-3
    np.testing.assert_allclose(middle.hessian @ direction, change, atol=1e-4)
