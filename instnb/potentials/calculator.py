"""Any ASE calculator, in the form that `SampledPotential` needs."""

import copy
import json
import operator
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from instnb.errors import InputError
from instnb.potentials import programs
from instnb.potentials.electrons import OWN_STATE, decide_state, spin_is_open, state_of, stated_of
from instnb.potentials.species import species_name
from instnb.potentials.store import Record
from instnb.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

if TYPE_CHECKING:
    from ase import Atoms

# Parameters that say how a calculator runs, and change no number.
_INCIDENTAL = {"verbosity", "verbose", "directory", "label", "txt", "command", "max_iterations"}
ENERGY_ALONE = "energy_alone"
"""Atoms with this key in their `info` ask an engine for no gradient."""
_WITHOUT_FILES = {"tblite.ase", "ase.calculators.emt", "ase.calculators.singlepoint"}


class Engine(Protocol):
    """One electronic-structure calculation at a time. It is pickled to reach a worker."""

    @property
    def analytic_hessians(self) -> bool:
        """Whether `__call__` can return a Hessian."""
        ...

    @property
    def settings(self) -> dict[str, Any]:
        """Whatever changes the numbers, as JSON values."""
        ...

    def __call__(self, atoms: "Atoms", hessian: bool) -> Record:
        """Energy and derivatives of `atoms`, in atomic units."""
        ...


class AseEngine:
    """Energies and forces from an ASE calculator, and Hessians if it has `get_hessian`."""

    analytic_hessians = False
    """The sampler turns this on once it has checked such a Hessian."""

    def __init__(self, calculator: Any) -> None:
        if isinstance(calculator, type) or not _is_ase(calculator):
            raise InputError(
                "calculator must be an ASE calculator object, instnb.PySCF(), or a function"
                f" (charge, multiplicity) that returns one, not {calculator!r}"
            )
        self._calculator = calculator

    @property
    def calculator(self) -> Any:
        """The ASE calculator."""
        return self._calculator

    @property
    def settings(self) -> dict[str, Any]:
        return _describe(self.calculator)

    @property
    def statements(self) -> list[programs.Statement]:
        """What the calculator says of the charge and the spin."""
        return list(programs.statements(self.calculator))

    def __call__(self, atoms: "Atoms", hessian: bool) -> Record:
        calculator, atoms = self.calculator, atoms.copy()
        parts, state = programs.parts(calculator), _state_to_set(calculator, atoms)
        atoms.info.pop(OWN_STATE, None)
        energy_alone = atoms.info.pop(ENERGY_ALONE, False)
        for part in parts:
            _require_same_species(part, atoms)
            programs.forget(part)
        with programs.in_state(calculator, atoms, *state), _own_folders(parts):
            atoms.calc = calculator
            if energy_alone:
                return Record(_energy(calculator, atoms) / EV_PER_HARTREE, *np.empty((2, 0)))
            forces = atoms.get_forces(apply_constraint=False)
            energy = _energy(calculator, atoms)
            second = np.empty(0)
            if hessian:
                # In eV/Å². AIMNet2 gives (3N, 3N), MACE (3N, N, 3), and a committee one per member.
                found = np.asarray(calculator.get_hessian(atoms), float)
                second = found.reshape(-1, forces.size, forces.size).mean(axis=0)
                second = (second + second.T) / 2 * ANGSTROM_PER_BOHR**2 / EV_PER_HARTREE
        gradient = -np.asarray(forces, float).ravel() * ANGSTROM_PER_BOHR / EV_PER_HARTREE
        return Record(energy / EV_PER_HARTREE, gradient, second)

    def __getstate__(self) -> dict[str, Any]:
        # A tblite calculator that has run holds C objects, which it can make again.
        for part in programs.parts(self.calculator):
            if programs.program(part) == "TBLite":
                part._xtb = part._res = None
        return vars(self)


class ByState:
    """A function (charge, multiplicity) -> calculator. Each species and thread gets its own."""

    analytic_hessians = False
    statements = ()

    def __init__(self, make: Callable[[int, int], Any]) -> None:
        self._make = make
        self._engines: dict[object, Engine] = {}
        self._uses: dict[int, tuple[object, Any]] = {}
        self.settings: dict[str, Any] = {}

    def engine(self, atoms: "Atoms") -> Engine:
        """That of this species."""
        use = threading.get_ident(), state_of(atoms)
        if (key := (use, species_name(atoms))) not in self._engines:
            new = self._new(atoms)
            if isinstance(new, AseEngine):
                first, _ = self._uses.setdefault(id(new.calculator), (use, new.calculator))
                if first != use:
                    raise InputError(
                        "the function that makes the calculator returned one object for two"
                        " states or threads; let it make a new calculator at each call"
                    )
            self._engines[key] = new
        return self._engines[key]

    def __call__(self, atoms: "Atoms", hessian: bool) -> Record:
        return self.engine(atoms)(atoms, hessian)

    def _new(self, atoms: "Atoms") -> Engine:
        charge, multiplicity = state_of(atoms)
        try:
            made = self._make(charge, multiplicity)
        except Exception as error:  # this is the user's code
            raise InputError(
                f"the function that makes the calculator failed for charge {charge} and"
                f" multiplicity {multiplicity} ({type(error).__name__}: {error})"
            ) from error
        return made if hasattr(made, "analytic_hessians") else AseEngine(made)

    def __deepcopy__(self, memo: object) -> "ByState":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_engines": {}, "_uses": {}}


