"""Tunnelling splittings on disk: netCDF with the kink, and CSV for spreadsheets."""

from pathlib import Path

import numpy as np
import xarray as xr

from instnb.io import netcdf
from instnb.io.results import write_csv
from instnb.rates.splitting import CONTENT

SUFFIXES = (".nc", ".csv")
# These columns come last, so that the others stay where a spreadsheet expects them.
_LATER = ("coupling_error", "asymmetry", "wells", "note")


def save_splitting(result: xr.Dataset, path: Path) -> None:
    """Write a result of `tunnelling_splitting` to a .nc file, or else as CSV."""
    result = result.drop_vars("theory", errors="ignore")
    # A reader of version 1 may take any splitting to be twice its coupling.
    other = (result.get("wells", 2) > 2) | (result.get("asymmetry", 0) != 0)
    version = 2 if np.any(other) else 1
    if path.suffix.lower() == ".nc":
        netcdf.write(result, path, CONTENT, version)
        return
    order = [name for name in ("isotopologue", "method") if name in result.dims]
    frame = result.drop_dims(["time", "level"], errors="ignore").to_dataframe(order).reset_index()
    frame = frame.rename(columns={"labels": "isotopes", "symmetry": "symmetry_factor"})
    common = {name: result.attrs.get(name, "") for name in ("isotopes", "symmetry_factor", "title")}
    rows = [
        {str(name): value for name, value in row.items() if name not in _LATER}
        | {name: value for name, value in common.items() if name not in row}
        | {"format_version": version}
        | {name: row[name] for name in _LATER if name in row}
        for row in frame.to_dict("records")
    ]
    write_csv(rows, path)
