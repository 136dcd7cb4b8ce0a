"""The two routes to the plain instanton rate."""

import numpy as np

from instnb.errors import InstantonError
from instnb.rates.request import Orbit
from instnb.theory import prefactors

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
