"""The rate from one orbit times e^Γ₁, its first correction in ħ.

Γ₁ corrects steepest descent. The integral over orbits holds a part of it already, so the rate that
is corrected is that of the barrier's model in `uniform`.
"""

import numpy as np

from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.potentials.base import Potential
from instnb.potentials.sampled import SampledPotential
from instnb.rates.convergence import first_images
from instnb.rates.dataset import Factor, Row
from instnb.rates.first_order import (
    LARGEST,
    Correction,
    FirstOrder,
    require_derivatives,
    require_room,
)
from instnb.rates.request import Orbit, Request
from instnb.search.continuation import ANCHOR, anchor_beta
from instnb.theory.instanton import Instanton

# While the action is within this of the saddle's, the barrier's top cuts off the Gaussian about
# which Γ₁ expands. On curved barriers the rate is then up to 30 % too high, unless Γ₁ is small.
_NEAR_THE_TOP, _SMALL = 4 / 3, LARGEST / 2
# A temperature that was given as Tc/ANCHOR may come back warmer by this share.
_ROUNDING = 1e-9


def require_possible(request: Request, beta: float) -> None:
    """Refuse, with no call to the potential, a rate that is too warm or needs too many images."""
    reaction = request.reaction
    if beta < anchor_beta(reaction, beta) * (1 - _ROUNDING):
        raise InstantonError(f"the correction does not hold above Tc/{ANCHOR}; use uniform")
    # An extrapolation with its error takes P, 2P and 4P images.
    require_room(request.images or 4 * first_images(reaction, beta), len(reaction.masses))


def add_correction(orbit: Orbit, row: Row) -> None:
    """Put Γ₁ into the finished `row`, and refuse its rate where the series in ħ does not hold.

    Γ₁ converges by itself, from the coarsest `orbit` of that row.
    """
    factor = row.factors["corrected"]
    if factor.status != "ok":
        return
    try:
        found = _first_order(orbit)
        found.require_certain("uniform")
    except (InstantonError, InputError, EvaluationError) as failure:
        row.factors["corrected"] = Factor.failed(failure)
        return
    row.first_order = found.value
    depth = orbit.ring.beta * orbit.request.reaction.barrier - row.action
    size, seen = abs(found.value), f"the first correction is {found.value:.2f}, too large"
    if size > LARGEST:
        factor = Factor(
            status=f"{seen} for a series in hbar; use uniform, since the instanton rate may be off"
            f" by a factor near {np.exp(size):.2g}"
        )
    elif size > _SMALL and depth < _NEAR_THE_TOP:
        factor = Factor(status=f"{seen} so near the crossover; use uniform")
    row.factors["corrected"] = factor._replace(
        log=factor.log + found.value, error=factor.error + found.error
    )


def _first_order(orbit: Orbit) -> FirstOrder:
    request, ring, solver = orbit.request, orbit.ring, orbit.solver
    potential, reactants = require_derivatives(request.reaction), orbit.reaction.reactants
    fragments = potential.fragments if isinstance(potential, SampledPotential) else []
    surfaces: list[Potential] = [*fragments] or [potential] * len(reactants)
    wells = [*zip(surfaces, reactants, strict=True)]
    if request.images or solver is None:
        correction = Correction(potential, wells, ring, request.rtol)
        return FirstOrder(correction(ring), correction.error, correction.cause)

    def finer(last: Instanton) -> Instanton:
        require_room(2 * last.images, len(last.masses))
        return solver.at_beta(last.beta, 2 * last.images, last)

    rings = [ring, middle := finer(ring), finer(middle)]
    correction = Correction(potential, wells, rings[-1], request.rtol, coarse=ring)
    return correction.extrapolated(rings, finer)
