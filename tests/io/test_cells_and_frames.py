"""A file's cell, fixed atoms and frames are kept, or the file is refused."""

import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import read, write
from ase.units import Bohr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.spatial.transform import Rotation
from systems import ROOT

from instnb import InputError, read_geometry
from instnb.cli.species import read_species
from instnb.io import frames
from instnb.reaction.understood import SOURCE, UNCHOSEN

INPUTS, OUTPUTS = ROOT / "tests/data/inputs", ROOT / "tests/data/outputs"
BAND = read(INPUTS / "path-as-guess/neb.xyz", ":")
HUMP = [-7.0, -6.99, -6.96, -6.93, -6.95, -7.0, -7.1]
# A cell with no right angle, as i-PI turns it: a along x, and b in the xy plane.
SOLID = bulk("Cu").repeat((2, 2, 3))
SOLID.set_cell(SOLID.cell.cellpar(), scale_atoms=True)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def xyz(atoms, comment="", unit=1.0):
    rows = [f"{a.symbol} {words(a.position / unit)}" for a in atoms]
    return "\n".join([str(len(atoms)), comment, *rows, ""])


def words(numbers):
    return " ".join(f"{number:.8f}" for number in np.ravel(numbers))


def geometry(name, content, **options):
    Path(name).write_text(content)
    return read_geometry(name, **options)


@pytest.mark.parametrize(("unit", "length"), [("angstrom", 1.0), ("atomic_unit", Bohr)])
@pytest.mark.parametrize("form", ["CELL(abcABC)", "CELL{H}", "CELL[GENH]"])
def test_the_cells_and_units_of_ipi(form, unit, length):
    cell = SOLID.cell.array / length
    edges = SOLID.cell.cellpar() / [length, length, length, 1, 1, 1]
    numbers = {"CELL(abcABC)": edges, "CELL{H}": cell.T, "CELL[GENH]": cell}[form]
    comment = f"# {form}: {words(numbers)} Step: 0 Bead: 0 positions{{{unit}}} cell{{{unit}}}"
    atoms = geometry("init.xyz", xyz(SOLID, comment, length))
    assert atoms.pbc.all()
    np.testing.assert_allclose(atoms.cell, SOLID.cell, atol=1e-6)
    np.testing.assert_allclose(atoms.positions, SOLID.positions, atol=1e-6)


def test_the_units_of_ipi_in_a_pdb_file():
    large = Atoms(SOLID.numbers, SOLID.positions / Bohr, cell=SOLID.cell / Bohr, pbc=True)
    write("a.pdb", large)
    title = "TITLE   Step: 0 positions{atomic_unit} cell{atomic_unit}\n"
    atoms = geometry("b.pdb", title + Path("a.pdb").read_text())
    np.testing.assert_allclose(atoms.cell, SOLID.cell, atol=1e-3)
    np.testing.assert_allclose(atoms.positions, SOLID.positions, atol=1e-3)


@pytest.mark.parametrize("format", ["eon", "vasp", "lammps-data", "gen", "cif", "vec"])
def test_other_files_keep_their_cell(format):
    if format == "vec":
        write("a.xyz", SOLID, vec_cell=True)
        atoms = read_geometry("a.xyz")
    else:
        write("a", SOLID, format, **({"masses": True} if format == "lammps-data" else {}))
        atoms = read_geometry("a", format)
    assert atoms.pbc.all() and not atoms.has("masses")
    np.testing.assert_allclose(atoms.cell.cellpar(), SOLID.cell.cellpar(), atol=1e-4)


def test_a_molecule_in_eons_box_is_whole_and_free_and_keeps_its_isotope():
    water = Atoms("OHH", [(0, 0, 0), (0.96, 0, 0), (-0.24, 0.93, 0)], cell=[20, 20, 20], pbc=True)
    water.wrap()
    write("a.con", water)
    atoms = geometry("b.con", Path("a.con").read_text().replace("1.008", "2.014"))
    assert not atoms.pbc.any() and atoms.get_all_distances().max() < 1.6
    assert sorted(atoms.get_masses()) == pytest.approx([2.014, 2.014, 15.9949], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *(
            ("a.xyz", xyz(SOLID, comment))
            for comment in (
                "# CELL(abcABC): 5.1 5.1 7.7 60 60 60",
                "cell = [5.1, 5.1, 7.7]",
                "Box: 5.1 5.1 7.7",
                'lattice="5 0 0 0 5 0 0 0 7"',
                "5.1 5.1 7.7 60 60 60",
            )
        ),
        ("coord", "$coord\n0 0 0 c\n0 0 2.6 c\n$periodic 1\n$cell\n5.2\n$end\n"),
    ],
    ids=range(6),
)
def test_a_cell_that_is_not_read_is_refused(name, content):
    with pytest.raises(InputError, match=r"cell.*(Lattice=|angstrom)"):
        geometry(name, content)


@pytest.mark.parametrize(
    "comment", ["0 1", "cellobiose 1 of 3", "# CELL(abcABC): 99 99 99 90 90 90"]
)
def test_other_comments_leave_a_molecule_free(comment):
    assert not geometry("a.xyz", xyz(BAND[0], comment)).pbc.any()


