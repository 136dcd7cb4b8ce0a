"""The geometries in a quantum-chemistry program's output, with their charge, spin and masses.

ASE reads Gaussian's and ORCA's geometries, and cclib those of Q-Chem and GAMESS. The other
tables are read here: cclib 1.8 fails on an optimisation in NWChem, on Debian's Psi4 and on older
checkpoints, skips xtb's elements of two letters, and takes Molpro's from nuclear charges, which a
core potential lowers.
The charge and the spin are read here for all, so that they need no extra.
"""

import io
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from instnb.errors import InputError
from instnb.io import stated, text
from instnb.potentials.atoms import MAX_ATOMS
from instnb.units import ANGSTROM_PER_BOHR, Array

if TYPE_CHECKING:
    from ase import Atoms


class Program(NamedTuple):
    """Patterns for a program's banner, and for the lines that state the charge and the spin.

    Where `multiplicity` has two groups, they count the electrons of either spin.
    """

    banner: str
    charge: str
    multiplicity: str


PROGRAMS = {
    "fchk": Program(
        r"^(?:Number of atoms|Number of electrons) +I +\d+ *$",
        r"^Charge +I +(-?\d+)",
        r"^Multiplicity +I +(\d+)",
    ),
    "gaussian-out": Program(
        r"Gaussian, Inc\.|Entering Gaussian System",
        # The lines for fragments and layers go on after the multiplicity.
        r"^ Charge = *(-?\d+) Multiplicity = *\d+(?: *$| in supermolecule|.* real +system)",
        r"^ Charge = *-?\d+ Multiplicity = *(\d+)(?: *$| in supermolecule|.* real +system)",
    ),
    "orca-output": Program(
        r"\* O   R   C   A \*",
        r"^ *Total Charge +Charge +\.+ +(-?\d+)",
        r"^ *Multiplicity +Mult +\.+ +(\d+)",
    ),
    "qchem-out": Program(
        r"A Quantum Leap Into The Future Of Chemistry",
        r"^ *Sum of atomic charges = +(-?[\d.]+)",
        r"There are +(\d+) alpha and +(\d+) beta electrons",
    ),
    "psi4-out": Program(
        r"Psi4: An Open-Source Ab Initio",
        r"Geometry \(in \w+\), charge = (-?\d+)",
        r"Geometry \(in \w+\), charge = -?\d+, multiplicity = (\d+)",
    ),
    "molpro-out": Program(
        r"PROGRAM SYSTEM MOLPRO",
        r"^ NUCLEAR CHARGE: +(\d+)",
        r"^ NUMBER OF ELECTRONS: +(\d+)\+ +(\d+)-",
    ),
    "gamess-us-out": Program(
        r"GAMESS VERSION =|Firefly version",
        r"^ CHARGE OF MOLECULE += +(-?\d+)",
        r"^ (?:SPIN|STATE) MULTIPLICITY += +(\d+)",
    ),
    "nwchem-out": Program(
        r"Northwest Computational Chemistry Package",
        r"^ +[Cc]harge +[=:] +(-?[\d.]+) *$",
        r"(?:alpha electrons =|Alpha electrons :) +(\d+)\s+[bB]eta +electrons [=:] +(\d+)"
        r"|open shells += +(\d+)()",
    ),
    "xtb-out": Program(
        r"\| +x T B +\|",
        r":: total charge +(-?[\d.]+) e",
        r"program call .* (?:--uhf|-u) +(\d+)()",
    ),
}
_CCLIB_PARSERS = {"qchem-out": "QChem", "gamess-us-out": "GAMESS"}
_LABEL, _NUMBER = r"(?P<label>[A-Za-z]\w*)", r" +-?\d+\.\d+"
_XYZ, _MASS = rf"(?P<xyz>(?:{_NUMBER}){{3}})", rf"(?P<mass>{_NUMBER})"
# The heading of each table of atoms, which may name a unit other than the bohr, and its rows.
_TABLES = {
    "orca-output": (
        r"CARTESIAN COORDINATES \(A\.U\.\)",
        rf" *\d+ +{_LABEL}>? +[\d.]+\*? +\d+{_MASS}\*?{_XYZ}",
    ),
    "psi4-out": (r"Geometry \(in (\w+)\), charge", rf" +{_LABEL}{_XYZ}{_MASS}?"),
    "molpro-out": (r"(?i)\n Atomic coordinates *\n", rf" *\d+ +{_LABEL}{_NUMBER}{_XYZ}"),
    "nwchem-out": (r"Output coordinates in (\S+)", rf" *\d+ +{_LABEL}{_NUMBER}{_XYZ}"),
}
_BANNER_WITHIN = 200_000  # characters; a queue's log may come first
_TABLE_WITHIN = 100_000  # characters from its heading, with the masses that follow it


