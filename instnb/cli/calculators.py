"""The calculator that a job file names: the one place where a file makes code run."""

import inspect
import json
import pkgutil
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from instnb.errors import InputError
from instnb.io.text import suggestion
from instnb.potentials.calculator import AseEngine, ByState, Engine
from instnb.potentials.electrons import State, state_of
from instnb.potentials.programs import Statement, stated_in
from instnb.potentials.pyscf import PySCF
from instnb.potentials.species import species_name

if TYPE_CHECKING:
    from ase import Atoms

_BUILT_IN = ("xtb", "pyscf")
# tblite's own threshold leaves too much noise for Hessians by differences.
_XTB_DEFAULTS = {"accuracy": 1e-4, "verbosity": 0}
_XTB_METHODS = {"gfn2-xtb": "GFN2-xTB", "gfn1-xtb": "GFN1-xTB", "ipea1-xtb": "IPEA1-xTB"}
_built = threading.local()


def make_calculator(name: str, keywords: Mapping[str, Any], folder: Path) -> Any:
    """Call "xtb", "pyscf" or "module:callable" with `keywords`. The module may be in `folder`."""
    if name.lower() == "xtb":
        return _xtb(keywords)
    if name.lower() == "pyscf":
        _check_keywords(keywords, {field.name: field.default for field in fields(PySCF)})
        return PySCF(**keywords)
    if ":" not in name:
        raise InputError(
            f"unknown calculator {name!r}; {suggestion(name, _BUILT_IN).rstrip('?')}, or name any"
            ' ASE calculator in full, as in "ase.calculators.nwchem:NWChem"'
        )
    recipe = name, json.dumps(keywords, default=str), str(folder.resolve())
    if len(wanted := _unfilled(_resolve(name, recipe[2]), keywords)) == 2:
        by_name = set(wanted) == set(State._fields)
        return ImportedByState(*recipe, State._fields if by_name else wanted)
    return Imported(*recipe)


def _unfilled(function: Any, keywords: Mapping[str, Any]) -> list[str]:
    """The arguments of `function` that have neither a default nor one of `keywords`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return [p.name for p in named if p.default is p.empty and p.name not in keywords]


def _resolve(name: str, folder: str) -> Any:
    if folder not in sys.path:
        sys.path.append(folder)
    with _users_code(name):
        return pkgutil.resolve_name(name)


@contextmanager
def _users_code(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(
            f"the calculator {name!r} cannot be made ({type(error).__name__}:"
            f" {error}); check its name and keywords, and that it is installed"
        ) from error


class ImportedByState(ByState):
    """The recipe for a function whose two `arguments` are the charge and the multiplicity."""

    def __init__(self, name: str, keywords: str, folder: str, arguments: Sequence[str]) -> None:
        self._engines, self._uses = {}, {}
        self.name, self.keywords, self.folder, self.arguments = name, keywords, folder, arguments

    def _new(self, atoms: "Atoms") -> Engine:
        state = dict(zip(self.arguments, state_of(atoms), strict=True))
        return Imported(self.name, self.keywords, self.folder, state, species_name(atoms))


class Imported(AseEngine):
    """The recipe for an ASE calculator. Each worker builds its own once, so none is pickled.

    One that is made for a `state` serves one `species` alone.
    """

    def __init__(
        self,
        name: str,
        keywords: str,
        folder: str,
        state: Mapping[str, int] | None = None,
        species: str = "",
    ) -> None:
        self.name, self.keywords, self.folder = name, keywords, folder
        self.state, self.species = state or {}, species
        AseEngine(self.calculator)  # refuses what is no calculator

    @property
    def calculator(self) -> Any:
        """This thread's calculator, built at the first call."""
        built = vars(_built).setdefault("calculators", {})
        if (recipe := (self.name, self.keywords, self.folder, self.species)) not in built:
            make = _resolve(self.name, self.folder)
            with _users_code(self.name):
                built[recipe] = make(**json.loads(self.keywords), **self.state)
        return built[recipe]

    @property
    def settings(self) -> dict[str, Any]:
        """The calculator's own settings, and the keywords of which it keeps no record."""
        recorded = getattr(self.calculator, "parameters", None) or {}
        others = {k: v for k, v in json.loads(self.keywords).items() if k not in recorded}
        return {**super().settings, "made by": self.name, "keywords": others}

    @property
    def statements(self) -> list[Statement]:
        return [*stated_in(json.loads(self.keywords), "[calculator]"), *super().statements]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


def _xtb(keywords: Mapping[str, Any]) -> Any:
    try:
        from tblite.ase import TBLite
    except ImportError as error:
        raise InputError("xTB is not installed; install instnb with the extra [xtb]") from error
    _check_keywords(keywords, TBLite.default_parameters)
    method = keywords.get("method", "GFN2-xTB")
    if method.lower() not in _XTB_METHODS:
        raise InputError(f"unknown xTB method {method!r}; {suggestion(method, _XTB_METHODS)}")
    return TBLite(**{**_XTB_DEFAULTS, **keywords, "method": _XTB_METHODS[method.lower()]})


def _check_keywords(keywords: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """A calculator would ignore a misspelt keyword, and take "false" for true."""
    for key, value in keywords.items():
        if key not in defaults:
            raise InputError(f"unknown key {key!r} in [calculator]; {suggestion(key, defaults)}")
        default = defaults[key]
        kinds = (int, float) if isinstance(default, float) else (type(default),)
        if default is not None and type(value) not in kinds:
            example = json.dumps(default)
            raise InputError(f"{key} in [calculator] cannot be {value!r}; write it like {example}")
