"""The two routes to the plain instanton rate, and the orbits that describe no rate."""

import numpy as np

from instnb.errors import InstantonError
from instnb.rates.request import Orbit
from instnb.reaction import Reaction
from instnb.search.wells import rests_in_well
from instnb.theory import prefactors
from instnb.theory.instanton import Instanton

# The two routes differ by a few per cent for a molecule. A factor of 1.5 is a breakdown.
_LARGEST_GAP = np.log(1.5)


def determinant_flux(orbit: Orbit, beta: float) -> float:
    """The determinant route."""
    return orbit.determinant_flux


def stability_flux(orbit: Orbit, beta: float) -> float:
    """The paper's rate expression, whose ingredients go into the orbit's row."""
    ring, row = orbit.ring, orbit.row
    parameters = prefactors.transverse_parameters(ring)
    row.parameters = parameters.real
    row.slope = prefactors.energy_slope(ring)
    flux = prefactors.flux_from_parameters(ring, row.slope, parameters)
    if abs(flux - orbit.determinant_flux) > _LARGEST_GAP:
        raise InstantonError(
            "dE/dbeta and the stability parameters contradict the determinant; use more"
            " images or the determinant method"
        )
    return flux


def why_no_decay(reaction: Reaction, ring: Instanton) -> str:
    """Why `ring`, though a good orbit, gives this reaction no rate; or nothing if it does."""
    if len(reaction.reactants) == 2 and ring.energy < 0:
        return (
            "the orbit lies below the separated reactants, in a pre-reactive well that"
            " no collision reaches; use the uniform method with a potential, or the complex as"
            " the reactant"
        )
    # From here on, the formula grows without bound on cooling.
    if reaction.reactant and rests_in_well(ring, 0) and rests_in_well(ring, -1):
        return (
            "the orbit rests in two wells of equal depth, where tunnelling is coherent and has"
            " no rate; use tunnelling_splitting (instnb splitting), or a higher temperature"
        )
    return ""
