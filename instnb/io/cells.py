"""The periodic cell that a file states, where ASE's readers drop it or leave it switched off."""

import re
from typing import TYPE_CHECKING

import numpy as np

from instnb.errors import InputError
from instnb.io import text
from instnb.potentials.frame import Frame
from instnb.units import ANGSTROM_PER_BOHR

if TYPE_CHECKING:
    from ase import Atoms

_IPI_CELL = re.compile(r"CELL[(\[{](abcABC|H|GENH)[)\]}]:((?:\s+[-+.\d][-+.\dEe]*)*)")
_IPI_UNITS = {"angstrom": 1.0, "ase": 1.0, "nanometer": 10.0, "atomic_unit": ANGSTROM_PER_BOHR}
# In ångström: numbers below this are no edges of a box.
_SHORTEST_EDGE = 2.0
_IN_COMMENT = r"(?i)(?:cell|lattice|box|\babc|\bpbc)[^\d=:]{0,20}[=:]?(?:[^\w.]+[\d.]+\b){3}"
# How other files say that they are periodic.
_MARKS = {
    "turbomole": r"^\$periodic +[123]",
    "xtb-out": r"^\$periodic +[123]",
    "nwchem-out": r"^ +Lattice Parameters",
    "fchk": r"(?i)^Translation vectors",
    "gaussian-in": r"(?i)^ *Tv[ ,]",
    "gaussian-out": r"Lengths of translation vectors",
    "qchem-out": r"(?i)^\$unitcell",
}
_REMEDY = 'save the geometry as extended XYZ, with Lattice="..." and its nine numbers in ångström'


def switch_on(atoms: "Atoms") -> None:
    """Make `atoms` periodic in their cell, unless it is only an empty box around a molecule."""
    if atoms.pbc.any() or not atoms.cell.any():
        return
    atoms.pbc = atoms.cell.any(axis=1)
    if not len((frame := Frame.of(atoms)).cell):
        # A molecule may have been written in pieces, on opposite sides of its box.
        if not np.allclose(whole := frame.positions * ANGSTROM_PER_BOHR, atoms.positions):
            atoms.positions = whole
        atoms.pbc = False


def apply_comment(atoms: "Atoms", comment: str) -> None:
    """Give `atoms` the units and the cell of i-PI's `comment`, and refuse any other cell in it."""
    if unit := re.search(r"\b(?:positions|x_centroid)\{(\w*)\}", comment):
        atoms.positions *= _in_angstrom(unit[1])
    unit = re.search(r"\bcell\{(\w*)\}", comment)
    if found := _IPI_CELL.search(comment):
        values = text.numbers(found[2].split(), "the cell", 9)
        if len(values) != (6 if found[1] == "abcABC" else 9):
            raise InputError(f"its cell {found[0]!r} is incomplete; correct it")
        cell = values if found[1] == "abcABC" else values.reshape(3, 3)
        atoms.cell = cell.T if found[1] == "H" else cell
        atoms.cell = atoms.cell.array * _in_angstrom(unit[1] if unit else "atomic_unit")
        switch_on(atoms)
        # i-PI's input may name the unit instead. That matters unless the box is empty even in bohr.
        if not unit and atoms.pbc.any():
            raise InputError(
                "its cell has no unit; add the words positions{angstrom} cell{angstrom} to the"
                " comment, or the same with atomic_unit"
            )
    elif unit and atoms.cell.any():
        atoms.cell = atoms.cell.array * _in_angstrom(unit[1])
    elif not atoms.cell.any() and (re.search(_IN_COMMENT, comment) or _is_bare_cell(comment)):
        raise InputError(
            f"its comment {comment[:60]!r} seems to state a cell, in a form that is not read;"
            f" {_REMEDY}, or delete the comment if this is a free molecule"
        )


def require_read(atoms: "Atoms", content: str, format: str) -> None:
    """Refuse a file that says it is periodic, if its reader found no cell."""
    if not atoms.cell.any() and (mark := re.search(_MARKS.get(format, "(?!)"), content, re.M)):
        raise InputError(f"has a cell ({mark[0].strip()!r}), not read from {format}; {_REMEDY}")


def _in_angstrom(unit: str) -> float:
    if unit not in _IPI_UNITS:
        raise InputError(f"the unit {unit!r} is unknown; {text.suggestion(unit, _IPI_UNITS)}")
    return _IPI_UNITS[unit]


def _is_bare_cell(comment: str) -> bool:
    """Whether `comment` is three edges, perhaps with their angles, or three vectors."""
    words = comment.lstrip("#").split()
    if len(words) not in (3, 6, 9) or not all(map(text.is_number, words)):
        return False
    values = text.numbers(words, "the comment", 99)
    edges = np.linalg.norm(values.reshape(3, 3), axis=1) if len(values) == 9 else values[:3]
    return bool((edges > _SHORTEST_EDGE).all())
