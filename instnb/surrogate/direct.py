"""A ring with the calculator's own derivatives at every image, from one on a fitted surface."""

from dataclasses import replace

from instnb.potentials.base import Evaluation, Potential
from instnb.reaction import Reaction
from instnb.search.instantons import evaluator
from instnb.search.newton import converge
from instnb.theory.instanton import Instanton
from instnb.units import Array

TOLERANCE = 2e-6
"""Of the path's length: what a calculator's gradients resolve, and enough for all but dE/dβ."""


def on_calculator(reaction: Reaction, guide: Potential, start: Instanton) -> Instanton:
    """The orbit next to `start`. On the way there, Hessians come from the cheap `guide`."""
    calculator = reaction.potential
    assert calculator is not None

    def guided(points: Array, hessians: bool = True) -> Evaluation:
        return calculator(points, hessians=False)._replace(hessians=guide(points).hessians)

    path = converge(evaluator(reaction, guided), start.path, start.beta, TOLERANCE).path
    ring = evaluator(reaction, calculator)(path, start.beta)
    ring.verify()
    return replace(ring, copies=start.copies)
