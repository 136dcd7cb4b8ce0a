"""A molecule's geometry with its charge, spin and isotopes, read without running code."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from instnb.errors import InputError
from instnb.io import cells, frames, outputs, stated, text
from instnb.io.frames import Index
from instnb.potentials.atoms import MAX_ATOMS, check_atoms
from instnb.reaction.understood import ROLES, SOURCE, UNCHOSEN

if TYPE_CHECKING:
    from ase import Atoms

MAX_MEGABYTES = 64
# Bundles may hold pickles, and a database's name may be that of a server.
_REFUSED = {"bundletrajectory", "mysql", "postgresql"}
_PICKLE_MARKS = (b"PickleTrajectory", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_BINARY = {"abinit-gsr", "cp2k-dcd", "db", "gpw", "lammps-dump-binary", "netcdftrajectory", "traj"}
_XYZ = {"xyz", "extxyz"}
_XYZ_START = re.compile(r"\s*\d+ *\n.*\n *[A-Z][a-z]?(?: +-?\d+\.\d+){3} *\n")
# These say for themselves whether a cell is periodic, and have masses only if someone set them.
_DELIBERATE = {*_XYZ, "traj", "json", "db", "gpw", "gpaw-out"}
# ASE takes an OUTCAR's fixed atoms, and an old POSCAR's elements, from the files beside it.
_COMPANIONS = {"vasp-out": ("CONTCAR", "POSCAR"), "vasp": ("POTCAR", "OUTCAR", "POTCAR.gz")}

Line = tuple[int, list[str]]


class GeometryFile(NamedTuple):
    """All frames of a file, unchecked, and their energies in any unit, NaN where it has none."""

    path: Path
    frames: list["Atoms"]
    energies: np.ndarray

    def frame(self, index: Index) -> "Atoms":
        """One frame. If there are several, it says in `info` which it is."""
        try:
            number = frames.number(index, self.energies)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        atoms: Atoms = self.frames[number].copy()
        if (count := len(self.frames)) > 1:
            atoms.info[SOURCE] = f"index {number} of the {count} frames in {self.path.name}"
        return atoms

    def meant(self, role: str) -> list[int]:
        """The frames that can be meant as the "saddle", or in another `role`; see `frames`."""
        return frames.meant(self.frames, self.energies, role == "saddle")


def readable_formats() -> list[str]:
    """ASE's own formats. A plug-in's reader is unknown code, so none is among them."""
    from ase.io.formats import ioformats

    return [
        name
        for name, entry in ioformats.items()
        if entry.module_name.startswith("ase.io.") and name not in _REFUSED
    ]


def read_geometry(
    path: str | Path, format: str | None = None, index: Index | None = None
) -> "Atoms":
    """A geometry from an XYZ file, a program's input or output, or any file of ASE's.

    Unlike `ase.io.read` this keeps what the file states: the charge and multiplicity
    in `atoms.info`, isotopes as masses, and the periodic cell. `Reaction.from_ase` uses them.

    `index` names one of several frames, from 0, or is "highest" for that of the highest energy.
    The default is the last, which `Reaction.from_ase` takes from an optimisation, but not from
    a path.
    """
    file = read_frames(path, format)
    atoms = file.frame(-1 if index is None else index)
    last = [len(file.frames) - 1]
    if index is None and (roles := [role for role in ROLES if file.meant(role) != last]):
        atoms.info[UNCHOSEN] = " ".join(roles)
    check_atoms(atoms, str(path))
    return atoms


def read_frames(path: str | Path, format: str | None = None) -> GeometryFile:
    """Every geometry in a file."""
    path = Path(path)
    data = text.read_bytes(path, MAX_MEGABYTES)
    if data.startswith(_PICKLE_MARKS):
        raise InputError(f"{path}: is a pickle, which could run code; save the geometry as XYZ")
    known = [*readable_formats(), *outputs.PROGRAMS]
    if format is not None and format not in known:
        remedy = text.suggestion(format, known)
        raise InputError(f"{path}: the format {format!r} is not supported; {remedy}")
    name = path.stem if path.suffix.lower() in text.COMPRESSIONS else path.name
    # ASE sees only decoded copies, so a file cannot include another.
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy, content = Path(folder) / name, ""
        copy.write_bytes(data)
        if (format or _guess(copy)) not in _BINARY:
            content = text.read_text(path, MAX_MEGABYTES)
            copy.write_text(content, "ascii", "replace", newline="\n")
        format = format or _format_of(copy, content)
        if format not in known:
            raise InputError(
                f"{path}: its format is unknown or not supported; save it as XYZ, or name one of"
                ' ASE\'s formats, as in {file = "...", format = "gaussian-out"}'
            )
        _copy_companions(path, copy, format)
        found = _with_statements(path, copy, content, format)
    energies = np.array([_energy(atoms) for atoms in found], float)
    for atoms in found:
        atoms.calc = None
        # Some readers attach a FixAtoms even when the file fixes no atom.
        atoms.constraints = [c for c in atoms.constraints if np.size(getattr(c, "index", 1))]
    return GeometryFile(path, found, energies)


def _copy_companions(path: Path, copy: Path, format: str) -> None:
    for companion in map(path.with_name, _COMPANIONS.get(format, ())):
        target = copy.with_name(companion.name.removesuffix(".gz"))
        if companion.is_file() and companion.stat().st_size and not target.exists():
            # Only a POSCAR can do without: if it needs the elements, its reader says so.
            with suppress(InputError) if format == "vasp" else nullcontext():
                target.write_text(text.read_text(companion, MAX_MEGABYTES), "ascii", "replace")


def _energy(atoms: "Atoms") -> float:
    energy = getattr(atoms.calc, "results", {}).get("energy")
    return float(energy) if isinstance(energy, Real) else np.nan


def _format_of(copy: Path, content: str) -> str | None:
    guess = _guess(copy)
    if guess in _XYZ or guess in _BINARY:
        return guess
    if _XYZ_START.match(content):  # as xtb's xtbopt.log
        return "xyz"
    # ASE goes by the name first, and takes any *.out for Quantum ESPRESSO's.
    return outputs.recognise(content) or guess


def _with_statements(path: Path, copy: Path, content: str, format: str) -> list["Atoms"]:
    blocks = [*_xyz_frames(path, content)] if format in _XYZ else []
    if format == "gaussian-in":
        copy.write_text(_tidy_gaussian(content), "ascii", "replace", newline="\n")
    try:
        if format in outputs.PROGRAMS:
            found, masses = outputs.read_output(content, format, lambda name: _read(copy, name))
        else:
            found = _read(copy, format, blocks)
            state, masses = stated.in_input(content, format, found[-1])
            found[-1].info.update(state)
        cells.require_read(found[-1], content, format)
        title = re.search("^TITLE.*", content, re.M) if format == "proteindatabank" else None
        for atoms in found:
            if title:
                cells.apply_comment(atoms, title[0])
            own = []
            if format not in _DELIBERATE:
                cells.switch_on(atoms)
                own = list(atoms.arrays.pop("masses", ()))
            stated.set_isotopes(atoms, masses or own)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    return found


def _tidy_gaussian(content: str) -> str:
    """Gaussian takes "cl", "0,1" and a blank line before a Z-matrix's variables; ASE does not."""
    state = re.search(r"\n[ \t]*\n[ \t]*([-+]?\d+)[ \t,]+(\d+)[-+\d \t,]*(?:!.*)?\n", content)
    if not state:
        return content
    body = content[state.end() :]
    end = re.search(r"(?i)\n[ \t]*(?:\n|variables|constants)|\Z", body)
    assert end
    atoms, rest = body[: end.start()], body[end.start() :]
    atoms = re.sub(r"(?m)^[ \t]*([A-Za-z]{1,2})(?![A-Za-z])", lambda m: m[1].capitalize(), atoms)
    # ASE takes the 0 of "C 0 0 0" for a flag.
    atoms = re.sub(r"(?m)^(\S+[ \t]+(?:0|-1))(?=(?:[ \t]+[-+.\d]+){2}[ \t]*$)", r"\1.0", atoms)
    variable = re.match(r"\n[ \t]*\n(?=[ \t]*([A-Za-z]\w*)[ \t=]+[-+.\d]+[ \t]*\n)", rest)
    if variable and re.search(rf"[ \t,-]{variable[1]}\b", atoms):
        rest = "\nVariables:\n" + rest[variable.end() :]
    return f"{content[: state.start()]}\n\n{state[1]} {state[2]}\n{atoms}{rest}"