def recognise(content: str) -> str | None:
    """The format of the program whose banner comes first, since programs call each other."""
    head = content[:_BANNER_WITHIN]
    found = {name: re.search(each.banner, head, re.M) for name, each in PROGRAMS.items()}
    return min(((m.start(), name) for name, m in found.items() if m), default=(0, None))[1]


def read_output(
    content: str, format: str, by_ase: Callable[[str], list["Atoms"]]
) -> tuple[list["Atoms"], list[Any]]:
    """The frames, with their state in `info`, and the masses that the program used, if it says."""
    if format == "gaussian-out":
        frames, masses = by_ase(format), _gaussian_masses(content)
    elif format == "fchk":
        frames, masses = _checkpoint(content)
    elif format == "xtb-out":
        frames, masses = [_final_structure(content)], []
    elif format in _TABLES:
        frames, masses = _tables(content, format)
        if format == "orca-output":
            # ASE reads the table in ångström, but not for one atom or an unfinished run.
            with suppress(InputError):
                frames = by_ase(format)
    else:
        try:
            frames, masses = _by_cclib(content, format)
        except InputError:
            if format != "gamess-us-out" or find_spec("cclib"):
                raise
            frames, masses = by_ase(format), []
    state = _state(content, format)
    for atoms in frames:
        atoms.info = dict(state)
    return frames, masses


def _final_structure(content: str) -> "Atoms":
    """xtb prints it in the format of its input."""
    from ase.io import read

    block = re.split(r"final structure:\s*=+ *\n", content)[1:][-1:]
    rest = "".join(block).partition("Bond Distances")[0]
    format = "mol" if "V2000" in rest else "turbomole" if "$coord" in rest else "xyz"
    try:
        atoms: Any = read(io.StringIO(rest.rstrip() + "\n"), 0, format)
    except Exception as error:  # ASE's readers raise anything at a damaged file
        raise _no_geometry("xtb-out", "no whole final structure") from error
    return cast("Atoms", atoms)


def _by_cclib(content: str, format: str) -> tuple[list["Atoms"], list[Any]]:
    from ase import Atoms
    from ase.calculators.singlepoint import SinglePointCalculator

    try:
        from cclib import parser
    except ImportError as error:
        raise InputError(
            f"reading it as {format} needs cclib; install instnb with the extra [cclib], or save"
            " the geometry as XYZ"
        ) from error
    try:
        reader = getattr(parser, _CCLIB_PARSERS[format])
        data = reader(io.StringIO(content), loglevel=logging.CRITICAL).parse()
        frames = [Atoms(data.atomnos, positions) for positions in data.atomcoords]
        count = len(frames[-1])
    except Exception as error:  # cclib raises anything at a damaged file
        raise _no_geometry(format, f"{type(error).__name__}: {str(error)[:200]}") from error
    if len(energies := getattr(data, "scfenergies", ())) == len(frames):
        for atoms, energy in zip(frames, energies, strict=True):
            atoms.calc = SinglePointCalculator(atoms, energy=energy)
    return frames, list(getattr(data, "atommasses", ()))[-count:]


def _no_geometry(format: str, cause: str) -> InputError:
    remedy = "check that it is complete, or save the geometry as XYZ"
    if format == "xtb-out":
        remedy = "xtb prints one only when it optimises, so name xtb's input"
    return InputError(f"holds no geometry that can be read as {format} ({cause}); {remedy}")


def _tables(content: str, format: str) -> tuple[list["Atoms"], list[Any]]:
    if not (headings := [*re.finditer(_TABLES[format][0], content)]):
        raise _no_geometry(format, "no table of atoms")
    last, masses = _table(headings[-1], format)
    frames = []
    for heading in headings[:-1]:
        with suppress(InputError):  # as for a fragment among ghost atoms
            frames.append(_table(heading, format)[0])
    return [*frames, last], masses


