"""Charge and spin: who may state them, and that each calculator hears them."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.calculators.gamess_us import GAMESSUS
from ase.calculators.gaussian import Gaussian
from ase.calculators.mixing import SumCalculator
from ase.calculators.mopac import MOPAC
from ase.calculators.nwchem import NWChem
from ase.calculators.orca import ORCA, OrcaProfile
from ase.calculators.psi4 import Psi4
from ase.calculators.qchem import QChem
from ase.constraints import FixAtoms
from hypothesis import given
from hypothesis import strategies as st
from systems import Leps, hydroxycarbene, xtb

import instnb
from instnb import EvaluationError, InputError, Reaction
from instnb.potentials.atoms import position_of
from instnb.potentials.checks import open_sampler
from instnb.potentials.electrons import state_of, with_states

# Its energy, in hartree, is the charge + 10 × the multiplicity + the second atom's x in ångström.
STAND_IN_FOR_ORCA = """
import sys, time
lines = open(sys.argv[1]).read().split("*")[1].splitlines()
_, charge, multiplicity = lines[0].split()
energy = int(charge) + 10 * int(multiplicity) + float(lines[2].split()[1])
time.sleep(0.01)
if "engrad" in open(sys.argv[1]).read().lower():
    slopes = ["0.0"] * 3 + ["0.529177"] + ["0.0"] * (3 * len(lines) - 7)
    rows = ["# The current gradient in Eh/bohr", "#", *slopes, "#", "# The atomic numbers"]
    open("orca.engrad", "w").write("\\n".join(rows) + "\\n")
