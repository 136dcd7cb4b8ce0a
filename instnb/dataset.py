"""The `xarray.Dataset` in which rates are returned."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from instnb.io.netcdf import stamp
from instnb.partition import log_rate, log_tst_flux
from instnb.reaction import Reaction
from instnb.units import Array, to_beta

CONTENT = "thermal rates"


class Factor(NamedTuple):
    """ln of a tunnelling factor, the estimate of its error, and "ok" or why it is NaN."""

    log: float = np.nan
    error: float = np.nan
    status: str = "ok"


@dataclass
class Row:
    """Everything that is known at one temperature."""

    factors: dict[str, Factor] = field(default_factory=dict)
    images: int = 0
    action: float = np.nan
    energy: float = np.nan
    slope: float = np.nan
    parameters: Array | None = None


def assemble(
    reaction: Reaction, temperatures: Array, methods: Sequence[str], rows: Sequence[Row]
) -> xr.Dataset:
    """One dataset from one row per temperature."""
    logs, errors, statuses = (
        np.array([[row.factors[method][part] for method in methods] for row in rows])
        for part in range(3)
    )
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
    return xr.Dataset(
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
        attrs={
            "crossover_temperature": reaction.crossover_temperature,
            "barrier": reaction.barrier,
            "symmetry_factor": float(reaction.symmetry_factor),
            **stamp(CONTENT),
        },
    )
