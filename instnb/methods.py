"""What each instanton method makes of one ring."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from instnb import prefactors
from instnb.dataset import Factor, Row
from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.instanton import Instanton
from instnb.partition import log_rate, log_tst_flux
from instnb.reaction import Reaction
from instnb.uniform import barrier_model, log_uniform_factor

DEFAULT_METHODS = ("stability", "determinant", "tst", "uniform")
METHODS = (*DEFAULT_METHODS, "wigner", "eckart", "microcanonical")
ROUTES = ("stability", "determinant")
# The two routes differ by a few per cent for a molecule. A factor of 1.5 is a breakdown.
_LARGEST_GAP = np.log(1.5)
_LARGEST_FIT_ERROR = 0.3
# In quanta. Once both ends lie deeper in their wells, the formula grows without bound on cooling.
_DEEPEST_IN_BOTH_WELLS = 0.05


def checked_methods(methods: str | Sequence[str] | None) -> tuple[str, ...]:
    """The names in `methods`, each once."""
    names = (
        [methods] if isinstance(methods, str) else DEFAULT_METHODS if methods is None else methods
    )
    unknown = [name for name in names if name not in METHODS]
    if unknown or not len(names):
        fault = f"unknown method {unknown[0]!r}" if unknown else "methods is empty"
        raise InputError(f"{fault}; choose from {', '.join(METHODS)}")
    return tuple(dict.fromkeys(map(str, names)))


def attempt(log_factor: Callable[[], float], error: float = np.nan) -> Factor:
    """The value, or the reason why there is none."""
    try:
        value = log_factor()
    except (InstantonError, InputError, EvaluationError) as failure:
        return Factor(status=str(failure))
    if not np.isfinite(value):
        return Factor(status="the result is not finite; use more images or a higher temperature")
    return Factor(value, error)


def with_fit_error(factor: Factor, fit_error: float) -> Factor:
    """`factor` with the error of a fitted surface added, or refused if that is large."""
    if factor.status == "ok" and fit_error > _LARGEST_FIT_ERROR:
        return Factor(
            status="the fitted surface is too uncertain here; add reference points for this"
            " temperature or, just below the crossover, use the uniform method"
        )
    return factor._replace(error=factor.error + fit_error)


def log_factor(reaction: Reaction, log_flux: float, beta: float, images: int) -> float:
    """ln of the tunnelling factor, with the same P above and below the fraction bar."""
    if not reaction.reactants:
        return log_flux - log_tst_flux(reaction, beta, images)
    exact = log_rate(reaction, log_tst_flux(reaction, beta), beta)
    return log_rate(reaction, log_flux, beta, images) - exact


def evaluate(reaction: Reaction, ring: Instanton, methods: Sequence[str], beta: float) -> Row:
    """The plain P-image results of `ring`. Only the uniform method can have another `beta`."""
    row = Row({}, ring.images, ring.action, ring.energy)
    determinant_flux = cache(lambda: prefactors.determinant_flux(ring))

    def stability_flux() -> float:
        parameters = prefactors.transverse_parameters(ring)
        row.parameters = parameters.real
        row.slope = prefactors.energy_slope(ring)
        flux = prefactors.flux_from_parameters(ring, row.slope, parameters)
        if abs(flux - determinant_flux()) > _LARGEST_GAP:
            raise InstantonError(
                "dE/dbeta and the stability parameters contradict the determinant; use more"
                " images or the determinant method"
            )
        return flux

    def uniform_flux() -> float:
        model = barrier_model(reaction, ring, determinant_flux())
        return log_tst_flux(reaction, beta, ring.images) + log_uniform_factor(model, beta)

    def factor(flux: Callable[[], float]) -> Factor:
        if reason := _describes_no_rate(reaction, ring):
            return Factor(status=reason)
        return attempt(lambda: log_factor(reaction, flux(), beta, ring.images))

    fluxes: dict[str, Callable[[], float]] = {
        "stability": stability_flux,
        "determinant": determinant_flux,
        "uniform": uniform_flux,
    }
    row.factors = {name: factor(flux) for name, flux in fluxes.items() if name in methods}
    return row


def _describes_no_rate(reaction: Reaction, ring: Instanton) -> str | None:
    if len(reaction.reactants) == 2 and ring.energy < 0:
        return (
            "the orbit lies below the separated reactants, in a pre-reactive well that"
            " no collision reaches; use microcanonical, or the complex as the reactant"
        )
    if reaction.reactant and all(_near_bottom(ring, end) for end in (0, -1)):
        return (
            "the orbit rests in two wells of equal depth, where tunnelling is coherent and has"
            " no rate; use a higher temperature"
        )
    return None


def _near_bottom(ring: Instanton, end: int) -> bool:
    """Whether a parabola through this end of the orbit has its bottom just below it."""
    gradient = ring.gradients[end]
    slope = gradient @ gradient
    if slope == 0:
        return True
    curvature = gradient @ ring.hessians[end] @ gradient / slope
    return bool(curvature > 0 and slope / (2 * curvature) < _DEEPEST_IN_BOTH_WELLS * curvature**0.5)