def _guess(path: Path) -> str | None:
    from ase.io.formats import UnknownFileTypeError, filetype

    try:
        return str(filetype(str(path)))
    except UnknownFileTypeError:
        return None


def _read(copy: Path, format: str, blocks: Sequence[list[str]] = ()) -> list["Atoms"]:
    from ase.calculators.singlepoint import SinglePointCalculator
    from ase.io import read
    from ase.io.gaussian import GaussianConfiguration

    try:
        if format in _XYZ:
            found: Any = [_from_xyz(*block) for block in blocks]
        elif format == "gaussian-in":
            with copy.open() as file:
                given = GaussianConfiguration.parse_gaussian_input(file)
            found = [atoms := given.get_atoms()]
            atoms.calc = SinglePointCalculator(atoms)
            atoms.calc.parameters = given.get_parameters()
        else:
            found = read(copy, ":", format, parallel=False, do_not_split_by_at_sign=True)
        if not found:
            raise ValueError("it has no geometry")
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise anything at a damaged file
        raise InputError(
            f"cannot be read as {format} ({type(error).__name__}: {str(error)[:200]});"
            " check that it is complete, or save it as XYZ"
        ) from error
    return list(found)


def _from_xyz(count: str, comment: str, *rows: str) -> "Atoms":
    from ase.calculators.singlepoint import SinglePointCalculator
    from ase.io import read

    # A free comment is no extended header, and must not be parsed as one.
    lines = [count, comment if _is_header(comment) else "", *rows, ""]
    atoms: Any = read(io.StringIO("\n".join(lines)), format="extxyz")
    atoms.info.update(stated.in_comment(comment))
    cells.apply_comment(atoms, comment)
    if np.isnan(_energy(atoms)):
        atoms.calc = SinglePointCalculator(atoms, energy=stated.energy_in_comment(comment))
    return cast("Atoms", atoms)


