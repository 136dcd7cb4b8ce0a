"""The `xarray.Dataset` in which rates are returned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from instnb._version import stamp
from instnb.errors import EvaluationError, Failure, InputError, InstantonError
from instnb.rates.selection import with_theory
from instnb.reaction import Reaction
from instnb.reaction.reaction import summary
from instnb.reaction.thermochemistry import log_rate, log_tst_flux, noise_error
from instnb.units import Array, to_beta

CONTENT = "thermal rates"
_LARGEST_FIT_ERROR = 0.3


class Factor(NamedTuple):
    """ln of a tunnelling factor, the estimate of its error, and "ok" or why it is NaN.

    `notes` are what a user should know of a rate that is given.
    """

    log: float = np.nan
    error: float = np.nan
    status: str = "ok"
    failure: Failure | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def failed(cls, error: InstantonError | InputError | EvaluationError) -> "Factor":
        """NaN, for the reason that `error` gives."""
        return cls(status=str(error), failure=error.kind)


def attempt(log_factor: Callable[[], float], error: float = np.nan) -> Factor:
    """The value, or the reason why there is none."""
    try:
        value = log_factor()
    except (InstantonError, InputError, EvaluationError) as failure:
        return Factor.failed(failure)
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


def above_rtol(rtol: float, why: str = "") -> str:
    """The note for an error that is larger than was asked for."""
    return f"the error is above rtol = {rtol:g}. {why}".rstrip()


@dataclass
class Row:
    """Everything that is known at one temperature."""

    factors: dict[str, Factor] = field(default_factory=dict)
    images: int = 0
    action: float = np.nan
    energy: float = np.nan
    slope: float = np.nan
    parameters: Array | None = None
    first_order: float = np.nan


def assemble(
    reaction: Reaction, temperatures: Array, methods: Sequence[str], rows: Sequence[Row]
) -> xr.Dataset:
    """One dataset from one row per temperature.

    Its `encoding`, which is not saved, lists the kinds of failure behind any missing rates.
    """
    logs, errors, statuses = (
        np.array([[row.factors[method][part] for method in methods] for row in rows])
        for part in range(3)
    )
    errors = errors + [
        [noise_error(reaction, to_beta(kelvin), log) for log in row]
        for kelvin, row in zip(temperatures, logs, strict=True)
    ]
    baseline = np.full(len(rows), np.nan)
    if reaction.reactants:
        betas = [to_beta(temperature) for temperature in temperatures]
        baseline = np.array([log_rate(reaction, log_tst_flux(reaction, b), b) for b in betas])
    log_rates = logs + baseline[:, None]
    with np.errstate(over="ignore"):
        rates, factors = np.exp(log_rates), np.exp(logs)
    absent = np.full(len(reaction.saddle.frequencies), np.nan)
    parameters = np.array([absent if row.parameters is None else row.parameters for row in rows])
    unit = "cm^3 s^-1" if len(reaction.reactants) == 2 else "s^-1"
    both, alone = ("temperature", "method"), "temperature"
    rates_by_method = xr.Dataset(
        {
            "rate": (both, rates, {"units": unit}),
            "log_rate": (both, log_rates, {"units": f"ln({unit})"}),
            "tunnelling_factor": (both, factors, {"units": "1"}),
            "log_tunnelling_factor": (both, logs, {"units": "1"}),
            "error": (both, errors, {"units": "1", "long_name": "estimated relative error"}),
            "status": (both, statuses.astype(object)),
            "images": (alone, [row.images for row in rows], {"units": "1"}),
            "action": (alone, [row.action for row in rows], {"units": "hbar"}),
            "energy": (alone, [row.energy for row in rows], {"units": "hartree"}),
            "dE_dbeta": (alone, [row.slope for row in rows], {"units": "hartree^2"}),
            "stability_parameter": ((alone, "mode"), parameters, {"units": "1"}),
        },
        coords={
            "temperature": (alone, temperatures, {"units": "K"}),
            "method": list(methods),
            "mode": np.arange(len(absent)),
        },
        attrs={**summary(reaction), **stamp(CONTENT)},
    )
    if "corrected" in methods:
        about = {"units": "1", "long_name": "first correction in hbar to ln k"}
        rates_by_method["first_order"] = (alone, [row.first_order for row in rows], about)
    dataset = with_theory(rates_by_method)
    dataset.encoding["failures"] = {f.failure for row in rows for f in row.factors.values()} - {
        None
    }
    return dataset
