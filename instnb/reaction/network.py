"""The wells that copies of one saddle join, from the permutations of like atoms."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from instnb.reaction import matching
from instnb.reaction.reaction import Reaction
from instnb.reaction.stationary import StationaryPoint
from instnb.reaction.symmetry import keeps_masses, operations, path_count, unlabelled

# An operation without its matrix: where each atom goes, and whether it keeps the handedness.
Move = tuple[tuple[int, ...], bool]
# A well is known by all the moves that take the reactant to it.
Well = frozenset[Move]


class Network(NamedTuple):
    """Each well has that many `neighbours`, whatever their isotopes.

    `wells` is 2, the size of a ring, or 0 if one kink does not settle the levels, as `missing`
    then explains. Of the paths that a rate counts, the `share` leads to the product.
    """

    wells: int = 2
    neighbours: int = 1
    share: float = 1.0
    missing: str = ""


def network(reaction: Reaction, product: StationaryPoint) -> Network:
    """Only a free molecule shows its symmetry, so anything else is taken to have two wells."""
    if reaction.frame is None or not reaction.frame.isolated:
        return Network()
    numbers, masses = reaction.frame.numbers, reaction.masses
    reactant, saddle = (unlabelled(p, numbers) for p in (*reaction.reactants, reaction.saddle))
    group = [
        (tuple(each.order.tolist()), each.proper)
        for each in operations(reactant.position, reactant.masses, numbers, reactant.hessian)
    ]

    def well(move: Move) -> Well:
        return frozenset(_after(move, each) for each in group)

    def wells(turns: Iterable[Move], steps: list[Move]) -> set[Well]:
        return {well(_after(turn, step)) for turn in turns for step in steps}

    def true(moves: Iterable[Move]) -> list[Move]:
        return [move for move in moves if keeps_masses(move[0], masses)]

    step = _exchange(reaction, product)
    beside = wells(group, [step, _inverse(step)])
    # Labels may leave no move that exchanges the two wells, and then the way back is no copy.
    exact = true(well(step))
    share = 1 / len(wells(true(group), [exact[0], _inverse(exact[0])] if exact else [step]))
    paths = path_count([(reactant, numbers)], saddle, numbers, step[0])
    counted = path_count([(reaction.reactants[0], numbers)], reaction.saddle, numbers, step[0])
    if counted != paths or (len(beside) > 1 and not exact):
        missing = (
            "the isotopes make the wells or the paths of this motion unlike, so one kink does not"
            " give the levels; they need the coupling and the asymmetry of each path, from the"
            " same saddle with the labels in the other places"
        )
        return Network(0, len(beside), share, missing)
    if len(beside) > 2:
        missing = (
            f"each well has {len(beside)} equal neighbours, so the wells form no ring; the levels"
            " are the eigenvalues of the matrix that has -coupling between neighbouring wells"
        )
        return Network(0, len(beside), share, missing)
    ring, steps = {well(group[0]), *beside}, [min(each) for each in beside]
    while more := wells(map(min, ring), steps) - ring:
        ring |= more
    return Network(len(ring), len(beside), share)


def _exchange(reaction: Reaction, product: StationaryPoint) -> Move:
    """A move that takes the reactant to `product`, its copy but for the isotopes."""
    assert reaction.frame is not None
    one, other = (reaction.frame.moved(p.position) for p in (*reaction.reactants, product))
    misses = {
        (tuple(order.tolist()), sign > 0): np.linalg.norm(
            matching.overlay(one.positions, other.positions[order], sign)[1]
        )
        for order in matching.orders([one], other)[0]
        for sign in (1, -1)
    }
    return min(misses, key=lambda move: float(misses[move]))


def _after(second: Move, first: Move) -> Move:
    return tuple(second[0][atom] for atom in first[0]), first[1] == second[1]


def _inverse(move: Move) -> Move:
    return tuple(np.argsort(move[0]).tolist()), move[1]
