"""Degenerate reactions, whose product is the reactant with like atoms permuted."""

from contextlib import suppress

import numpy as np

from instnb.errors import InputError
from instnb.potentials.frame import Frame
from instnb.potentials.sampled import SampledPotential
from instnb.reaction import matching
from instnb.reaction.stationary import StationaryPoint, descend
from instnb.reaction.symmetry import reversals

# In hartree, and in inverse distances (bohr⁻¹): this near, the way down has reached a copy.
_SAME_ENERGY, _SAME_SHAPE = 1e-4, 0.02
# In bohr. A slope that would need a longer way to reach the reactant's energy is a higher well's.
_LONGEST_WAY = 10.0
# In bohr. Only the end of the way down matters, so its steps are long.
_STRIDE = 0.3


def product_order(
    surface: SampledPotential, reactant: StationaryPoint, saddle: StationaryPoint, beyond: Frame
) -> tuple[int, ...]:
    """For each atom of the reactant, the one that has its place beyond the saddle.

    It is empty if the product is no copy, or if the saddle's symmetry tells as much. `beyond` lies
    on the way down, and has the product's bonds. Only if they are like the reactant's are more
    gradients needed.
    """
    first, steepest = surface.frame.moved(reactant.position), 0.0
    if not matching.orders([first], beyond)[0] or reversals(saddle, first.numbers):
        return ()
    with suppress(InputError):
        for point in descend(surface, beyond.position, saddle.hessian, True, True, _STRIDE):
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