def test_an_old_poscar_takes_its_elements_from_the_file_beside_it():
    shutil.copy(INPUTS / "outcar-fixed/saddle/OUTCAR", ".")
    lines = (INPUTS / "outcar-fixed/saddle/CONTCAR").read_text().splitlines()
    atoms = geometry("POSCAR", "\n".join(["a slab", *lines[1:5], *lines[6:], ""]))
    assert str(atoms.symbols) == "Cu16Ni2H"


def test_xtb_keeps_elements_of_two_letters():
    assert list(read_geometry(INPUTS / "xtb-two-letter/hocl.out").symbols) == ["H", "O", "Cl"]
    entries = {"reactant": "hocl.out", "saddle": "hocl.out"}
    assert len(read_species(entries, INPUTS / "xtb-two-letter", None)[1].atoms) == 3


def test_a_checkpoint_of_several_steps_gives_the_last():
    content, first = (
        (OUTPUTS / "gaussian.fchk").read_text(),
        read_geometry(OUTPUTS / "gaussian.fchk"),
    )
    step = f"Current cartesian coordinates  R   N=  9\n {words(first.positions * 1.02 / Bohr)}\n"
    last = geometry("a.fchk", content + step)
    assert last.get_distance(0, 1) == pytest.approx(0.99 * 1.02, abs=1e-4)
    assert read_geometry("a.fchk", index=0).get_distance(0, 1) == pytest.approx(0.99, abs=1e-4)


@pytest.mark.parametrize(("route", "labelled"), [("NMR=SpinSpin", False), ("sp", True)])
def test_isotopes_for_nmr_are_no_label(route, labelled):
    content = lzma.decompress((OUTPUTS / "gaussian-triplet.out.xz").read_bytes()).decode()
    content = content.replace("has atomic number", "").replace(" 12.0000000", " 13.0033548")
    assert geometry("a.log", f" #p {route}\n{content}").has("masses") == labelled


def test_fireflys_multiplicity():
    pytest.importorskip("cclib")
    content = (OUTPUTS / "gamess.out").read_text()
    content += " STATE MULTIPLICITY                  =    3\n"
    assert geometry("a.out", content).info["multiplicity"] == 3


@pytest.mark.parametrize(
    "comment",
    ["Coordinates from ORCA-job a_MEP E {}", " energy: {} gnorm: 0.1", "i = 3, E = {}", "{}"],
)
def test_a_path_gives_its_highest_frame(comment):
    path = "".join(xyz(atoms, comment.format(e)) for atoms, e in zip(BAND, HUMP, strict=True))
    top = geometry("path.log", path, index="highest")
    assert top.info[SOURCE] == "index 3 of the 7 frames in path.log"
    np.testing.assert_allclose(top.positions, BAND[3].positions, atol=1e-7)
    assert read_geometry("path.log").info[UNCHOSEN]


def test_what_a_job_takes_from_a_path():
    for atoms, energy in zip(band := [each.copy() for each in BAND], HUMP, strict=True):
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
    write("neb.traj", band)
    write("down.traj", band[3::-1])
    ends = {"reactant": "down.traj", "product": {"file": "neb.traj", "index": -1}}
    (reactant,), saddle, (product,) = read_species(ends | {"saddle": "neb.traj"}, Path(), None)
    for species, index in (reactant, 0), (saddle, 3), (product, 6):
        np.testing.assert_allclose(species.atoms.positions, BAND[index].positions)
    with pytest.raises(InputError, match="which of its 7 frames is the product"):
        read_species(ends | {"product": "neb.traj"}, Path(), None)


@pytest.mark.parametrize("index", [7, -8, 1.0, True, "top", "highest"])
def test_an_index_that_names_no_frame(index):
    with pytest.raises(InputError, match="neb.xyz: .*index"):
        read_geometry(INPUTS / "path-as-guess/neb.xyz", index=index)


@given(st.integers(0, 10**6), st.floats(0.1, 0.55))
def test_an_optimisation_is_no_path_however_its_frames_are_turned(seed, ratio):
    rng = np.random.default_rng(seed)
    miss, steps = 0.2 * rng.normal(size=(4, 3)), [BAND[3].copy() for _ in range(8)]
    for count, atoms in enumerate(steps):
        turn = Rotation.random(random_state=rng.integers(10**6))
        atoms.positions = turn.apply(atoms.positions + miss * ratio**count)
    assert frames.meant(steps, np.full(8, np.nan), saddle=True) == [7]


def along(places):
    """Frames at fractional `places` of the band, and their energies."""
    positions = make_interp_spline(range(7), [atoms.positions for atoms in BAND], 1)(places)
    return [Atoms("COHH", each) for each in positions], CubicSpline(range(7), HUMP)(places)


@pytest.mark.parametrize(
    ("places", "as_saddle", "as_minimum"),
    [
        ([0, 1, 2, 3, 4, 5, 6, 6.01], [3], []),  # a whole path that settles in its product
        ([3, 3.3, 4, 5, 5.9, 6, 6.01], [], [6]),  # its second half, or a slow optimisation
        ([3, 4, 5], [0], [2]),  # that half, unfinished
        ([3, 3.3, 3.6, 3.9, 4.2, 4.5, 2.7, 2.4, 2.1, 1.8], [0], []),  # one way, then the other
    ],
)
def test_paths_that_look_like_optimisations(places, as_saddle, as_minimum):
    assert frames.meant(*along(places), saddle=True) == as_saddle
    assert frames.meant(*along(places), saddle=False) == as_minimum