print("Number of atoms ...", len(lines) - 1)
print("CARTESIAN COORDINATES (ANGSTROEM)\\n---", *lines[1:], sep="\\n")
print("\\nFINAL SINGLE POINT ENERGY", energy)
print("****ORCA TERMINATED NORMALLY****")
"""
FAILING = f'"{sys.executable}" -S -c "raise SystemExit(1)"'


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def water(**info):
    return Atoms("OH2", [(0, 0, 0), (0.96, 0, 0), (-0.25, 0.93, 0)], info=info)


def sampler_for(calculator, atoms, store=None, executor=None):
    _, atoms = with_states([], atoms, calculator)
    return open_sampler(calculator, [], atoms, store, executor, False), atoms


def energy(calculator, atoms):
    sampler, atoms = sampler_for(calculator, atoms)
    return sampler.run(atoms, position_of(atoms)[None], [1], False)[0].energy


def orca(keywords="EnGrad", **parameters):
    Path("orca.py").write_text(STAND_IN_FOR_ORCA)
    command = f'"{sys.executable}" -S "{Path("orca.py").resolve()}"'
    return ORCA(profile=OrcaProfile(command), orcasimpleinput=keywords, **parameters)


def test_a_charge_in_info_gives_the_cations_rate():
    def rate(calculator, **info):
        pair = [Atoms(atoms, info=info) for atoms in hydroxycarbene()]
        reaction = Reaction.from_ase(*pair, calculator, progress=False)
        assert all(atoms.info == info and not atoms.has("initial_charges") for atoms in pair)
        return instnb.thermal_rates(reaction, 300, methods="tst")

    charged = xtb()
    charged.set(charge=1)
    for rates in (rate(xtb(), charge=1), rate(charged)):
        assert (rates.charge, rates.multiplicity) == (1, 2)
        assert rates.rate.item() == pytest.approx(3.346e-16, rel=2e-3)


@given(st.integers(-2, 2), st.integers(0, 2), st.sampled_from(["mult", "spin", "multiplicity", ""]))
def test_each_way_to_state_a_state_gives_it_and_keeps_the_rest(charge, pairs, key):
    multiplicity = 1 + charge % 2 + 2 * pairs
    atoms = water(charge=charge, **{key or "name": multiplicity})
    if not key:
        atoms.set_initial_magnetic_moments([(multiplicity - 1) / 3] * 3)
    atoms.set_masses([16, 2, 1])
    atoms.cell, atoms.constraints = [7, 8, 9], FixAtoms([0])
    _, marked = with_states([], atoms, Leps())
    assert state_of(marked) == (charge, multiplicity)
    assert marked.get_initial_charges().sum() == charge
    assert marked.get_initial_magnetic_moments().sum() == multiplicity - 1
    assert list(marked.get_masses()) == [16, 2, 1] and marked == atoms and marked.constraints


@pytest.mark.parametrize(
    ("atoms", "calculator", "cause"),
    [
        (Atoms(water(charge=1), charges=[-1, 0, 0]), Leps(), "1 by the entry.*-1 by the initial"),
        (water(mult=3, spin=1), Leps(), "3 by the entry 'mult'.*1 by the entry 'spin'"),
        (water(charge=1), Gaussian(charge=-1), "-1 by the keyword charge of Gaussian but 1 by"),
        (water(spin=1), SumCalculator([NWChem(dft={"mult": 3})]), "3 by the keyword dft.mult"),
        (water(spin=2), Leps(), r"10 electrons.*2S \+ 1"),
        (water(charge=0.5), Leps(), "whole number"),
    ],
)
def test_contradictions_name_both_sources(atoms, calculator, cause):
    with pytest.raises(InputError, match=cause):
        with_states([], atoms, calculator)


def test_a_solid_keeps_its_moments_and_its_cell_is_part_of_its_name():
    solid = Atoms("Cu", magmoms=[0.6], cell=[2.5, 2.5, 2.5], pbc=True)
    sampler, marked = sampler_for(EMT(), solid, "store")
    assert list(marked.get_initial_magnetic_moments()) == [0.6] and not marked.info
    sampler.run(marked, np.zeros((1, 3)), [1], False)
    solid.cell[0, 0] = 2.6
    with pytest.raises(InputError, match="species was"):
        sampler_for(EMT(), solid, "store")
    with pytest.raises(InputError, match="ORCA would ignore the periodic cell"):
        sampler_for(orca(), solid)


@pytest.mark.parametrize("wrap", [lambda inner: inner, lambda inner: SumCalculator([inner])])
def test_orca_hears_the_state_and_is_left_as_it_was(wrap):
    inner = orca(charge=0, mult=1)
    before = dict(inner.parameters), inner.directory
    assert energy(wrap(inner), water(charge=1)) == pytest.approx(21.96)
    assert energy(wrap(inner), water(spin=3)) == pytest.approx(30.96)
    assert (inner.parameters, inner.directory) == before
    assert [path.name for path in Path().iterdir()] == ["orca.py"]


@pytest.mark.parametrize(
    ("make", "wanted"),
    [
        (lambda: NWChem(xc="b3lyp"), r"\ncharge -1\n.*mult 4"),
        (lambda: NWChem(theory="mp2"), r"\ncharge -1\n.*nopen 3"),
        (Gaussian, r"\n-1 4\n"),
        (QChem, r"\$molecule\s+-1 4\n"),
        (lambda: GAMESSUS(userscr="."), r"ICHARG=-1.*MULT=4.*SCFTYP=UHF"),
        (MOPAC, r"CHARGE=-1 QUARTET"),
    ],
)
def test_programs_are_sent_the_state_and_a_failures_folder_is_kept(make, wanted):
    calculator = make()
    calculator.command = FAILING
    with pytest.raises(EvaluationError, match=r"OH2 \(charge -1, multiplicity 4\)") as failure:
        energy(calculator, water(charge=-1, spin=4))
    folder = Path(re.search(r"kept in (.*?)\); the other", str(failure.value))[1])
    files = "\n".join(path.read_text() for path in folder.iterdir() if path.is_file())
    assert re.search(wanted, files, re.S), files


def test_psi4_keeps_the_multiplicity_and_goes_back_to_a_closed_shell(monkeypatch):
    psi4 = MagicMock()
    psi4.driver.gradient.return_value = np.zeros((3, 3)), SimpleNamespace(energy=lambda: 0.0)
    monkeypatch.setitem(sys.modules, "psi4", psi4)
    calculator = Psi4()
    for info, line, reference in [({"spin": 3}, "0 3", "uhf"), ({"charge": 2}, "2 1", "rhf")]:
        energy(calculator, water(**info))
        assert line in psi4.geometry.call_args[0][0].splitlines()
        psi4.set_options.assert_called_with({"reference": reference})


def test_wrapped_programs_on_threads_each_get_their_own_energy():
    with ThreadPoolExecutor(2) as threads:
        sampler, atoms = sampler_for(SumCalculator([orca()]), water(), executor=threads)
        points = position_of(atoms) * np.linspace(1, 1.2, 12)[:, None]
        energies = [record.energy for record in sampler.run(atoms, points, [1] * 12, False)]
    np.testing.assert_allclose(energies, 10 + 0.96 * np.linspace(1, 1.2, 12), rtol=1e-7)


def test_a_stale_gradient_file_is_not_read():
    assert orca().get_forces(water()).any() and Path("orca.engrad").exists()
    with pytest.raises(EvaluationError, match="forces"):
        energy(orca("no gradient"), water())


class Listening(Leps):
    """Adds the entry of `atoms.info` that `hears` names to its energy."""

    hears = ""

    def calculate(self, atoms=None, *arguments):
        super().calculate(atoms)
        self.results["energy"] += atoms.info.get(self.hears, 0)


@pytest.mark.parametrize(
    ("key", "value", "quantity"),
    [("charge", 1, "charge"), ("charge", -2, "charge"), ("spin", 3, "multiplicity")],
)
def test_an_unknown_calculator_must_respond_or_declare_its_state(key, value, quantity):
    atoms, calculator = water(**{key: value}), Listening()
    calculator.hears = "charge" if key == "spin" else "spin"
    with pytest.raises(InputError, match=f"ignores the {quantity}"):
        energy(calculator, atoms)
    calculator.hears = key
    assert energy(calculator, atoms) != energy(Listening(**{quantity: value}), atoms)
