"""Degenerate reactions, whose product is the reactant with like atoms permuted."""

from contextlib import suppress

import numpy as np

from instnb.errors import InputError
from instnb.potentials.frame import Frame
from instnb.potentials.sampled import SampledPotential
from instnb.reaction import matching
from instnb.reaction.stationary import StationaryPoint, descend
from instnb.reaction.symmetry import reversals
from instnb.units import Array

# In hartree, and in inverse distances (bohr⁻¹): this near, the way down has reached a copy.
_SAME_ENERGY, _SAME_SHAPE = 1e-4, 0.02
# At the saddle, a bond that breaks is this many times longer, and one that forms that many shorter.
_BREAKING, _CLOSING = 1.15, 1.05
# In bohr. A slope that would need a longer way to reach the reactant's energy is a higher well's.
_LONGEST_WAY = 10.0
# In bohr: the first step down from a molecule's saddle, and the longest.
FIRST_STEP, STRIDE = 0.1, 0.15


def product_order(
    surface: SampledPotential, reactant: StationaryPoint, saddle: StationaryPoint, outward: Array
) -> tuple[int, ...]:
    """For each atom of the reactant, the one that has its place beyond the saddle.

    It is empty if the product is no copy, or if the saddle's symmetry tells as much. Only a
    reaction that may be degenerate costs gradients, and only until it shows that it is not.
    """
    first, top = (surface.frame.moved(each.position) for each in (reactant, saddle))
    if reversals(saddle, top.numbers) or _loses_a_bond(first, top):
        return ()
    start, steepest = saddle.position + FIRST_STEP * outward, 0.0
    with suppress(InputError):
        for point in descend(surface, start, saddle.hessian, True, True, STRIDE):
            (energy,), (gradient,), _ = surface(point[None], hessians=False)
            height, slope = energy - reactant.energy, float(np.linalg.norm(gradient))
            steepest = max(steepest, slope)
            if abs(height) < _SAME_ENERGY:
                orders, misfit = matching.orders([first], first.moved(point))
                if misfit < _SAME_SHAPE:
                    return tuple(orders[0].tolist())
            elif height < 0 or slope < min(steepest / 2, height / _LONGEST_WAY):
                break
    return ()


def _loses_a_bond(reactant: Frame, saddle: Frame) -> bool:
    """Whether a bond breaks while no other forms between the same two elements."""
    with np.errstate(invalid="ignore"):
        growth = saddle.distances(saddle.position) / reactant.distances(reactant.position)
    bonded, numbers = matching.bonds(reactant), reactant.numbers
    breaking, forming = (
        {tuple(pair) for pair in numbers[np.argwhere(pairs)]}
        for pairs in (bonded & (growth > _BREAKING), ~bonded & (growth < 1 / _CLOSING))
    )
    return not breaking <= forming
