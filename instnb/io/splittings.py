"""Tunnelling splittings on disk: netCDF with the kink, and CSV for spreadsheets."""

from pathlib import Path

import xarray as xr

from instnb.io import netcdf
from instnb.io.results import write_csv
from instnb.rates.splitting import CONTENT

SUFFIXES = (".nc", ".csv")
CSV_FORMAT_VERSION = 1


def save_splitting(result: xr.Dataset, path: Path) -> None:
    """Write a result of `tunnelling_splitting` to a .nc file, or else as CSV."""
    result = result.drop_vars("theory", errors="ignore")
    if path.suffix.lower() == ".nc":
        netcdf.write(result, path, CONTENT)
        return
    order = [name for name in ("isotopologue", "method") if name in result.dims]
    frame = result.drop_dims("time", errors="ignore").to_dataframe(order).reset_index()
    frame = frame.rename(columns={"labels": "isotopes", "symmetry": "symmetry_factor"})
    common = {name: result.attrs.get(name, "") for name in ("isotopes", "symmetry_factor", "title")}
    rows = [
        {str(name): value for name, value in row.items()}
        | {name: value for name, value in common.items() if name not in row}
        | {"format_version": CSV_FORMAT_VERSION}
        for row in frame.to_dict("records")
    ]
    write_csv(rows, path)
