"""Where each program's ASE calculator takes its charge and spin. Few read them from the atoms."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from ase import Atoms

Parameters = Mapping[str, Any]


class Statement(NamedTuple):
    """One source's word on the "charge" or the "multiplicity"; `own` if it is the calculator's."""

    quantity: str
    value: Any
    source: str
    own: bool = False


# Keywords that state a quantity, each with what must be added to its value.
_KEYWORDS = {
    "charge": ("charge", 0),
    "total charge": ("charge", 0),
    "tot_charge": ("charge", 0),
    "Hamiltonian_Charge": ("charge", 0),
    "contrl.icharg": ("charge", 0),
    "multiplicity": ("multiplicity", 0),
    "mult": ("multiplicity", 0),
    "contrl.mult": ("multiplicity", 0),
    "dft.mult": ("multiplicity", 0),
    "scf.nopen": ("multiplicity", 1),
}
# These have charge 0 or multiplicity 1 by default, so those values state nothing.
_NEUTRAL_BY_DEFAULT = {"ORCA", "QChem", "CP2K", "Turbomole"}
DEFAULTS = {"charge": 0, "multiplicity": 1}
_ABOUT_STATE = re.compile("charge|mult|spin")


def _psi4(given: Parameters, charge: int, multiplicity: int) -> Parameters:
    # The reference is a global option of Psi4, so it must be set for closed shells too.
    reference = str(given.get("reference") or "rhf").lower()
    if multiplicity > 1:
        reference = {"rhf": "uhf", "rks": "uks"}.get(reference, reference)
    return {"charge": charge, "multiplicity": multiplicity, "reference": reference}


# What to add to the parameters `p` for the charge `q` and the multiplicity `m`.
_SETTERS: dict[str, Callable[[Parameters, int, int], Parameters]] = {
    "ORCA": lambda p, q, m: {"charge": q, "mult": m},
    "Gaussian": lambda p, q, m: {"charge": q, "mult": m},
    "QChem": lambda p, q, m: {"charge": q, "multiplicity": m},
    "TBLite": lambda p, q, m: {"charge": q, "multiplicity": m},
    "CP2K": lambda p, q, m: {"charge": q, "multiplicity": m, "uks": bool(p.get("uks")) or m > 1},
    "GAMESSUS": lambda p, q, m: {"contrl": {**p.get("contrl", {}), "icharg": q, "mult": m}},
    "Psi4": _psi4,
    "Turbomole": lambda p, q, m: {"total charge": q, "multiplicity": m},
    # These two take the spin from the atoms' magnetic moments.
    "NWChem": lambda p, q, m: {"charge": q},
    "MOPAC": lambda p, q, m: {"charge": q},
}
# These are given the charge alone, and are then checked like any unknown calculator.
_CHARGE_KEYWORDS = {"Dftb": "Hamiltonian_Charge", "Aims": "charge", "DMol3": "charge"}
_KNOWN = {*_SETTERS, *_CHARGE_KEYWORDS}
_PACKAGES = ("ase.", "tblite.")


def program(calculator: Any) -> str:
    """The name of the calculator's class, or of the one it derives from, that is known here."""
    for kind in type(calculator).__mro__:
        if kind.__name__ in _KNOWN and kind.__module__.startswith(_PACKAGES):
            return kind.__name__
    return ""


def parts(calculator: Any, whole_system: bool = False) -> list[Any]:
    """The calculator and all that it wraps, or only those that see the `whole_system`."""
    from ase.calculators.calculator import BaseCalculator

    found = [calculator]
    for part in found:
        if whole_system and hasattr(part, "qmcalc"):
            continue
        mixed = getattr(getattr(part, "mixer", None), "calcs", ())
        for value in (*getattr(part, "__dict__", {}).values(), mixed):
            for inner in value[:16] if type(value) in (list, tuple) else (value,):
                if BaseCalculator in type(inner).__mro__ and all(inner is not f for f in found):
                    found.append(inner)
    return found


