"""From ASE's atoms and a calculator to refined stationary points."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from instnb.errors import InputError
from instnb.limits import require_room
from instnb.potentials.atoms import Isotopes, check_atoms, masses_of, substitute
from instnb.potentials.base import ReferencePoint
from instnb.potentials.checks import open_sampler
from instnb.potentials.electrons import state_of, with_states
from instnb.potentials.frame import Frame, unwrapped
from instnb.potentials.noise import measure_noise
from instnb.potentials.sampled import SampledPotential
from instnb.reaction import connection, degenerate, labels, understood
from instnb.reaction.approach import refine_sampled
from instnb.reaction.matching import overlay
from instnb.reaction.product import find_saddle, product_frames, require_product
from instnb.reaction.stationary import StationaryPoint, check_barrier, with_masses
from instnb.reaction.symmetry import require_countable

if TYPE_CHECKING:
    from ase import Atoms


def prepare_molecules(
    reactant: "Atoms | Sequence[Atoms] | None",
    guesses: "Atoms | Sequence[Atoms] | None",
    calculator: Any,
    isotopes: Isotopes | None,
    store: str | Path | None,
    executor: Executor | None,
    progress: bool,
    count_paths: bool = False,
    product: "Atoms | Sequence[Atoms] | None" = None,
) -> dict[str, Any]:
    """The fields of a `Reaction`, but for its symmetry factor.

    As far as it can be, the input is checked before the first calculation.
    """
    given, path, ends = map(_as_list, (reactant, guesses, product))
    if not path and not (len(given) == 1 and ends):
        raise InputError(
            "give a guess of the saddle, or else one reactant and the product; for A + B that"
            " reactant is their complex"
        )
    # Until the saddle is found, the reactant stands in for its atoms, cell and state.
    saddle = (path or given)[0]
    _check_species(given, path)
    products = product_frames(ends, saddle, search=not path)
    facts = understood.surroundings(saddle) | _sources(given, path, ends)
    frame, symbols = Frame.of(saddle), tuple(saddle.get_chemical_symbols())
    require_room(len(frame.position))
    in_order = [symbol for atoms in given for symbol in atoms.symbols] == list(symbols)
    given, frames = _in_frames(given, saddle, frame, in_order)
    given, saddle = with_states(given, saddle, calculator)
    stated = labels.stated_masses(given, saddle)
    substitute(masses_of(saddle)[frame.free.repeat(3)], symbols, isotopes or {}, frame.free)
    if count_paths:
        require_countable(frame, len(given))

    sampler = open_sampler(calculator, given, saddle, store, executor, progress)
    surface = SampledPotential(sampler, saddle, frame)
    sampler.noise = measure_noise(surface)
    own = [SampledPotential(sampler, *each) for each in zip(given, frames, strict=True)]
    surface.fragments = own if len(own) == 2 else []
    if path:
        guess = _highest(surface, path, facts)
        top = refine_sampled(surface, guess.position, "saddle")
    minima = [refine_sampled(each, each.frame.position, "reactant") for each in own]
    for each, point in zip(frames, minima, strict=True):
        understood.require_same_minimum(each, point.position, "reactant")
    if not path:
        guess, top = find_saddle(surface, minima[0], products[0])
    moved = [understood.distance_moved(f, m.position) for f, m in zip(frames, minima, strict=True)]
    moved = [f"reactant {distance}" for distance in moved]
    moved.append(f"saddle {understood.distance_moved(guess, top.position)}")
    facts["guesses_moved"] = ", ".join(moved) + ("" if path else " from the top of the band")
    check_barrier(minima, top)
    references = [_reference(surface, top)]
    references += [_reference(own[0], minima[0])] if len(own) == 1 else []

    outward, order = connection.unstable_direction(top), np.arange(len(saddle))
    if minima and not frame.isolated:
        stated.check(order)
        outward, minimum = connection.anchored_exit(surface, minima[0], top)
        if minimum.hessian is not minima[0].hessian:
            references[1] = _reference(surface, minimum)
        references[1] = references[1]._replace(position=minimum.position)
    elif minima:
        parts = [each.moved(point.position) for each, point in zip(frames, minima, strict=True)]
        if len(parts) == 2:
            exits = connection.bimolecular_exits(surface, parts, top)
        else:
            exits = connection.molecule_exits(surface, minima[0], top)
        (outward, end, _), order = labels.choose(exits, parts if in_order else None, stated)
        if len(parts) == 1:
            references[1] = _carried(references[1], order, end)
    # A few steps show which bonds change. A refusal must rest on the whole way down.
    follow = (
        connection.far_end if any(understood.altered(guess, top.position)) else connection.beyond
    )
    if len(minima) == 1:
        before = frame.moved(references[1].position)
    else:
        before = end if minima else follow(surface, top, -outward)
    after = follow(surface, top, outward)
    if path:
        understood.require_same_saddle(guess, top.position, before, after)
    if products:
        require_product(surface, top, outward, before, products)
    masses = stated.of_saddle(order, saddle)[frame.free.repeat(3)]
    masses = substitute(masses, symbols, isotopes or {}, frame.free)
    if len(minima) == 1:
        position, energy, _, hessian = references[1]
        minima = [replace(top, position=position, energy=energy, hessian=hessian)]
    surface.reference_points += references
    shuffled = len(minima) == 2 and (np.diff(order) < 0).any()
    reactant_order = tuple(order.tolist()) if shuffled else ()
    charge, multiplicity = state_of(saddle)
    free = len(minima) == 1 and frame.isolated
    return {
        "potential": surface,
        "saddle": replace(top, masses=masses),
        "reactants": with_masses(minima, masses, reactant_order),
        "outward": outward,
        "symbols": symbols,
        "frame": frame.moved(top.position),
        "reactant_order": reactant_order,
        "understood": understood.bonds_changed(before, after) | facts,
        "noise": sampler.noise,
        "charge": int(charge) if "charge" in sampler.known else None,
        "product_order": degenerate.product_order(surface, minima[0], top, after) if free else (),
        # A solid's spin is the calculator's affair.
        "multiplicity": int(multiplicity)
        if "multiplicity" in sampler.known and not len(frame.cell)
        else None,
    }


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def _sources(*species: list["Atoms"]) -> dict[str, str]:
    """The frame that each geometry is, of those that come from a file of several."""
    sources = [
        f"{name}: {atoms.info[understood.SOURCE]}"
        for name, each in zip(understood.ROLES, species, strict=True)
        for atoms in each
        if understood.SOURCE in atoms.info and (name != "saddle" or len(each) == 1)
    ]
    return {"frames": "; ".join(sources)} if sources else {}


def _highest(surface: SampledPotential, path: list["Atoms"], facts: dict[str, str]) -> Frame:
    """The highest frame of a `path`, whose number is added to the `facts`."""
    frame = surface.frame
    if len(path) == 1:
        return frame
    points = [
        Frame.of(each).position if frame.isolated else unwrapped(each, path[0]) for each in path
    ]
    top = int(surface(np.array(points), hessians=False).energies.argmax())
    source = path[top].info.get(understood.SOURCE, f"index {top} of {len(path)} frames")
    facts["frames"] = "; ".join(filter(None, [facts.get("frames"), f"saddle: {source}"]))
    return frame.moved(points[top])


def _reference(surface: SampledPotential, point: StationaryPoint) -> ReferencePoint:
    gradient = surface(point.position[None], hessians=False).gradients[0]
    return ReferencePoint(point.position, point.energy, gradient, point.hessian)


def _carried(reactant: ReferencePoint, order: np.ndarray, end: Frame) -> ReferencePoint:
    """The reactant with the saddle's numbering and handedness, at no cost in calculations."""
    back = np.argsort(order)
    atoms = reactant.position.reshape(-1, 3)[back]
    (turn, miss), (mirror, mirror_miss) = (overlay(atoms, end.positions, sign) for sign in (1, -1))
    if np.linalg.norm(mirror_miss) < 0.9 * np.linalg.norm(miss) - 1e-3:
        turn, miss = mirror, mirror_miss
    elif (np.diff(order) > 0).all():
        return reactant
    change = np.kron(np.eye(len(order))[back], turn)
    return reactant._replace(
        position=end.position + miss.ravel(),
        gradient=np.asarray(change @ reactant.gradient),
        hessian=np.asarray(change @ reactant.hessian @ change.T),
    )


