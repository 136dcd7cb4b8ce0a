"""What `uniform` has beside the integral over orbits: its cold end, and the rate from a lone ring.

Out of a well, the integral drifts up in the cold, where a single level decays. So ln k passes
smoothly into the instanton's, at temperatures where both hold.

A lone ring has no family to integrate over, and a model of the barrier stands in for that.
At a depth ε below the barrier's top, the shortened action is modelled as
W(ε) = β_c ε + κ ε²/2, with κ = 0 above the top. The transmission 1/(1 + exp W) is averaged
over all energies instead of by steepest descent, and multiplied by exp(γ⟨ε⟩) for the change of
the prefactor with the mean depth. One instanton fixes κ by its action and γ by its prefactor.
"""

from typing import NamedTuple

import numpy as np

from instnb.errors import InstantonError
from instnb.rates.request import Orbit
from instnb.reaction import Reaction
from instnb.reaction.thermochemistry import log_tst_flux
from instnb.search.continuation import crossover_beta
from instnb.theory.instanton import Instanton
from instnb.theory.quadrature import gauss_panels

# Between these values of βV‡ − S the instanton takes over. At the first, the barrier's top cuts
# off 2 % of its Gaussian; beyond the second, the integral has drifted by more than 7 %.
_PASSAGE = (2.0, 6.0)
# A shallow well's lowest level takes over sooner, so the passage is also made between these Tc/T.
_AT_THE_LATEST = (1.25, 1.6)
# Under a flat top βV‡ − S is large at Tc already, so it counts for at most this times Tc/T − 1.
# That keeps the share at zero above Tc/ANCHOR, where no instanton is computed for it.
_STEEPEST = 30


def instanton_share(depth: float, ratio: float) -> float:
    """The instanton's share of ln k, from `depth` = βV‡ − S and `ratio` = Tc/T."""
    depth = min(depth, _STEEPEST * (ratio - 1))
    x = np.array([np.interp(depth, _PASSAGE, (0, 1)), np.interp(ratio, _AT_THE_LATEST, (0, 1))])
    return float(1 - np.prod(1 - x**2 * (3 - 2 * x)))


class BarrierModel(NamedTuple):
    """β_c, κ and γ of the model above."""

    crossover: float
    curvature: float
    tilt: float


def model_flux(orbit: Orbit, beta: float) -> float:
    """ln(k Q_reactant) at `beta`, from the model that this one orbit fixes."""
    model = barrier_model(orbit.reaction, orbit.ring, orbit.determinant_flux)
    return log_tst_flux(orbit.reaction, beta, orbit.ring.images) + log_uniform_factor(model, beta)


def barrier_model(reaction: Reaction, instanton: Instanton, log_flux: float) -> BarrierModel:
    """The model whose steepest-descent rate has this instanton's action and this `log_flux`."""
    beta, crossover = instanton.beta, crossover_beta(reaction.saddle, instanton.images)
    gain = beta * reaction.barrier - instanton.action
    if gain <= 0:
        raise InstantonError("the instanton's action is not below the saddle's; use more images")
    curvature = (beta - crossover) ** 2 / (2 * gain)
    log_factor = log_flux - log_tst_flux(reaction, beta, instanton.images)
    mismatch = log_factor - gain - np.log(beta * np.sqrt(2 * np.pi / curvature))
    return BarrierModel(crossover, curvature, float(mismatch * curvature / (beta - crossover)))


def log_uniform_factor(model: BarrierModel, beta: float) -> float:
    """ln of the tunnelling factor at any β."""
    from scipy.special import digamma

    crossover, curvature, tilt = model
    ratio = beta / crossover
    over_the_top = (digamma((ratio + 1) / 2) - digamma(ratio / 2)) / (2 * crossover)
    peak, reach = max(beta - crossover, 0) / curvature, 10 / np.sqrt(curvature)
    low, high = max(peak - reach, 0), peak + reach
    shoulder = np.clip(2.0 ** np.arange(-1, 12) / crossover, low, high)
    depth, weights = gauss_panels(np.union1d(np.linspace(low, high, 21), shoulder))
    exponent = beta * depth - np.logaddexp(0, crossover * depth + curvature * depth**2 / 2)
    shift = max(exponent.max(), 0)
    weights = weights * np.exp(exponent - shift)
    total = weights.sum() + over_the_top * np.exp(-shift)
    return float(np.log(beta * total) + shift + tilt * (weights @ depth) / total)