def takes_state(calculator: Any) -> bool:
    """Whether `in_state` is known to decide the state. Other people's wrappers may do anything."""
    found = parts(calculator, whole_system=True)
    familiar = all(type(part).__module__.startswith(_PACKAGES) for part in found)
    return familiar and any(program(part) in _SETTERS for part in found)


def statements(calculator: Any) -> Iterator[Statement]:
    """What the calculator's own settings say of the charge and the spin."""
    found = parts(calculator, whole_system=True)
    # In a sum of calculators, the others have yet to hear what one of them states.
    alone = sum(len(parts(part)) == 1 for part in found) <= 1
    for part in found:
        for each in stated_in(getattr(part, "parameters", None) or {}, type(part).__name__):
            if program(part) not in _NEUTRAL_BY_DEFAULT or each.value != DEFAULTS[each.quantity]:
                yield each._replace(own=alone)


def remembered(calculator: Any) -> dict[str, Any]:
    """The state in the calculator's attributes, which may only echo the last atoms that it saw."""
    return {
        each.quantity: each.value
        for part in parts(calculator, whole_system=True)
        for each in stated_in(_state_attributes(part), "")
        if each.value != DEFAULTS[each.quantity]
    }


def _state_attributes(part: Any) -> dict[str, Any]:
    found = getattr(part, "__dict__", {}).items()
    return {key: each for key, each in found if _ABOUT_STATE.search(key) and isinstance(each, Real)}


def stated_in(parameters: Parameters, name: str) -> Iterator[Statement]:
    """The charge and the spin among the `parameters` of the calculator `name`."""
    for keyword, (quantity, offset) in _KEYWORDS.items():
        value: Any = parameters
        for key in keyword.split("."):
            value = value.get(key) if isinstance(value, Mapping) else None
        if value is not None:
            value = value + offset if offset else value
            yield Statement(quantity, value, f"the keyword {keyword} of {name}", own=True)


@contextmanager
def in_state(
    calculator: Any, atoms: "Atoms", charge: int | None, multiplicity: int | None
) -> Iterator[None]:
    """Within this block the calculator has that state, and afterwards its own again."""
    changed = []
    found = parts(calculator, whole_system=True)
    attributes = list(map(_state_attributes, found))
    try:
        for part in found:
            if (name := program(part)) not in _KNOWN:
                continue
            # ORCA's `set` raises, and so the parameters are written directly.
            given = part.parameters
            changed.append((given, dict(given)))
            if name in _SETTERS and multiplicity:
                given.update(_SETTERS[name](given, charge or 0, multiplicity))
                _moments_for(name, atoms, multiplicity)
            elif charge:
                given[_CHARGE_KEYWORDS.get(name, "charge")] = charge
            if name == "NWChem":
                # Its files would otherwise lie outside the calculation's own folder.
                given.pop("perm", None)
                given.pop("scratch", None)
        yield
    finally:
        for given, before in changed:
            given.clear()
            given.update(before)
        # Some calculators adopt the state of the atoms that they see.
        for part, before in zip(found, attributes, strict=True):
            if any(getattr(part, key) != value for key, value in before.items()):
                vars(part).update(before)
                forget(part)


def forget(calculator: Any) -> None:
    """Drop the last results. Restarting from a wavefunction would make them depend on the order."""
    if hasattr(calculator, "reset"):
        calculator.reset()
    elif hasattr(calculator, "results"):
        calculator.atoms, calculator.results = None, {}


def _moments_for(name: str, atoms: "Atoms", multiplicity: int) -> None:
    if name == "Psi4":
        # Given any magnetic moment, ASE's Psi4 falls back to multiplicity 1.
        atoms.set_initial_magnetic_moments(None)
    # NWChem's writer truncates this sum, so it must be exact.
    unpaired = atoms.get_initial_magnetic_moments().sum()
    if name in ("NWChem", "MOPAC") and unpaired != multiplicity - 1:
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments([multiplicity - 1] + [0] * (len(atoms) - 1))
