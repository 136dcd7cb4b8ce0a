"""What programs of each release do with a dataset. `theory` is a second name for `method`."""

import pickle

import numpy as np
import pytest
import xarray as xr
from systems import hydrogen_exchange

import instnb

KELVIN, NAMES = [1500.0, 1200.0], ["stability", "determinant", "tst", "uniform"]


def by_method(**values):
    return xr.DataArray(list(values.values()), {"method": list(values)})


def stacked(rate):
    return rate.stack(z=["temperature", "method"])


def pick(rate, *names):
    return rate.sel({"method": list(names)})


def assigned(rate, name):
    changed = rate.copy()
    changed.loc[{name: "tst"}] = 0
    return changed


# Each takes the rates as a DataArray, and then as a plain array with the columns `NAMES`.
BY_METHOD = {
    "sel": (lambda r: r.sel({"method": "tst"}), lambda k: k[:, 2]),
    "sel several": (lambda r: pick(r, "uniform", "tst"), lambda k: k[:, [3, 2]]),
    "loc": (lambda r: r.loc[1200, "tst"], lambda k: k[1, 2]),
    "assign": (lambda r: assigned(r, "method"), lambda k: k * [1, 1, 0, 1]),
    "drop_sel": (lambda r: r.drop_sel({"method": "tst"}), lambda k: k[:, [0, 1, 3]]),
    "stack": (stacked, np.ravel),
    "stack all": (lambda r: r.stack(z=[...]), np.ravel),
    "sel in a stack": (lambda r: stacked(r).sel(z=(1200, "tst")), lambda k: k[1, 2]),
    "unstack": (lambda r: stacked(r).unstack().loc[KELVIN, NAMES], lambda k: k),
    "to_series": (lambda r: r.to_series()[1200, "tst"], lambda k: k[1, 2]),
    "to_pandas": (lambda r: r.to_pandas()["tst"], lambda k: k[:, 2]),
    "to_dataframe": (lambda r: r.to_dataframe().rate.unstack().loc[KELVIN, NAMES], lambda k: k),
    "to_dataset": (lambda r: r.to_dataset("method")["tst"], lambda k: k[:, 2]),
    "groupby": (lambda r: r.groupby("method").sum(...).loc[NAMES], lambda k: k.sum(0)),
    "groups": (lambda r: dict(r.groupby("method"))["tst"].squeeze(), lambda k: k[:, 2]),
    "idxmin": (lambda r: r.idxmin("method") == "tst", lambda k: k.argmin(1) == 2),
    "sortby": (lambda r: r.sortby("method"), lambda k: k[:, [1, 0, 2, 3]]),
    "rename": (lambda r: r.rename(method="route").sel(route="tst"), lambda k: k[:, 2]),
    "relabel": (lambda r: r.assign_coords(method=[*"abcd"]).loc[:, "c"], lambda k: k[:, 2]),
    "reindex": (
        lambda r: r.reindex({"method": ["tst", "other"]}),
        lambda k: k[:, 2:3] * [1, np.nan],
    ),
    "reindex_like": (lambda r: r.reindex_like(by_method(tst=1)), lambda k: k[:, 2:3]),
    "align with fewer": (lambda r: r * by_method(tst=2, uniform=3), lambda k: k[:, 2:] * [2, 3]),
    "align in another order": (
        lambda r: by_method(uniform=1, tst=2, determinant=3, stability=4) * r,
        lambda k: (k[:, ::-1] * [1, 2, 3, 4]).T,
    ),
    "align with more": (
        lambda r: xr.align(r, by_method(other=1), join="outer")[0].loc[:, NAMES],
        lambda k: k,
    ),
    "weighted": (
        lambda r: r.weighted(by_method(tst=1, uniform=1)).sum("method"),
        lambda k: k[:, 2:].sum(1),
    ),
    "new variable": (
        lambda r: r.to_dataset().assign(w=by_method(tst=2.0)).w,
        lambda k: [np.nan, np.nan, 2, np.nan],
    ),
    "ratio": (lambda r: r / r.sel({"method": "tst"}), lambda k: k / k[:, 2:3]),
    "concat methods": (lambda r: xr.concat([r[:, :1], r[:, 1:]], "method"), lambda k: k),
    "concat single methods": (
        lambda r: xr.concat([r[:, 0], r[:, 1]], "method", coords="all").T,
        lambda k: k[:, :2],
    ),
    "concat other methods": (
        lambda r: xr.concat(
            [r[:, :3], r[:, 2:]], "run", join="outer", coords="minimal", compat="override"
        ).loc[:, :, "tst"],
        lambda k: [k[:, 2]] * 2,
    ),
    "merge": (
        lambda r: xr.merge([r[:, :3], r[:, 2:]], "no_conflicts", "outer").rate.loc[:, NAMES],
        lambda k: k,
    ),
    "combine_first": (lambda r: r[:, :3].combine_first(r[:, 2:]).loc[:, NAMES], lambda k: k),
}
BY_THEORY = {
    "sel": (lambda r: r.sel(theory="tst"), lambda k: k[:, 2]),
    "sel several": (lambda r: r.sel(theory=["uniform", "tst"]), lambda k: k[:, [3, 2]]),
    "sel both axes": (
        lambda r: r.sel(theory="tst", temperature=1200, drop=True),
        lambda k: k[1, 2],
    ),
    "sel a slice": (lambda r: r.sel(theory=slice("determinant", "tst")), lambda k: k[:, 1:3]),
    "sel pointwise": (
        lambda r: r.sel(theory=xr.DataArray(["tst", "uniform"], dims="temperature")),
        lambda k: k[[0, 1], [2, 3]],
    ),
    "sel twice": (lambda r: pick(r, "uniform", "tst").sel(theory="tst"), lambda k: k[:, 2]),
    "loc": (lambda r: r.loc[{"theory": "tst"}], lambda k: k[:, 2]),
    "assign": (lambda r: assigned(r, "theory"), lambda k: k * [1, 1, 0, 1]),
    "where": (lambda r: r.where(r.theory == "tst", drop=True), lambda k: k[:, 2:3]),
    "swap_dims": (lambda r: r.swap_dims(method="theory").loc[:, "tst"], lambda k: k[:, 2]),
    "groupby": (lambda r: r.groupby("theory").sum(...).loc[NAMES], lambda k: k.sum(0)),
    "to_dataframe": (lambda r: r.to_dataframe().query("theory == 'tst'").rate, lambda k: k[:, 2]),
    "drop_vars": (lambda r: stacked(r.drop_vars("theory")), np.ravel),
    "indexes": (lambda r: r[:, r.indexes["theory"].get_loc("tst")], lambda k: k[:, 2]),
    "drop_indexes": (lambda r: stacked(r.drop_indexes("theory")), np.ravel),
    "drop both indexes": (lambda r: r.drop_indexes(["method", "theory"]), lambda k: k),
    "reset_index": (lambda r: stacked(r.reset_index("theory", drop=True)), np.ravel),
    "without method": (lambda r: r.drop_vars("method").sel(theory="tst"), lambda k: k[:, 2]),
    "after a ratio": (
        lambda r: (r / r.sel(theory="tst")).sel(theory="uniform"),
        lambda k: k[:, 3] / k[:, 2],
    ),
    "after alignment": (
        lambda r: (by_method(uniform=1, tst=2, determinant=3, stability=4) * r).sel(theory="tst"),
        lambda k: 2 * k[:, 2],
    ),
    "after a part": (lambda r: (r[:, 2:] + r).sel(theory="tst"), lambda k: 2 * k[:, 2]),
    "after concat": (lambda r: xr.concat([r, r], "run").sel(theory="tst"), lambda k: [k[:, 2]] * 2),
    "after concat of temperatures": (
        lambda r: xr.concat([r[:1], r[1:]], "temperature").sel(theory="tst"),
        lambda k: k[:, 2],
    ),
    "after concat of methods": (
        lambda r: xr.concat([r[:, :1], r[:, 1:]], "method").sel(theory="tst"),
        lambda k: k[:, 2],
    ),
    "after merge": (
        lambda r: xr.merge([r[:, :3], r[:, 2:]], "no_conflicts", "outer").rate.sel(
            theory="uniform"
        ),
        lambda k: k[:, 3],
    ),
    "after combine_first": (
        lambda r: r[:, :3].combine_first(r[:, 2:]).sel(theory="uniform"),
        lambda k: k[:, 3],
    ),
    "after concat of other methods": (
        lambda r: xr.concat(
            [r[:, :3], r[:, 2:]], "run", "all", "different", "equals", join="outer"
        ).sel(theory="tst"),
        lambda k: [k[:, 2]] * 2,
    ),
    "after a function": (
        lambda r: np.log(r / r.sel(theory="tst")).sel(theory="uniform"),
        lambda k: np.log(k[:, 3] / k[:, 2]),
    ),
    "after a reduction": (
        lambda r: (r / r[:, 2]).mean("temperature").sel(theory="tst"),
        lambda k: 1,
    ),
    "after fillna": (lambda r: r.fillna(r[:, 0]).sel(theory="tst"), lambda k: k[:, 2]),
    "after where": (lambda r: r.where(r < 0, r[:, 0]).sel(theory="tst"), lambda k: k[:, 0]),
    "after clip": (lambda r: r.clip(max=r[:, 2]).sel(theory="tst"), lambda k: k[:, 2]),
    "after xr.where": (lambda r: xr.where(r > 0, r, 0).sel(theory="tst"), lambda k: k[:, 2]),
    "after pickling": (
        lambda r: pickle.loads(pickle.dumps(r)).sel(theory="tst"),
        lambda k: k[:, 2],
    ),
}


