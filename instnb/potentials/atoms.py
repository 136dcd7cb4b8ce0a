"""Checks on the `Atoms` that users give, and their bonds and masses."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from instnb.errors import InputError
from instnb.potentials.frame import Frame, free_atoms
from instnb.units import ANGSTROM_PER_BOHR, ELECTRON_MASSES_PER_DALTON, Array

if TYPE_CHECKING:
    from ase import Atoms

Isotopes = Mapping[int, str | float]
MAX_ATOMS = 300


def check_atoms(atoms: "Atoms", name: str) -> None:
    """Refuse what is not a molecule, a surface or a solid in ångström."""
    from ase import Atoms

    if not isinstance(atoms, Atoms):
        raise InputError(f"{name} must be an ase.Atoms, not {type(atoms).__name__}")
    if not 0 < len(atoms) <= MAX_ATOMS:
        raise InputError(f"{name} has {len(atoms)} atoms; give between 1 and {MAX_ATOMS}")
    _check_surroundings(atoms, name)
    if not np.isfinite(atoms.positions).all() or (atoms.numbers < 1).any():
        raise InputError(f"{name} has a NaN coordinate or a dummy atom; correct the geometry")
    if atoms.has("masses") and not (atoms.get_masses() > 0).all():
        raise InputError(f"{name} has a mass that is not positive; correct it")
    if len(atoms) == 1:
        return
    frame = replace(Frame.of(atoms), free=np.ones(len(atoms), bool))
    shortest = stretches(frame, frame.position).min()
    if shortest > 1.42:
        raise InputError(
            f"{name} looks like a geometry in bohr: its shortest bond is {shortest:.1f} times the"
            " usual length; convert it to ångström"
        )
    if shortest < 0.55:
        raise InputError(f"{name} has atoms that overlap; check the geometry and use ångström")


def _check_surroundings(atoms: "Atoms", name: str) -> None:
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    for constraint in atoms.constraints:
        by_axis = isinstance(constraint, FixCartesian | FixScaled)
        if not (constraint.mask.all() if by_axis else isinstance(constraint, FixAtoms)):
            raise InputError(
                f"{name} has the constraint {type(constraint).__name__}, which is not supported;"
                " of ASE's constraints, use only FixAtoms, or one that fixes all three axes"
            )
        if any(not -len(atoms) <= index < len(atoms) for index in constraint.index):
            raise InputError(f"{name} fixes an atom that it lacks; indices count from 0")
    if not free_atoms(atoms).any():
        raise InputError(f"{name} has only fixed atoms; set free those that react")
    cell = atoms.cell.array[atoms.pbc]
    if len(cell) and (not np.isfinite(cell).all() or np.linalg.matrix_rank(cell, 0.1) < len(cell)):
        raise InputError(f"{name} is periodic but lacks a cell vector; give it, or set pbc=False")


def position_of(atoms: "Atoms") -> Array:
    """Flat coordinates in bohr."""
    return np.asarray(atoms.positions.ravel() / ANGSTROM_PER_BOHR)


def common_masses(numbers: np.ndarray) -> Array:
    """One mass per coordinate, in electron masses, for the most abundant isotopes."""
    from ase.data import atomic_masses_common

    return np.repeat(atomic_masses_common[numbers], 3) * ELECTRON_MASSES_PER_DALTON


def masses_of(atoms: "Atoms") -> Array:
    """The same, unless `atoms` carry masses of their own."""
    if not atoms.has("masses"):
        return common_masses(atoms.numbers)
    return np.repeat(atoms.get_masses(), 3) * ELECTRON_MASSES_PER_DALTON


def substitute(
    masses: Array, symbols: Sequence[str], isotopes: Isotopes, free: np.ndarray | None = None
) -> Array:
    """`masses` with `isotopes` put in: index from 0 → "D", "T", "13C" or a mass in daltons.

    Indices count all `symbols`, also where `masses` are only those of the `free` atoms.
    """
    if not isinstance(isotopes, Mapping):
        raise InputError(
            f'isotopes must map atom indices to isotopes, as in {{3: "D"}}: {isotopes!r}'
        )
    masses, free = masses.copy(), np.ones(len(symbols), bool) if free is None else free
    for index, isotope in isotopes.items():
        if not isinstance(index, Integral) or not 0 <= index < len(symbols):
            raise InputError(
                f"there is no atom {index!r}; indices run from 0 to {len(symbols) - 1}"
            )
        daltons = _isotope_mass(isotope, symbols[index], index)
        if not free[index]:
            raise InputError(
                f"atom {index} is fixed, so its isotope has no effect; name a free one"
            )
        first = 3 * free[:index].sum()
        masses[first : first + 3] = daltons * ELECTRON_MASSES_PER_DALTON
    return masses


def _isotope_mass(isotope: str | float, symbol: str, index: int) -> float:
    import periodictable

    if isinstance(isotope, Real) and not isinstance(isotope, bool) and 0 < isotope < np.inf:
        return float(isotope)
    text = str(isotope).strip().upper()
    match = re.fullmatch(r"(\d+)([A-Z]{1,2})", {"H": "1H", "D": "2H", "T": "3H"}.get(text, text))
    element = periodictable.elements.symbol(symbol)
    if not match or match[2] != symbol.upper() or int(match[1]) not in element.isotopes:
        raise InputError(
            f"{isotope!r} is no isotope of atom {index}, which is {symbol} (indices count from 0);"
            ' write "D", "13C" or a positive mass in daltons'
        )
    return float(element[int(match[1])].mass)


def isotope_labels(frame: Frame, masses: Array) -> str:
    """Text such as "13C at 0, D at 3" for the atoms that are not the most abundant isotope."""
    usual = common_masses(frame.numbers[frame.free])[::3]
    return ", ".join(
        f"{_isotope_name(frame.numbers[index], mass / ELECTRON_MASSES_PER_DALTON)} at {index}"
        for index, mass, common in zip(np.flatnonzero(frame.free), masses[::3], usual, strict=True)
        if abs(mass / common - 1) > 1e-5
    )


def _isotope_name(number: int, daltons: float) -> str:
    import periodictable

    element, nucleons = periodictable.elements[int(number)], round(daltons)
    if nucleons not in element.isotopes or abs(element[nucleons].mass / daltons - 1) > 1e-4:
        return f"{daltons:.5g} Da"
    name = f"{nucleons}{element.symbol}"
    return {"2H": "D", "3H": "T"}.get(name, name)


def stretches(frame: Frame, point: Array) -> Array:
    """Each of `frame.distances` over the sum of the two covalent radii."""
    from ase.data import covalent_radii

    # The tabulated radius of hydrogen is too short for H₂.
    radii = np.maximum(covalent_radii[frame.numbers], 0.37) / ANGSTROM_PER_BOHR
    return np.asarray(frame.distances(point) / (radii[frame.free, None] + radii))
