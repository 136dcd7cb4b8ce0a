"""The reaction that is computed is the one that was meant, and the result says which."""

import csv
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.io import read
from systems import ROOT, xtb

import instnb
from instnb import InputError, Reaction, read_geometry
from instnb.cli import main
from instnb.potentials.frame import Frame
from instnb.reaction import understood

INPUTS = ROOT / "tests/data/inputs"
PATHS = INPUTS / "path-as-guess"
# In s⁻¹, from plain files of one frame: hydroxymethylene at 300 K, and the hop at 40 K.
CARBENE, HOP = 3.531e-14, 7.912e8
REACTANT, SADDLE, BAND = read(PATHS / "r.xyz"), read(PATHS / "s.xyz"), read(PATHS / "neb.xyz", ":")


def tst(reaction, kelvin=300):
    return instnb.thermal_rates(reaction, kelvin, methods="tst").rate.item()


def on_xtb(reactant, saddle, **options):
    return Reaction.from_ase(reactant, saddle, xtb(), progress=False, **options)


def run(source, job, folder, *flags):
    shutil.copytree(source, folder, dirs_exist_ok=True)
    outputs = ["--output", str(folder / "k.nc"), "--output", str(folder / "k.csv")]
    return main(["rates", str(folder / job), "--quiet", *outputs, *flags])


@pytest.mark.parametrize(
    ("case", "files"),
    [
        ("con-cell", ["reactant.con", "saddle.con"]),
        ("outcar-fixed", ["reactant/OUTCAR", "saddle/OUTCAR"]),
        ("poscar-partial", ["POSCAR_z_reactant", "POSCAR_z_saddle"]),
    ],
)
def test_a_slab_keeps_its_cell_and_fixed_atoms(case, files, tmp_path, capsys):
    assert run(INPUTS / case, "job.toml", tmp_path) == 0
    rates = instnb.load_rates(tmp_path / "k.nc")
    assert rates.rate.sel(temperature=40).item() == pytest.approx(HOP, rel=2e-3)
    assert rates.fixed_atoms == "12" and "isotopes" not in rates.attrs
    assert re.search(r"Cell +7.220 x 7.658 .* periodic along a", capsys.readouterr().out)
    if case == "poscar-partial":
        with pytest.raises(InputError, match="constraint"):
            read_geometry(tmp_path / files[0])
        return
    pair = [read_geometry(tmp_path / name) for name in files]
    reaction = Reaction.from_ase(*pair, EMT(), progress=False)
    assert tst(reaction, 40) == pytest.approx(HOP, rel=2e-3)


def test_a_slab_whose_cell_is_switched_off_is_warned_of():
    atoms = read(INPUTS / "con-cell/saddle.xyz")
    atoms.pbc = False
    with pytest.warns(UserWarning, match="bonded across their cell"):
        assert understood.surroundings(atoms)["cell"].endswith("not periodic")


def test_an_atom_that_moves_to_another_site_is_refused():
    guess = Frame.of(read(INPUTS / "con-cell/saddle.xyz"))
    elsewhere = guess.position - np.eye(len(guess.position))[-2] * 2.3
    with pytest.raises(InputError, match="by 1.22 angstrom, broke Cu12-H18, Cu13-H18"):
        understood.require_same_saddle(guess, elsewhere, guess, guess)


def test_a_path_as_the_saddle_and_what_is_saved_of_it(tmp_path, capsys):
    assert run(PATHS, "irc.toml", tmp_path) == 0
    rates, out = instnb.load_rates(tmp_path / "k.nc"), capsys.readouterr().out
    assert rates.rate.item() == pytest.approx(CARBENE, rel=2e-3)
    (row,) = csv.DictReader((tmp_path / "k.csv").read_text().splitlines())
    for name, words in {
        "bonds_broken": "O1-H3",
        "bonds_formed": "C0-H3",
        "cell": "none",
        "frames": "saddle: index 0 of the 3 frames in irc_b.xyz",
        "guesses_moved": "reactant 0.00 angstrom, saddle 0.00 angstrom",
    }.items():
        assert rates.attrs[name] == row[name] == words and words in out


