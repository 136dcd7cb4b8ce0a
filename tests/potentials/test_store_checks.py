"""A store serves no other calculator's numbers, and a calculator is believed only so far."""

import json
import shutil
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.dftd3 import DFTD3
from ase.calculators.mixing import SumCalculator
from ase.calculators.morse import MorsePotential
from ase.vibrations import Vibrations
from systems import ROOT, Leps, hydroxycarbene, xtb

import instnb
from instnb import EvaluationError, InputError
from instnb.potentials import programs
from instnb.potentials.atoms import position_of
from instnb.potentials.calculator import AseEngine, Snapshot
from instnb.potentials.checks import open_sampler
from instnb.potentials.electrons import with_states
from instnb.potentials.sampled import SampledPotential
from instnb.potentials.store import Store
from instnb.units import ANGSTROM_PER_BOHR

H3 = Atoms("H3", [(0, 0, -0.95), (0.1, 0, 0), (0, 0.2, 0.95)])
START = position_of(H3)


class Model(Leps):
    """Like a machine-learned model, it keeps its weights outside its parameters."""

    def __init__(self, weight=1.0):
        super().__init__()
        self.weight, self._seen = weight, []

    def calculate(self, atoms=None, *arguments):
        super().calculate(atoms)
        self._seen.append(len(atoms))
        self.results = {name: self.weight * value for name, value in self.results.items()}


def opened(calculator, store=None, saddle=H3, reactants=(), executor=None):
    reactants, saddle = with_states(list(reactants), saddle, calculator)
    sampler = open_sampler(calculator, reactants, saddle, store, executor, False)
    sampler.at = lambda point: sampler.run(saddle, point[None], [1], False)[0]
    return sampler


def old_store(path, settings, records):
    """As the first release wrote it, with the sums of charges and moments in the names."""
    store = Store(path, {**settings, "species": sorted(records)})
    for name, (atoms, record) in records.items():
        store.put(name, position_of(atoms), record)
    store.close()
    return path


def test_two_models_with_the_same_parameters_do_not_share_a_store(tmp_path):
    store = tmp_path / "store"
    opened(Model(), store).at(START)
    content = store.read_bytes()
    with pytest.raises(InputError, match="another calculator, model"):
        opened(Model(1.01), store)
    same = Model()
    opened(same, store).at(START)
    assert same._seen == [3] and store.read_bytes() == content


@pytest.mark.parametrize("wrap", [lambda inner: inner, lambda inner: SumCalculator([inner])])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda model: model.set(well=0.01), "well was 0.0, is now 0.01"),
        (lambda model: setattr(model, "weight", 1.01), "another calculator, model"),
    ],
)
def test_a_change_during_a_run_is_refused_every_time(wrap, change, cause):
    model = Model()
    sampler = opened(wrap(model))
    sampler.at(START)
    change(model)
    for _ in range(2):
        with pytest.raises(InputError, match=cause):
            sampler.at(1.1 * START)
    assert len(sampler.store) == 1


def test_the_calculator_inside_dftd3_is_watched_too():
    inner = Leps()
    engine = AseEngine(DFTD3(dft=inner, xc="pbe", command="unused"))
    before = Snapshot(engine)
    inner.set(well=0.01)
    assert inner in programs.parts(engine.calculator)
    assert Snapshot(engine).settings != before.settings


