"""The charge, spin and isotopes that an input file states, and that ASE's readers drop."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from instnb.errors import InputError

if TYPE_CHECKING:
    from ase import Atoms

# In daltons: tables of average masses differ by less, and no other isotope is as close.
_SAME_MASS = 0.012
_IN_COMMENT = re.compile(
    r"\b(?:total_|net_|spin_)?(charge|chrg|multiplicity|mult|spin|uhf|unpaired)"
    r"\s*[=:]\s*\"?([-+]?\d+\.?\d*)"
)
# As xtb, ORCA, CP2K and geomeTRIC write it, or a number that stands alone.
_ENERGY = re.compile(
    r"(?i)(?:\b(?:e|energy|etot|epot)\b[\s=:]*|^\s*(?=\S+\s*$))(-?\d+\.\d+(?:e[-+]?\d+)?)"
)
_SPIN_NAMES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")


def in_comment(comment: str) -> dict[str, float]:
    """Entries for `atoms.info` from words such as `charge=1 mult=2`."""
    found: dict[str, float] = {}
    for word, number in _IN_COMMENT.findall(comment.lower().replace("\N{MINUS SIGN}", "-")):
        unpaired = word in ("uhf", "unpaired")
        key = "multiplicity" if unpaired else word.replace("chrg", "charge")
        value = float(number) + unpaired
        if found.setdefault(key, value) != value:
            raise InputError(f"states the {key} as both {found[key]:g} and {value:g}; keep one")
    return found


def energy_in_comment(comment: str) -> float:
    """The energy in the comment of an XYZ file, in whatever unit, or NaN."""
    found = _ENERGY.search(comment.replace("\N{MINUS SIGN}", "-"))
    return float(found[1]) if found else np.nan


def in_input(content: str, format: str, atoms: "Atoms") -> tuple[dict[str, Any], list[Any]]:
    """The entries for `atoms.info`, and each atom's mass or mass number or None."""
    if format == "gaussian-in":
        given = atoms.calc.parameters
        state = {"charge": given["charge"], "multiplicity": given["mult"]}
        return state, list(given.get("isolist") or ())
    if format == "turbomole":
        return in_comment(" ".join(re.findall(r"^\$eht(.*)", content, re.M))), []
    if format == "nwchem-in":
        return in_nwchem_input(content), []
    if format in ("mol", "sdf"):
        return _molfile(content.partition("M  END")[0], len(atoms))
    return {}, []


def in_nwchem_input(content: str) -> dict[str, int]:
    """The charge and the multiplicity among NWChem's directives."""
    content, found = re.sub("#.*", "", content.lower()), {}
    for word, number in re.findall(r"(?:^|;)\s*(charge|mult|nopen) +([-+]?\d+)", content, re.M):
        found["charge" if word == "charge" else "multiplicity"] = int(number) + (word == "nopen")
    for name in re.findall(rf"(?:^|;)\s*({'|'.join(_SPIN_NAMES)})\b", content, re.M):
        found["multiplicity"] = _SPIN_NAMES.index(name) + 1
    return found


def _molfile(content: str, count: int) -> tuple[dict[str, int], list[Any]]:
    """The V2000 lines that list atoms, counted from 1, each with a value."""
    listed: dict[str, dict[int, int]] = {"CHG": {}, "RAD": {}, "ISO": {}}
    for kind, line in re.findall(r"^M  (CHG|RAD|ISO) +\d+(.*)", content, re.M):
        numbers = [int(word) for word in line.split()]
        listed[kind].update(zip(numbers[::2], numbers[1::2], strict=True))
    state = {"charge": sum(listed["CHG"].values())} if listed["CHG"] else {}
    if len(listed["RAD"]) == 1:  # several radical centres can couple either way
        state["multiplicity"] = sum(listed["RAD"].values())
    return state, [listed["ISO"].get(atom) for atom in range(1, count + 1)]


def set_isotopes(atoms: "Atoms", masses: Sequence[float | None]) -> None:
    """Give `atoms` masses if any is a label. A whole number is a mass number.

    A program's default, be it the average mass or the most abundant isotope, is no label.
    """
    import periodictable
    from ase.data import atomic_masses, atomic_masses_common, atomic_masses_legacy

    if len(masses) != len(atoms):
        return
    common = atomic_masses_common[atoms.numbers]
    chosen = common.copy()
    for index, (number, mass) in enumerate(zip(atoms.numbers, masses, strict=True)):
        if not mass:
            continue
        element = periodictable.elements[number]
        if mass == round(mass) and round(mass) in element.isotopes:
            mass = element[round(mass)].mass
        elif isinstance(mass, int):
            raise InputError(f"{element.symbol} has no isotope {mass}; correct atom {index}")
        defaults = (common[index], atomic_masses[number], atomic_masses_legacy[number])
        if not np.isclose(defaults, mass, rtol=0, atol=_SAME_MASS).any():
            chosen[index] = mass
    if (chosen != common).any():
        atoms.set_masses(chosen)