def test_a_path_as_the_reactant_is_asked_about(tmp_path, capsys):
    assert run(PATHS, "neb.toml", tmp_path) == 2
    remedy = re.search(r"reactant = \{.*\}", capsys.readouterr().err)[0]
    job = (tmp_path / "neb.toml").read_text().replace('reactant = "neb.xyz"', remedy)
    (tmp_path / "mended.toml").write_text(job)
    assert run(PATHS, "mended.toml", tmp_path) == 0
    assert instnb.load_rates(tmp_path / "k.nc").rate.item() == pytest.approx(CARBENE, rel=2e-3)


def test_paths_in_python(tmp_path):
    for pair in ("r.xyz", "irc_b.xyz"), ("neb.xyz", "s.xyz"):
        with pytest.raises(InputError, match="may be a path.*index=0"):
            on_xtb(*(read_geometry(PATHS / name) for name in pair))
    reaction = on_xtb(read_geometry(PATHS / "neb.xyz", index=0), BAND, product=BAND[-1])
    assert tst(reaction) == pytest.approx(CARBENE, rel=2e-3)
    assert reaction.understood["frames"].endswith("saddle: index 3 of 7 frames")
    instnb.save_reaction(reaction, tmp_path)
    assert instnb.load_reaction(tmp_path).understood == reaction.understood


@pytest.mark.parametrize(
    ("pair", "words"),
    [((REACTANT, BAND[2]), "another reaction"), ((BAND[2], SADDLE), "another species")],
)
def test_a_guess_that_loses_a_bond_is_refused(pair, words):
    with pytest.raises(InputError, match=f"broke C0-H3.*{words}"):
        on_xtb(*pair)


def test_the_example_finds_its_saddle_and_resumes_from_the_store(tmp_path, capsys):
    flags = ["--methods", "tst", "--temperatures", "300"]
    assert run(ROOT / "examples/from_product", "job.toml", tmp_path, *flags) == 0
    assert instnb.load_rates(tmp_path / "k.nc").rate.item() == pytest.approx(CARBENE, rel=2e-3)
    assert main(["rates", str(tmp_path / "job.toml"), *flags]) == 0
    assert "\n0 new calculations" in capsys.readouterr().err


def test_a_band_on_a_slab_runs_on_the_executor():
    class Counting(ThreadPoolExecutor):
        jobs = 0

        def submit(self, *arguments):
            self.jobs += 1
            return super().submit(*arguments)

    reactant = read(INPUTS / "con-cell/reactant.xyz")
    reactant.set_constraint(FixAtoms(range(18)))
    product, saddle = reactant.copy(), reactant.copy()
    product.positions[18, 1] += reactant.cell[1, 1] - 2.55  # in the next cell
    saddle.positions[18, 1:] += -1.25, 0.13
    with Counting(2) as pool:
        found = Reaction.from_ase(
            reactant, None, EMT(), product=product, executor=pool, progress=False
        )
    assert pool.jobs >= found.calculator_calls > 0
    given = Reaction.from_ase(reactant, saddle, EMT(), product=product, progress=False)
    assert found.barrier == pytest.approx(given.barrier, abs=1e-8)
    product.positions[18, 1] += 5.1  # the site on the other side
    with pytest.raises(InputError, match="not to the product"):
        Reaction.from_ase(reactant, saddle, EMT(), product=product, progress=False)


def test_a_saddle_must_lead_to_the_product():
    turned = BAND[-1][[3, 1, 2, 0]]
    turned.rotate(70, (1, 2, 3))
    assert tst(on_xtb(REACTANT, SADDLE, product=turned)) == pytest.approx(CARBENE, rel=2e-3)
    cis, fragments = REACTANT.copy(), [REACTANT[:2], REACTANT[2:]]
    cis.positions[3, 1] *= -1
    fragments[1].positions = [(0, 0, 0), (0, 0, 0.75)]
    for product in cis, fragments:
        with pytest.raises(InputError, match="not to the product.*breaks O1-H3 and forms C0-H3"):
            on_xtb(REACTANT, SADDLE, product=product)


@pytest.mark.parametrize(
    ("product", "words"),
    [
        (None, "give a guess of the saddle"),
        (BAND[-1][[1, 0, 2, 3]], "in the same order"),
        ([BAND[-1][:2], BAND[-1][2:]], "as one geometry"),
        ("product.xyz", "must be an ase.Atoms"),
        (REACTANT, "the same minimum"),
    ],
    ids=range(5),
)
def test_what_no_band_can_start_from(product, words):
    with pytest.raises(InputError, match=words):
        on_xtb(REACTANT, None, product=product)