def _table(heading: re.Match[str], format: str) -> tuple["Atoms", list[Any]]:
    from ase import Atoms

    row, rest = _TABLES[format][1], heading.string[heading.end() :][:_TABLE_WITHIN]
    # The rows start within a few lines, and a blank line ends them.
    table = re.match(r"(?:.*\n){1,5}?((?:.*\d\.\d{4}.*\n)+) *\n", rest)
    rows = [re.fullmatch(f"{row} *", line) for line in table[1].splitlines()] if table else [None]
    atoms = [match.groupdict() for match in rows if match]
    if len(atoms) < len(rows):
        raise _no_geometry(format, "its last table of atoms is cut short, or has a ghost atom")
    unit = "".join(heading.groups()).lower()
    if unit not in ("", "a.u.", "bohr", "angstrom", "angstroms"):
        raise _no_geometry(format, f"the unit {unit} is unknown")
    positions = np.array([atom["xyz"].split() for atom in atoms], float)
    masses = [atom.get("mass") for atom in atoms]
    if format == "nwchem-out":
        # It lists one mass for each label.
        listed = re.search(r"Atomic Mass\s+-+\s+((?:\w+ +[\d.]+\s+)+)", rest)
        by_label = dict(re.findall(r"(\w+) +([\d.]+)", listed[1] if listed else ""))
        masses = [by_label.get(atom["label"]) for atom in atoms]
    symbols = [_element(atom["label"], format) for atom in atoms]
    scale = 1 if unit.startswith("angstrom") else ANGSTROM_PER_BOHR
    return Atoms(symbols, positions * scale), [mass and float(mass) for mass in masses]


def _element(label: str, format: str) -> str:
    from ase.data import atomic_numbers

    symbol = re.split(r"[\d_]", label)[0].capitalize()
    if symbol not in atomic_numbers:
        raise _no_geometry(format, f"the label {label!r} names no element")
    return symbol


def _checkpoint(content: str) -> tuple[list["Atoms"], list[Any]]:
    from ase import Atoms

    def arrays(name: str) -> list[Array]:
        lists = re.findall(rf"^{name} +[IR] +N= *(\d+) *\n((?:[ \d-].*\n)*)", content, re.M)
        values = [text.numbers(words.split(), name, 3 * MAX_ATOMS) for _, words in lists]
        if [*map(len, values)] != [int(count) for count, _ in lists]:
            raise _no_geometry("fchk", f"the list {name!r} is cut short")
        return values or [np.empty(0)]

    # Q-Chem adds the coordinates of each step of an optimisation.
    numbers, steps = arrays("Atomic numbers")[-1], arrays("Current cartesian coordinates")
    if not all(0 < 3 * len(numbers) == len(position) for position in steps):
        raise _no_geometry("fchk", "the atoms or their coordinates are missing")
    if not arrays("Nuclear charges")[-1].all():
        raise _no_geometry("fchk", "it has ghost atoms")
    frames = [Atoms(numbers.astype(int), x.reshape(-1, 3) * ANGSTROM_PER_BOHR) for x in steps]
    return frames, list(arrays("Real atomic weights")[-1])


def _state(content: str, format: str) -> dict[str, Any]:
    program, state = PROGRAMS[format], dict[str, Any]()
    charges = re.findall(program.charge, content, re.M)
    spins = [*re.finditer(program.multiplicity, content, re.M)]
    if charges:
        state["charge"] = round(float(charges[-1]))
    if spins:
        counts = [int(group or 0) for group in spins[-1].groups() if group is not None]
        state["multiplicity"] = counts[0] if len(counts) == 1 else abs(counts[0] - counts[1]) + 1
        if format == "molpro-out" and charges:
            state["charge"] -= sum(counts)
    elif format == "molpro-out":
        state.clear()
    elif format == "nwchem-out":
        state = stated.in_nwchem_input(content) | state  # which it may have echoed
    elif format == "xtb-out":
        # Taken from the file .UHF, the spin shows only in the occupations.
        orbitals = content.rpartition("Occupation")[2].partition("HL-Gap")[0]
        if unpaired := len(re.findall(r"^ +\d+ +(?:1\.0|0\.9)\d{3} ", orbitals, re.M)):
            state["multiplicity"] = unpaired + 1
    if format == "qchem-out" and (given := re.findall(r"(?i)\$molecule\s+([-+]?\d+)\s", content)):
        state["charge"] = int(given[-1])
    return state


def _gaussian_masses(content: str) -> list[float]:
    """Those of the last thermochemistry, or else those listed at the start of the last job."""
    rows = re.findall(r"^ Atom +(\d+) has atomic number +\d+ and mass +([\d.]+)", content, re.M)
    # For a magnetic property, isotopes are chosen for their nuclear spin, and are no label.
    if not rows and re.search(r"(?im)^ #.*\b(?:nmr|epr)\b", content):
        return []
    table = content.rpartition("Isotopes and Nuclear Properties")[2]
    early = " ".join(re.findall(r"^ AtmWgt=(.*)", table, re.M)).split()
    return [float(mass) for mass in list(dict(rows).values()) or early]