def _xyz_frames(path: Path, content: str) -> Iterator[list[str]]:
    """The lines of each frame of an XYZ file, rewritten in the one spelling that ASE takes."""
    lines = ((number, row.split()) for number, row in enumerate(content.split("\n"), start=1))
    frame: list[str] = []
    for number, words in lines:
        if not words:
            continue
        if frame and re.fullmatch("VEC[123]", words[0]):  # a cell vector
            frame.append(" ".join(_extended_atom(words)))
            continue
        if len(words) > 1 or not re.fullmatch("[0-9]{1,9}", words[0]):
            remedy = "correct the number of atoms above" if frame else "start the file with it"
            raise InputError(f"{path}, line {number}: the number of atoms belongs here; {remedy}")
        count = int(words[0])
        if not 0 < count <= MAX_ATOMS:
            raise InputError(f"{path} has {count} atoms; give between 1 and {MAX_ATOMS}")
        comment, atoms = _frame(path, lines, count, number)
        yield (frame := [str(count), comment, *atoms])


def _frame(path: Path, lines: Iterator[Line], count: int, start: int) -> tuple[str, list[str]]:
    filled = (line for line in lines if line[1])
    comment, atoms = "", list[str]()
    for index, (number, words) in enumerate(filled):
        # After a blank line, which may have been the comment, one is known by being no atom.
        if index == 0 and (number == start + 1 or not _is_atom(words)):
            comment = " ".join(words)
            continue
        if re.search(r"\bProperties\s*=(?!\s*\"?species:S:1:pos:R:3\"?(\s|$))", comment):
            atoms.append(" ".join(_extended_atom(words)))
        else:
            atoms.append(_atom(f"{path}, line {number}", words, filled))
        if len(atoms) == count:
            return comment, atoms
    raise InputError(
        f"{path}: ends after {len(atoms)} of its {count} atoms, so it is truncated;"
        " copy it again, or check the number of atoms and that a comment line follows it"
    )


def _is_atom(words: list[str]) -> bool:
    return len(words) > 1 and bool(_element(words[0])) and all(map(text.is_number, words[1:4]))


def _is_header(comment: str) -> bool:
    return re.search(r"\b(Properties|Lattice|pbc)\s*=", comment) is not None


def _atom(where: str, words: list[str], following: Iterator[Line]) -> str:
    """An element and three coordinates, which may run on over the `following` lines."""
    if not (element := _element(words[0])):
        raise InputError(
            f"{where}: {words[0][:40]!r} is no element; start each atom's line with a symbol such"
            ' as "Cl", and name isotopes in the job file'
        )
    position = list(text.numbers(words[1:4], where, 12))
    while len(position) < 3:
        _, more = next(following, (0, ["end"]))
        if not text.is_number(more[0]) or len(position) + len(more) > 3:
            raise InputError(f"{where}: has fewer than three coordinates; complete the line")
        position += list(text.numbers(more, where, 3))
    return " ".join([element, *(repr(float(value)) for value in position[:3])])


def _extended_atom(words: list[str]) -> Iterator[str]:
    for word in words:
        if text.is_number(word) and not word.lstrip("+-").isdigit():
            yield from (repr(float(value)) for value in text.numbers([word], "an atom", 99))
        else:
            yield word


def _element(word: str) -> str:
    """The symbol for "cl", "CL", "Cl2" or "17", and otherwise ""."""
    from ase.data import chemical_symbols

    if re.fullmatch("[0-9]{1,3}", word):
        return chemical_symbols[int(word)] if 0 < int(word) < len(chemical_symbols) else ""
    symbol = word.rstrip("0123456789").capitalize()
    return symbol if symbol in chemical_symbols[1:] else ""
