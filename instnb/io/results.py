"""Rates on disk: netCDF to load again, CSV for spreadsheets, and fits for kinetic models."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from instnb.errors import InputError
from instnb.io import kinetics, netcdf
from instnb.io.atomic import replacing
from instnb.rates.dataset import CONTENT
from instnb.rates.selection import with_theory
from instnb.reaction.understood import FACTS

SUFFIXES = (".nc", ".csv", *kinetics.SUFFIXES)
CSV_FORMAT_VERSION = 1
_REQUIRED = ("rate", "log_rate", "tunnelling_factor", "status", "crossover_temperature")
# Attributes that become columns, and the variables in which each isotopologue has its own.
_OF_THE_REACTION = {
    "charge": "charge",
    "multiplicity": "multiplicity",
    "isotopes": "labels",
    "symmetry_factor": "symmetry",
    "symmetry_factor_found": "symmetry_found",
    **{name: name for name in FACTS},
}
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_MARKS = ("=", "+", "-", "@")


def save_rates(rates: xr.Dataset, path: str | Path, *, equation: str | None = None) -> None:
    """Write a result of `thermal_rates` or `kinetic_isotope_effects` to a file.

    A .nc or .csv file holds all of it. A .yaml file for Cantera, or an .inp file for Chemkin,
    holds one curve as a sum of Arrhenius terms, and needs an `equation` such as "A + B => C".
    That curve is the parent isotopologue's, by the uniform method or else the first other than
    "tst"; for another, pass `rates.sel(theory=..., isotopologue=...)`.
    An existing file is replaced only by a complete new one.
    """
    if not isinstance(rates, xr.Dataset) or any(
        name not in {*rates.variables, *rates.attrs} for name in _REQUIRED
    ):
        raise InputError("rates must be a whole result of thermal_rates; give it before the path")
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: unknown kind of file; end its name in {' or '.join(SUFFIXES)}")
    if suffix == ".nc":
        netcdf.write(rates.drop_vars("theory", errors="ignore"), path, CONTENT)
    elif suffix == ".csv":
        write_csv(list(_rows(rates)), path)
    else:
        kinetics.save_kinetics(rates, path, equation)


def write_csv(rows: list[dict[str, object]], path: str | Path) -> None:
    """Write `rows` so that a spreadsheet reads them safely."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)


def load_rates(path: str | Path) -> xr.Dataset:
    """Read a netCDF file written by `save_rates`."""
    if Path(path).suffix.lower() == ".csv":
        raise InputError(f"{path}: only .nc files load as datasets; use pandas.read_csv for this")
    if Path(path).suffix.lower() in kinetics.SUFFIXES:
        raise InputError(f"{path}: only .nc files load as datasets; this is for a kinetic model")
    rates = netcdf.read(path, CONTENT, _REQUIRED)
    # netCDF makes a number of a list with one entry.
    for name in {"reactant_wavenumbers", "saddle_wavenumbers"} & rates.attrs.keys():
        rates.attrs[name] = np.atleast_1d(rates.attrs[name])
    return with_theory(rates.assign(status=rates.status.astype(object)))


def _rows(rates: xr.Dataset) -> Iterator[dict[str, object]]:
    """One row for each isotopologue, temperature and method."""
    keys = [name for name in ("isotopologue", "temperature", "method") if name in rates.coords]
    rates = rates.expand_dims([name for name in keys if name not in rates.dims])
    values = [str(name) for name in rates.data_vars if name != "stability_parameter"]
    columns = {
        name: rates[name].broadcast_like(rates.rate).transpose(*keys).values.ravel()
        for name in [*keys, *values]
    }
    if "stability_parameter" in rates:
        for mode, parameter in enumerate(rates.stability_parameter.transpose("mode", ...), start=1):
            spread = parameter.broadcast_like(rates.rate).transpose(*keys)
            columns[f"u_{mode}"] = spread.values.ravel()
    common = {
        "rate_units": rates.rate.attrs.get("units", ""),
        "crossover_temperature": rates.crossover_temperature,
        "title": rates.attrs.get("title", ""),
        "format_version": CSV_FORMAT_VERSION,
    }
    for cells in zip(*columns.values(), strict=True):
        row = dict(zip(columns, cells, strict=True)) | common
        row["crossover_temperature"] = row.pop("crossover", rates.crossover_temperature)
        for name, own in _OF_THE_REACTION.items():
            if own in row or name in rates.attrs:
                row[name] = row.pop(own, rates.attrs.get(name))
        yield row


def _cell(value: object) -> object:
    if isinstance(value, str):
        text = " ".join(value.split())
        return "'" + text if text.startswith(_FORMULA_MARKS) else text
    if isinstance(value, float):
        return "" if np.isnan(value) else float(value)
    return value
