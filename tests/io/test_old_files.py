"""Files of every released format must keep opening. Add to tests/data; never rewrite these."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ase.io import read
from systems import DATA, Leps, column, hydrogen_exchange

import instnb
from instnb.cli import main
from instnb.cli.job import read_job
from instnb.io.splittings import save_splitting
from instnb.potentials.calculator import AseEngine
from instnb.potentials.store import Store

FORMAT_1 = DATA / "format-1"
# Written by commit 320019b, mostly from the job file beside them: ammonia on GFN2-xTB.
RELEASE_2 = DATA / "release-2"


def test_rates_and_reference_points_of_format_1():
    stored = instnb.load_rates(FORMAT_1 / "rates.nc")
    assert (stored.status == "ok").all()
    # The saved points serve one orbit, and not the integral over all of them.
    saved = instnb.thermal_rates(instnb.load_reaction(FORMAT_1), 350)
    np.testing.assert_allclose(saved.rate, stored.rate, rtol=0.01)
    assert "the model from one orbit" in saved.notes
    fresh = instnb.thermal_rates(hydrogen_exchange(), 350, methods=stored.method.values[:3])
    np.testing.assert_allclose(fresh.rate, stored.rate[:, :3], rtol=0.01)


def test_instanton_of_format_1(mueller_brown):
    orbit = instnb.load_instanton(FORMAT_1 / "instanton.nc")
    rates = instnb.rates_from_instantons(mueller_brown, [orbit])
    assert column(rates, "rate", "determinant") == pytest.approx(83.946907, rel=1e-6)


def test_store_of_format_1(tmp_path):
    path = shutil.copy(FORMAT_1 / "store.db", tmp_path)
    species = [f"{atoms}, charge 0, moment 0" for atoms in ("H H H", "H H", "H")]
    assert len(Store(path, {**AseEngine(Leps()).settings, "species": species})) == 157
    assert hydrogen_exchange(store=path).calculator_calls < hydrogen_exchange().calculator_calls


def test_a_slab_and_its_instanton_of_format_2():
    slab = instnb.load_reaction(DATA / "format-2")
    assert slab.frame.free.sum() == 1 and len(slab.frame.cell) == 2
    rate = instnb.thermal_rates(slab, 27, methods="determinant").rate.item()
    assert rate == pytest.approx(1.5920e09, rel=0.01)
    orbit = instnb.load_instanton(DATA / "format-2" / "instanton.nc")
    rate = instnb.rates_from_instantons(slab, [orbit], "determinant").rate.item()
    assert rate == pytest.approx(1.1533e09, rel=0.01)


@pytest.mark.parametrize("name", ["isotope-rates.nc", "corrected-rates.nc"])
def test_rates_of_release_2_load_whole_and_save_again(name, tmp_path):
    rates = instnb.load_rates(RELEASE_2 / name)
    raw = xr.load_dataset(RELEASE_2 / name)
    assert set(raw.variables) <= set(rates.variables) and raw.attrs.keys() <= rates.attrs.keys()
    for variable in raw.variables:
        np.testing.assert_array_equal(rates[variable], raw[variable])
    instnb.save_rates(rates, tmp_path / name)
    xr.testing.assert_equal(instnb.load_rates(tmp_path / name), rates)


def test_notes_isotope_effects_and_corrections_of_release_2():
    effects = instnb.load_rates(RELEASE_2 / "isotope-rates.nc")
    assert "above rtol = 0.001" in effects.notes
    assert effects.labels.values.tolist() == ["15N at 0", ""]
    np.testing.assert_allclose(column(effects, "kie", "determinant"), [np.nan, 0.93545734])
    corrected = instnb.load_rates(RELEASE_2 / "corrected-rates.nc")
    assert corrected.first_order.item() == pytest.approx(-0.27161468)
    assert column(corrected, "rate", "corrected") == pytest.approx(62.95129867)


def assert_extends(new, old):
    """A spreadsheet made for the table `old` finds its columns in `new`."""
    old = pd.read_csv(old)
    pd.testing.assert_frame_equal(pd.read_csv(new)[old.columns], old)


def test_a_table_of_rates_keeps_the_columns_of_release_2(tmp_path):
    instnb.save_rates(instnb.load_rates(RELEASE_2 / "isotope-rates.nc"), tmp_path / "rates.csv")
    assert_extends(tmp_path / "rates.csv", RELEASE_2 / "rates.csv")


def test_splittings_of_release_2(tmp_path):
    effects = xr.load_dataset(RELEASE_2 / "isotope-splitting.nc")
    np.testing.assert_allclose(effects.wavenumber[:, 0], [1.0094243, 0.05727246])
    save_splitting(effects, tmp_path / "splitting.csv")
    assert_extends(tmp_path / "splitting.csv", RELEASE_2 / "splitting.csv")

    options = ["--images", "40", "--methods", "instanton", "corrected"]
    assert main(["splitting", "double-well", *options, "--output", str(tmp_path / "new.nc")]) == 0
    old, new = xr.load_dataset(RELEASE_2 / "splitting.nc"), xr.load_dataset(tmp_path / "new.nc")
    np.testing.assert_allclose(old.position[[0, -1], 0], [-5, 5], atol=1e-3)
    np.testing.assert_allclose(new.splitting, old.splitting, rtol=0.05)
    assert old.attrs.keys() <= new.attrs.keys()
    for name, variable in old.variables.items():
        assert (new[name].dims, new[name].attrs) == (variable.dims, variable.attrs)


def test_splittings_of_format_2(tmp_path):
    """Written by `instnb splitting` for methanol on GFN2-xTB, with CH₂DOH as its isotopologue."""
    stored = xr.load_dataset(DATA / "format-2" / "splitting.nc")
    assert stored.format_version == 2 and stored.wells.values.tolist() == [3, 0]
    np.testing.assert_allclose(stored.levels[0, 0] / stored.coupling[0, 0], [-2, 1, 1])
    save_splitting(stored, tmp_path / "splitting.csv")
    assert_extends(tmp_path / "splitting.csv", DATA / "format-2" / "splitting.csv")
    old, new = (pd.read_csv(folder / "splitting.csv").columns for folder in (RELEASE_2, tmp_path))
    assert list(new[: len(old)]) == list(old)
    save_splitting(stored, tmp_path / "splitting.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "splitting.nc"), stored)


def test_reference_points_and_instantons_of_release_2():
    ammonia = instnb.load_reaction(RELEASE_2 / "free")
    assert (ammonia.charge, ammonia.multiplicity, ammonia.automatic_symmetry) == (0, 1, True)
    rate = instnb.thermal_rates(ammonia, 180, methods="determinant").rate.item()
    assert rate == pytest.approx(1.618e08, rel=0.02)

    slab = instnb.load_reaction(RELEASE_2 / "slab")
    assert slab.frame.free.sum() == 7 and len(slab.frame.cell) == 2
    orbit = instnb.load_instanton(RELEASE_2 / "slab" / "instanton.nc")
    rate = instnb.rates_from_instantons(slab, [orbit], "determinant").rate.item()
    assert rate == pytest.approx(3.3845e09, rel=0.01)

    branched = instnb.load_instanton(RELEASE_2 / "branched-instanton.nc")
    assert branched.copies == 2 and branched.action == pytest.approx(58.84989435)


def test_a_job_of_release_2_resumes_from_its_store(tmp_path):
    pytest.importorskip("tblite")  # .ci/lowest installs no extras

    def records(path):
        with closing(sqlite3.connect(path)) as store:
            return set(store.execute("SELECT point, energy, gradient FROM records"))

    folder = shutil.copytree(RELEASE_2, tmp_path / "job")
    job, old = read_job(folder / "job.toml"), records(folder / "store.db")
    with job.reaction(progress=False) as resumed:
        assert resumed.crossover_temperature == pytest.approx(221.13, abs=0.05)
    assert len(old) == 42 and old <= records(job.store)
    job.store.unlink()
    with job.reaction(progress=False) as fresh:
        assert resumed.calculator_calls < fresh.calculator_calls


def test_a_trajectory_keeps_the_fields_of_release_2(tmp_path):
    path = tmp_path / "trajectory.xyz"
    options = ["--temperatures", "180", "--trajectory", str(path)]
    assert main(["rates", str(RELEASE_2 / "free"), *options]) == 0
    old, new = read(RELEASE_2 / "trajectory.xyz", ":"), read(path, ":")
    assert [frame.info["image"] for frame in old] == list(range(old[0].info["images"] // 2))
    assert old[0].info.keys() <= new[0].info.keys()
    np.testing.assert_allclose(new[0].get_masses(), old[0].get_masses())
    np.testing.assert_allclose(new[0].get_all_distances(), old[0].get_all_distances(), atol=2e-3)
