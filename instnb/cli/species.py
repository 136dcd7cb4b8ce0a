"""The geometries that a job file names, each with its charge and spin."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from instnb.errors import InputError
from instnb.io.geometries import read_frames
from instnb.io.text import suggestion
from instnb.potentials import electrons
from instnb.potentials.atoms import check_atoms
from instnb.potentials.programs import Statement
from instnb.reaction.understood import SOURCE

if TYPE_CHECKING:
    from ase import Atoms

KEYS: dict[str, tuple[tuple[type, ...], str]] = {
    "file": ((str,), "text in quotes"),
    "format": ((str,), "text in quotes"),
    "index": ((int, str), 'a whole number, or "highest"'),
    "charge": ((int,), "a whole number"),
    "multiplicity": ((int,), "a whole number"),
    "fixed": ((list,), "a list of atom indices"),
    "positions_only": ((bool,), "true or false"),
}
_STATE = ("charge", "multiplicity")


class Species(NamedTuple):
    """`atoms` carry the charge and the spin in each of the places where calculators look.

    `path_frames` are those of a saddle's file, if only the calculator can tell the highest.
    """

    path: Path
    atoms: "Atoms"
    path_frames: Sequence["Atoms"] = ()


def read_species(
    entries: Mapping[str, Any], folder: Path, calculator: Any
) -> tuple[list[Species], Species, list[Species]]:
    """The reactants, the saddle and the products. Without a saddle, the reactant stands in."""
    given, ends = (
        entry if isinstance(entry, list) else [entry]
        for entry in (entries["reactant"], entries.get("product", []))
    )
    if "saddle" not in entries and (len(given), len(ends)) != (1, 1):
        raise InputError(
            "without a saddle, give one reactant and one product, each with its molecules side by"
            " side in one file"
        )
    if len(given) not in (1, 2):
        raise InputError(f"reactant lists {len(given)} files; give one, or two for A + B")
    whole = [Statement(key, entries[key], "the job file") for key in _STATE if key in entries]
    whole += electrons.own_statements(calculator) if len(given) == 1 else []
    shared = whole, entries.get("fixed", [])
    reactants = [
        _species(each, "reactant", folder, *(shared if len(given) == 1 else ([], [])))
        for each in given
    ]
    saddle = reactants[0]
    if "saddle" in entries:
        saddle = _species(entries["saddle"], "saddle", folder, *shared)
    products = [
        _species(each, "product", folder, *(shared if len(ends) == 1 else ([], [])))
        for each in ends
    ]
    before = sorted(symbol for species in reactants for symbol in species.atoms.symbols)
    names = " + ".join(species.path.name for species in reactants)
    if before != (after := sorted(saddle.atoms.symbols)):
        raise InputError(
            f"the atoms differ in kind or number: {' '.join(before)} in {names},"
            f" {' '.join(after)} in {saddle.path.name}; list the same atoms in both"
        )
    electrons.check_states([s.atoms for s in reactants], saddle.atoms, names, saddle.path.name)
    return reactants, saddle, products


def _species(
    entry: str | Mapping[str, Any],
    role: str,
    folder: Path,
    whole: Sequence[Statement],
    fixed: list[int],
) -> Species:
    table = {"file": entry} if isinstance(entry, str) else entry
    for key, value in table.items():
        if key not in KEYS:
            raise InputError(f"unknown key {key!r} for a geometry; {suggestion(key, KEYS)}")
        if type(value) not in KEYS[key][0]:
            raise InputError(f"{key} cannot be {value!r}; give {KEYS[key][1]}")
    if "file" not in table:
        raise InputError('a geometry lacks its file; write { file = "a.xyz", charge = 0 }')
    path = folder / Path(table["file"]).expanduser()
    file = read_frames(path, table.get("format"))
    indices: list[Any] = [table["index"]] if "index" in table else file.meant(role)
    if not indices:
        raise InputError(
            f"{path.name} does not show which of its {len(file.frames)} frames is the {role}; say"
            f' so, as in {role} = {{ file = "{table["file"]}", index = 0 }}, or -1 for the last'
        )
    found = [_prepared(file.frame(index), path, table, whole, fixed) for index in indices]
    return Species(path, found[0], found if len(found) > 1 else ())


def _prepared(
    atoms: "Atoms",
    path: Path,
    table: Mapping[str, Any],
    whole: Sequence[Statement],
    fixed: list[int],
) -> "Atoms":
    if table.get("positions_only"):
        info = {key: value for key, value in atoms.info.items() if key == SOURCE}
        atoms = type(atoms)(
            atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc, info=info
        )
    check_atoms(atoms, str(path))
    _fix(atoms, [*fixed, *table.get("fixed", [])], path)
    source = f"the job's table for {path.name}"
    stated = [*whole, *(Statement(key, table[key], source) for key in _STATE if key in table)]
    try:
        return electrons.with_state(atoms, path.name, stated)
    except InputError as error:
        if not stated or not electrons.INFO_KEYS.keys() & atoms.info.keys():
            raise
        raise InputError(
            f'{error}, or set the file\'s aside with {{ file = "...", positions_only = true }}'
        ) from error


def _fix(atoms: "Atoms", indices: list[Any], path: Path) -> None:
    from ase.constraints import FixAtoms

    for index in indices:
        if type(index) is not int or not 0 <= index < len(atoms):
            raise InputError(
                f"fixed lists {index!r}, which is no atom of {path.name}; indices run from 0 to"
                f" {len(atoms) - 1}"
            )
    if indices:
        already = [int(index) for constraint in atoms.constraints for index in constraint.index]
        atoms.set_constraint(FixAtoms(sorted({*already, *indices})))