def test_a_store_of_format_1_serves_every_point_after_one_check(tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "format-1" / "store.db", tmp_path)
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("SELECT species, point, energy FROM records").fetchall()
    model = type("Leps", (Model,), {})()
    species = {3: H3, 2: H3[:2], 1: H3[:1]}
    sampler = opened(model, path, reactants=[species[1], species[2]])
    for _, point, energy in rows:
        point = np.frombuffer(point)
        assert sampler.run(species[len(point) // 3], point[None], [1], False)[0].energy == energy
    assert len(rows) == 157 and model._seen == [3]
    new = sampler.at(START)
    assert opened(model, path, reactants=[species[1], species[2]]).at(START).energy == new.energy
    assert model._seen == [3, 3, 3]


@pytest.mark.parametrize("heard", [True, False])
def test_an_old_store_of_ions_serves_only_if_the_calculator_heard_their_charges(tmp_path, heard):
    saddle, engine = hydroxycarbene()[1], AseEngine(xtb())
    ions = [saddle[:2], saddle[2:]]
    records = {"C O H H, charge 0, moment 0": (saddle, engine(saddle, False))}
    for atoms, charge in zip(ions, (-1, 1), strict=True):
        neutral = engine(atoms, False)
        atoms.set_initial_charges([charge, 0])
        name = f"{' '.join(atoms.symbols)}, charge {charge}, moment 0"
        records[name] = atoms, engine(atoms, False) if heard else neutral
    store = old_store(tmp_path / "store", engine.settings, records)
    if heard:
        assert len(opened(xtb(), store, saddle, ions).store) == 3
    else:
        with pytest.raises(InputError, match=r"stored point of CO \(charge -1"):
            opened(xtb(), store, saddle, ions)


def test_a_store_that_goes_missing_in_mid_run_is_named(tmp_path):
    sampler = opened(Leps(), tmp_path / "store")
    sampler.at(START)
    (tmp_path / "store").unlink()
    with pytest.raises(EvaluationError, match="store can no longer be written"):
        sampler.at(1.1 * START)


def test_a_used_sum_goes_to_an_executor_and_what_cannot_is_named():
    saddle, calculator = hydroxycarbene()[1], SumCalculator([xtb(), MorsePotential()])
    expected = AseEngine(calculator)(saddle, False).energy
    with ThreadPoolExecutor(1) as thread:
        sampler = opened(calculator, saddle=saddle, executor=thread)
        assert sampler.at(position_of(saddle)).energy == pytest.approx(expected, abs=1e-9)
        calculator.lock = threading.Lock()
        with pytest.raises(InputError, match="cannot be copied"):
            opened(calculator, saddle=saddle, executor=thread).at(position_of(saddle))


@pytest.mark.parametrize(("step", "jump"), [(0.005, 0.001), (0.1, 0.01)])
def test_a_jump_to_another_state_is_noticed_also_on_resuming(tmp_path, step, jump):
    class Jumping(Leps):
        def calculate(self, atoms=None, *arguments):
            super().calculate(atoms)
            self.results["energy"] += 27.2 * jump * (atoms.positions[2, 2] > 0.951)

    direction = np.eye(9)[8]
    for _ in range(2):
        sampler = opened(Jumping(), tmp_path / "store")
        for steps in (-2, -1, 0):
            sampler.at(START + steps * step * direction)
        with pytest.raises(EvaluationError, match="another electronic state"):
            sampler.at(START + step * direction)


def with_hessian(shape, folder):
    class Analytic(Model):
        def get_hessian(self, atoms):
            moved = Atoms(atoms, calculator=Leps())
            modes = Vibrations(moved, name=folder / "vibrations", delta=1e-4)
            modes.clean()
            modes.run()
            return shape(modes.get_vibrations().get_hessian_2d())

    return Analytic()


@pytest.mark.parametrize(
    "shape",
    [lambda h: h, lambda h: h.reshape(9, 3, 3), lambda h: [0.9 * h, 1.1 * h]],
    ids=["AIMNet2", "MACE", "committee"],
)
def test_a_calculators_own_hessian_is_used(tmp_path, shape):
    expected = SampledPotential(opened(Leps()), H3)(START[None]).hessians
    for calls in (1, 0):
        sampler = opened(with_hessian(shape, tmp_path), tmp_path / "store")
        found = SampledPotential(sampler, H3)(START[None]).hessians
        assert sampler.engine.analytic_hessians and sampler.calls == calls
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("shape", [lambda h: h * ANGSTROM_PER_BOHR**2, lambda h: h[:3, :3]])
def test_a_hessian_in_other_units_or_of_another_size_is_not(tmp_path, shape):
    with pytest.warns(UserWarning, match="get_hessian is not used"):
        assert not opened(with_hessian(shape, tmp_path)).engine.analytic_hessians


@pytest.mark.parametrize(("symbols", "spin"), [("OH", 2), ("O", 3), ("F", 2)])
def test_pyscf_converges_degenerate_radicals(symbols, spin):
    pyscf = pytest.importorskip("pyscf")
    atoms = Atoms(symbols, info={"spin": spin})
    atoms.positions[1:, 2] = 0.98
    molecule = pyscf.M(atom=[(a.symbol, a.position) for a in atoms], basis="6-31g", spin=spin - 1)
    plain = molecule.KS(xc="b3lyp").density_fit().run(verbose=0)
    assert instnb.PySCF(basis="6-31g")(atoms, False).energy == pytest.approx(plain.e_tot, abs=2e-6)


def test_pyscf_falls_back_on_newton_and_names_the_species_that_fails():
    pytest.importorskip("pyscf")
    saddle, options = hydroxycarbene()[1], {"xc": "hf", "basis": "sto-3g", "density_fit": False}
    expected = instnb.PySCF(**options)(saddle, False)
    for changes in ({"max_cycles": 5}, {"level_shift": 0.2}):
        found = instnb.PySCF(**options, **changes)(saddle, False)
        np.testing.assert_allclose(found.gradient, expected.gradient, atol=1e-5)
    with pytest.raises(EvaluationError, match=r"COH2 \(charge 0, multiplicity 1\).*level_shift"):
        opened(instnb.PySCF(**options, max_cycles=1), saddle=saddle).at(position_of(saddle))


def test_pyscf_loads_core_potentials_and_refuses_an_old_store_without_them(tmp_path):
    pyscf = pytest.importorskip("pyscf")
    atoms = Atoms("HI", [(0, 0, 0), (0, 0, 1.61)])
    calculator = instnb.PySCF("hf", "def2-svp", density_fit=False)
    plain = pyscf.M(atom="H 0 0 0; I 0 0 1.61", basis="def2-svp", ecp={"I": "def2-svp"}, verbose=0)
    record = calculator(atoms, False)
    assert record.energy == pytest.approx(plain.HF().kernel(), abs=1e-6)
    old = json.loads(
        '{"calculator": "PySCF", "xc": "hf", "basis": "def2-svp", "charge": null,'
        ' "multiplicity": null, "grid_level": 3, "density_fit": false}'
    )
    name, bare = "H I, charge 0, moment 0", record._replace(energy=record.energy - 1700)
    assert len(
        opened(calculator, old_store(tmp_path / "a", old, {name: (atoms, record)}), atoms).store
    )
    with pytest.raises(InputError, match="differs by 1.7e"):
        opened(calculator, old_store(tmp_path / "b", old, {name: (atoms, bare)}), atoms)

    neon = Atoms("Ne")
    with pytest.raises(RuntimeError, match="name one with ecp"):
        instnb.PySCF("hf", "ccecp-cc-pvdz", density_fit=False)(neon, False)
    named = instnb.PySCF("hf", "ccecp-cc-pvdz", density_fit=False, ecp="ccecp")(neon, False)
    plain = pyscf.M(atom="Ne", basis="ccecp-cc-pvdz", ecp="ccecp", verbose=0)
    assert named.energy == pytest.approx(plain.HF().kernel(), abs=1e-6)


def test_pyscf_without_density_fitting_needs_no_earlier_import():
    pytest.importorskip("pyscf")
    code = (
        "import ase, instnb; atoms = ase.Atoms('H2', [(0, 0, 0), (0, 0, 0.74)]);"
        "print(instnb.PySCF('lda', 'sto-3g', density_fit=False)(atoms, True).hessian[2, 2])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert 0.3 < float(done.stdout) < 0.6
