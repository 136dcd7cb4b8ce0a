"""The lines that call for caution with rates that are given."""

from collections.abc import Sequence

import xarray as xr

from instnb.rates.dataset import Row, above_rtol
from instnb.rates.request import Request

# In ln k: what rounding leaves of a formula that has no error.
_ROUNDING = 1e-9


def notes_on(request: Request, rates: xr.Dataset, rows: Sequence[Row]) -> list[str]:
    """One line for each remark, with the temperatures that it concerns."""
    reaction, kelvin = request.reaction, rates.temperature.values
    logs, errors = rates.log_rate.values, rates.error.values
    found: dict[str, list[float]] = {}
    for index, (temperature, row) in enumerate(zip(kelvin, rows, strict=True)):
        factors = (row.factors[name] for name in rates.method.values)
        notes = [note for each in factors if each.status == "ok" for note in each.notes]
        too_large = above_rtol(request.rtol)
        if (errors[index] > request.rtol).any() and not any(too_large in note for note in notes):
            notes.append(too_large)
        highest = (logs + errors)[kelvin > temperature]
        if (logs[index] - errors[index] > highest + _ROUNDING).any():
            notes.append(
                "a rate is higher than at a warmer temperature, by more than its error."
                + " Tunnelling out of a well should level off, so the theory may be that far off."
                * bool(reaction.reactant)
            )
        for note in dict.fromkeys(notes):
            found.setdefault(note, []).append(temperature)
    lines = [f"At {', '.join(f'{t:.4g}' for t in where)} K {note}" for note, where in found.items()]
    zero_point = [point.frequencies.sum() / 2 for point in (reaction.saddle, *reaction.reactants)]
    if len(zero_point) == 3 and reaction.barrier + min(zero_point[0] - sum(zero_point[1:]), 0) <= 0:
        lines.append(
            "The barrier is submerged: with or without zero-point energy, it lies below the"
            " separated reactants. The rates are those of passing it, and capture may be slower."
        )
    return lines