@pytest.fixture(scope="module", params=["computed", "loaded"])
def rates(request, mueller_brown, tmp_path_factory):
    rates = instnb.thermal_rates(mueller_brown, KELVIN, images=32)
    path = tmp_path_factory.mktemp("rates") / "rates.nc"
    instnb.save_rates(rates, path)
    assert "theory" not in xr.load_dataset(path).variables
    return rates if request.param == "computed" else instnb.load_rates(path)


@pytest.mark.parametrize("name", BY_METHOD)
def test_an_idiom_with_method(rates, name):
    idiom, expected = BY_METHOD[name]
    np.testing.assert_allclose(idiom(rates.rate), expected(rates.rate.values))


@pytest.mark.parametrize("name", BY_THEORY)
def test_an_idiom_with_theory(rates, name):
    idiom, expected = BY_THEORY[name]
    np.testing.assert_allclose(idiom(rates.rate), expected(rates.rate.values))


def test_whole_datasets_do_the_same(rates, tmp_path):
    tst = rates.sel({"method": "tst"})
    xr.testing.assert_identical(rates.sel(theory="tst"), tst)
    xr.testing.assert_identical(rates.sel(theory="tst", temperature=KELVIN), tst)
    np.testing.assert_array_equal(stacked(rates).rate, rates.rate.values.ravel())
    numbers = rates[["rate", "tunnelling_factor"]]
    ratio = np.abs(numbers / numbers.sel(theory="tst")).sel(theory="uniform")
    np.testing.assert_allclose(ratio.rate, rates.tunnelling_factor[:, 3])
    assert rates.sel(temperature=1210, method="nearest").temperature == 1200
    assert repr(rates).startswith("<xarray.Dataset>")

    instnb.save_rates(rates.reindex({"method": ["uniform", "tst"]}), tmp_path / "some.nc")
    xr.testing.assert_equal(instnb.load_rates(tmp_path / "some.nc").sel(theory="tst"), tst)
    rates.to_netcdf(tmp_path / "own.nc", engine="h5netcdf")
    assert (xr.load_dataset(tmp_path / "own.nc").rate.sel(theory="tst") == tst.rate).all()


def test_splittings_and_isotope_effects_do_the_same():
    split = instnb.tunnelling_splitting(instnb.models.double_well(), 40, methods="instanton")
    effects = instnb.kinetic_isotope_effects(hydrogen_exchange(), 600, {0: "D"}, methods="tst")
    for values, name in [
        (split.splitting, "instanton"),
        (effects.kie, "tst"),
        (effects.rate, "tst"),
    ]:
        assert values.stack(z=[...]).size == values.size
        assert ((values * by_method(**{name: 2, "other": 3})).sel(theory=name) > 0).all()
        assert ((values / values.sel(theory=name)).sel(theory=name) == 1).all()