def as_engine(calculator: Any) -> Engine:
    """Whatever a user may give as a calculator, in a form that is this reaction's alone."""
    if isinstance(calculator, AseEngine | ByState):
        return copy.copy(calculator)
    if hasattr(calculator, "analytic_hessians") and not isinstance(calculator, type):
        return calculator  # type: ignore[no-any-return]
    if callable(calculator) and not isinstance(calculator, type) and not _is_ase(calculator):
        return ByState(calculator)
    return AseEngine(calculator)


def _is_ase(calculator: Any) -> bool:
    return hasattr(calculator, "get_forces") or hasattr(calculator, "get_potential_energy")


class Snapshot:
    """A calculator at one moment, from which to tell whether somebody has changed it."""

    def __init__(self, engine: Engine) -> None:
        parts = programs.parts(engine.calculator) if isinstance(engine, AseEngine) else []
        self.settings = [_describe(part) for part in parts] or [engine.settings]
        # Models keep their weights outside the parameters.
        self._attributes = [
            item
            for part in parts
            for name, value in getattr(part, "__dict__", {}).items()
            if name not in ("atoms", "results") and not name.startswith("_")
            for item in (value[:16] if type(value) is list else [value])
        ]

    def has_attributes_of(self, other: "Snapshot") -> bool:
        """Whether the calculator still holds the very same objects."""
        mine, theirs = self._attributes, other._attributes
        return len(mine) == len(theirs) and all(map(operator.is_, mine, theirs))


def _state_to_set(calculator: Any, atoms: "Atoms") -> tuple[int | None, int | None]:
    """The charge and the multiplicity for the keywords of known programs; None leaves one alone."""
    if not any(map(programs.program, programs.parts(calculator))):
        return None, None
    stated = stated_of(atoms)
    own = [] if stated else list(programs.statements(calculator))
    charge, multiplicity = decide_state(atoms, "the geometry", own)
    if spin_is_open(atoms):
        return charge, None
    return (charge, multiplicity) if stated or programs.takes_state(calculator) else (None, None)


def _energy(calculator: Any, atoms: "Atoms") -> float:
    """The energy to which the forces belong: with smeared occupations, the free energy."""
    from ase.calculators.calculator import PropertyNotImplementedError

    # Asking ASE would test the atoms for changes, which takes an eighth as long as xTB itself.
    if type(calculator).__module__ in _WITHOUT_FILES and "free_energy" in calculator.results:
        return float(calculator.results["free_energy"])
    if "free_energy" in getattr(calculator, "implemented_properties", ()):
        with suppress(PropertyNotImplementedError):
            return float(atoms.get_potential_energy(force_consistent=True, apply_constraint=False))
    return float(atoms.get_potential_energy(apply_constraint=False))


def _require_same_species(calculator: Any, atoms: "Atoms") -> None:
    """A socket passes on positions only, and ASE does not notice that the atoms are others."""
    last = getattr(calculator, "atoms", None)
    if last is None or "numbers" in getattr(calculator, "supported_changes", ["numbers"]):
        return
    if not np.array_equal(last.numbers, atoms.numbers):
        raise InputError(
            f"{type(calculator).__name__} serves {last.symbols} alone; give a function"
            " (charge, multiplicity) -> calculator, which is called for each species"
        )


@contextmanager
def _own_folders(parts: list[Any]) -> Iterator[None]:
    """An empty folder for each part, so that none reads another's files or stale ones."""
    moved: list[tuple[Any, Any, Path]] = []
    kept: list[Path] = []
    try:
        for part in parts:
            if type(part).__module__ in _WITHOUT_FILES or not hasattr(part, "directory"):
                continue
            home = Path(part.directory or ".")
            home.mkdir(parents=True, exist_ok=True)
            folder = Path(mkdtemp(prefix="instnb-", dir=None if home == Path() else home))
            moved.append((part, part.directory, folder))
            part.directory = folder if isinstance(part.directory, Path) else str(folder)
        yield
    except Exception as error:
        kept = [folder for *_, folder in moved if folder.is_dir() and any(folder.iterdir())]
        if kept:
            error.add_note(f"its files are kept in {' and '.join(map(str, kept))}")
        raise
    finally:
        for part, directory, folder in moved:
            part.directory = directory
            if folder not in kept:
                shutil.rmtree(folder, ignore_errors=True)


def _describe(calculator: Any) -> dict[str, Any]:
    settings: dict[str, Any] = {"calculator": type(calculator).__name__}
    for name, value in dict(getattr(calculator, "parameters", None) or {}).items():
        if name not in _INCIDENTAL and value is not None:
            simple = type(value) in (str, int, float, bool)
            settings[name] = value if simple else json.loads(json.dumps(value, default=_plain))
    if mixer := getattr(calculator, "mixer", None):  # sums and mixtures of calculators
        settings["parts"] = [_describe(part) for part in getattr(mixer, "calcs", [])]
        settings["weights"] = [float(weight) for weight in getattr(mixer, "weights", [])]
    return settings


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    # A default repr holds an address, which differs from run to run.
    return repr(value).split(" at 0x")[0]
