"""What was understood of the input, in words for the table, and that it is still that reaction."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from instnb.errors import InputError
from instnb.potentials.atoms import stretches
from instnb.potentials.frame import Frame, free_atoms
from instnb.reaction.matching import BOND, overlay
from instnb.units import ANGSTROM_PER_BOHR, Array

if TYPE_CHECKING:
    from ase import Atoms

# Keys of `atoms.info`: which frame of a file this is, and in which roles it is not the one
# that the file suggests.
SOURCE, UNCHOSEN = "instnb_source", "instnb_unchosen"
ROLES = ("reactant", "saddle", "product")
# The attributes of a result that hold the words.
FACTS = ("bonds_broken", "bonds_formed", "cell", "fixed_atoms", "frames", "guesses_moved")
# Beyond this many times the sum of their covalent radii, two atoms have not even half a bond.
_APART = 1.5
# In ångström: an atom that moves this far, and changes a neighbour at all, is at another site.
_ANOTHER_SITE = 0.8

Pair = tuple[int, int]


def require_chosen(atoms: "Atoms", name: str) -> None:
    """Refuse the last frame of a path, unless it was asked for."""
    if name in atoms.info.get(UNCHOSEN, ""):
        raise InputError(
            f"the {name} is {atoms.info.get(SOURCE)}, which may be a path and no optimisation;"
            ' say which frame is meant, as in read_geometry(path, index=0) or index="highest"'
        )


def surroundings(atoms: "Atoms") -> dict[str, str]:
    """The cell and the number of fixed atoms. Warns of a solid whose cell is switched off."""
    cell, frame = "none", Frame.of(atoms)
    if atoms.cell.any():
        *edges, alpha, beta, gamma = atoms.cell.cellpar()
        cell = " x ".join(f"{edge:.3f}" for edge in edges)
        cell += f" angstrom, angles {alpha:.1f}, {beta:.1f}, {gamma:.1f}; "
        axes = [name for name, periodic in zip("abc", atoms.pbc, strict=True) if periodic]
        cell += f"periodic along {', '.join(axes)}" if axes else "not periodic"
    if atoms.cell.rank == 3 and not atoms.pbc.any():
        repeated = replace(frame, cell=atoms.cell.array / ANGSTROM_PER_BOHR)
        if _bonds(repeated) - _bonds(frame):
            warnings.warn(
                "the atoms would be bonded across their cell, but it is not periodic; set"
                " atoms.pbc = True unless a cluster is meant",
                stacklevel=2,
            )
    return {"cell": cell, "fixed_atoms": str((~free_atoms(atoms)).sum())}


def bonds_changed(before: Frame, after: Frame) -> dict[str, str]:
    """The bonds that break and form between two geometries with the saddle's numbering."""
    old, new = _bonds(before), _bonds(after)
    return {"bonds_broken": _named(old - new, before), "bonds_formed": _named(new - old, before)}


def kinds_changed(before: Frame, after: Frame) -> list[list[int]]:
    """The two atomic numbers of each bond that breaks or forms, in a fixed order."""
    changed = _bonds(before) ^ _bonds(after)
    return sorted(sorted(before.numbers[list(pair)].tolist()) for pair in changed)


def distance_moved(guess: Frame, point: Array) -> str:
    """How far refinement has taken the atom that moved most."""
    return f"{_moves(guess, point).max():.2f} angstrom"


def _moves(guess: Frame, point: Array) -> Array:
    """Each atom's way in ångström, without any turn of a free molecule."""
    moves = guess.place(point) - guess.positions
    if guess.isolated:
        moves = overlay(guess.place(point), guess.positions, 1)[1]
    return np.asarray(np.linalg.norm(moves, axis=1) * ANGSTROM_PER_BOHR)


def require_same_minimum(guess: Frame, point: Array, name: str) -> None:
    """Refuse a minimum that has other bonds than its guess."""
    lost, gained = altered(guess, point)
    # An atom that settles on a surface gains neighbours, and is still what was meant.
    if lost or (gained and guess.isolated):
        raise InputError(
            f"refining the {name} {_story(guess, point, lost, gained)}, so it is another species;"
            " give a closer guess, and check that this calculator has such a minimum"
        )


def require_same_saddle(guess: Frame, point: Array, before: Frame, after: Frame) -> None:
    """Refuse a saddle whose refinement changed a bond that its reaction leaves alone."""
    reacting = _bonds(before) ^ _bonds(after)
    lost, gained = (pairs - reacting for pairs in altered(guess, point))
    if lost or gained:
        raise InputError(
            f"refining the saddle {_story(guess, point, lost, gained)}, and ended at the saddle of"
            f" another reaction (bonds that change in it: {_named(reacting, guess)}); give a closer"
            " guess or the product, and check the cell and the fixed atoms"
        )


def _story(guess: Frame, point: Array, lost: set[Pair], gained: set[Pair]) -> str:
    verbs = {"broke": lost, "made": gained}
    changes = [f"{verb} {_named(pairs, guess)}" for verb, pairs in verbs.items() if pairs]
    return f"moved an atom by {distance_moved(guess, point)}, {' and '.join(changes)}"


def altered(guess: Frame, point: Array) -> tuple[set[Pair], set[Pair]]:
    """The bonds of `guess` that are plainly gone at `point`, and those that are plainly new."""
    refined, far = guess.moved(point), _moves(guess, point) > _ANOTHER_SITE

    def gone(one: Frame, other: Frame) -> set[Pair]:
        partial = _bonds(other, _APART)
        return {p for p in _bonds(one) - _bonds(other) if p not in partial or far[[*p]].any()}

    return gone(guess, refined), gone(refined, guess)


def _bonds(frame: Frame, limit: float = BOND) -> set[Pair]:
    rows, others = np.nonzero(stretches(frame, frame.position) < limit)
    pairs = zip(np.flatnonzero(frame.free)[rows].tolist(), others.tolist(), strict=True)
    return {(min(pair), max(pair)) for pair in pairs}


def _named(pairs: Iterable[Pair], frame: Frame) -> str:
    from ase.data import chemical_symbols

    atoms = [f"{chemical_symbols[number]}{index}" for index, number in enumerate(frame.numbers)]
    return ", ".join(f"{atoms[one]}-{atoms[other]}" for one, other in sorted(pairs)) or "none"