def _in_frames(
    reactants: list["Atoms"], saddle: "Atoms", frame: Frame, in_order: bool
) -> tuple[list["Atoms"], list[Frame]]:
    """The reactants and their frames. A single one is put on the saddle's surface."""
    if all(Frame.of(atoms).isolated for atoms in [saddle, *reactants]):
        if len(reactants) == 1 and not in_order:
            places = np.argsort(np.argsort(saddle.numbers, kind="stable"))
            reactants = [reactants[0][np.argsort(reactants[0].numbers, kind="stable")[places]]]
        return reactants, [Frame.of(atoms) for atoms in reactants]
    if len(reactants) == 2:
        raise InputError(
            "A + B is for two free molecules, with no cell and no fixed atom; for a reaction on a"
            " surface, give the adsorbed state as the one reactant"
        )
    if reactants and not in_order:
        raise InputError(
            "the reactant and the saddle list their atoms in different orders; with fixed atoms"
            " or a cell, give both the same order"
        )
    return reactants, [frame.moved(unwrapped(atoms, saddle)) for atoms in reactants]


def _check_species(reactants: list["Atoms"], path: list["Atoms"]) -> None:
    if len(reactants) > 2:
        raise InputError(f"give one reactant, or two for A + B, not {len(reactants)}")
    for name, species in ("saddle", path), ("reactant", reactants):
        for atoms in species:
            check_atoms(atoms, f"the {name}")
            understood.require_chosen(atoms, name)
    saddle = (path or reactants)[0]
    if any(list(atoms.symbols) != list(saddle.symbols) for atoms in path):
        raise InputError("the frames given as the saddle differ in their atoms; give one of them")
    if len(saddle) < 2:
        raise InputError("the saddle is a single atom; give the geometry of the barrier's top")
    symbols = [symbol for atoms in reactants for symbol in atoms.get_chemical_symbols()]
    if reactants and sorted(symbols) != sorted(saddle.symbols):
        raise InputError(
            f"the atoms differ in kind or number: {' '.join(symbols)} in the reactant,"
            f" {' '.join(saddle.symbols)} in the saddle; give both the same atoms"
        )
