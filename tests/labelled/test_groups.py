"""`by=` splits as `groupby` does, and ragged arrays and ensembles split themselves."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray import groupers

from tests.labelled.records import assert_same, fit, long_table, profiles, quietly, record
from xspectral import SpectralFit

DAYS = np.datetime64("2021-01-01", "s") + (record(400).x.values * 86400).astype(int)
TIMED = xr.DataArray(record(400).values, {"time": DAYS}, name="level").assign_coords(
    sensor=("time", np.tile(["b", "a"], 200)), depth=("time", np.linspace(0, 9, 400))
)
BY = {
    "part of a date": "time.month",
    "array": TIMED.time.dt.quarter,
    "list of one": ["sensor"],
    "two": ["time.quarter", "sensor"],
    "resampler": {"time": groupers.TimeResampler("MS")},
    "edges": {"depth": groupers.BinGrouper([0, 3, 8])},
    "bins": {"depth": groupers.BinGrouper(3), "sensor": groupers.UniqueGrouper()},
    "seasons": {"time": groupers.SeasonGrouper(["MAM", "DJF", "JJA"])},
}


@pytest.mark.parametrize("case", BY)
def test_series_are_the_groups_of_groupby(case):
    shuffled = TIMED.isel(time=np.random.default_rng(0).permutation(400))
    by = shuffled.time.dt.quarter if case == "array" else BY[case]
    fitted = fit(shuffled.chunk(150), coord="time", by=by, refine=False)
    expected = TIMED.groupby(BY[case]).mean()
    if case == "resampler":
        expected = expected.rename(time="time_bins")
    xr.testing.assert_allclose(fitted.params["mean"] * 0, expected * 0)
    assert_same([member.fit.average for member in fitted._fitted.members], expected.values.ravel())
    if case != "array":
        restored = SpectralFit.from_dataset(fitted.to_dataset())
        at = DAYS[[5, 300]]
        assert_same(quietly(restored.krige, at, data=TIMED).variance, fitted.krige(at).variance)


def test_targets_and_validation_follow_several_keys():
    fitted = fit(
        TIMED, coord="time", by=["time.quarter", "sensor"], pool="time.quarter", refine=False
    )
    at = TIMED.time[[7, 390]].assign_coords(quarter=TIMED.time.dt.quarter[[7, 390]])
    everywhere = fitted.krige(at.values).prediction
    own = [everywhere.sel(quarter=t.quarter, sensor=t.sensor, time=t.values) for t in at]
    assert_same(fitted.krige(at).prediction, own)
    assert fitted.params.variance.dims == ("sensor",)
    assert fitted.cross_validate().prediction.notnull().all()


def test_labels_may_have_several_dimensions():
    ds = profiles().assign(layer=lambda ds: ds.depth // 30)
    flat = ds.stack(point=["profile", "level"], create_index=False)
    wide, long = (
        fit(each, "value", coord="depth", by="layer", refine=False) for each in (ds, flat)
    )
    xr.testing.assert_allclose(wide.params, long.params)
    assert_same(wide.cross_validate().residual.values.ravel(), long.cross_validate().residual)


def ragged(form):
    table = long_table().rename(row="obs")
    table = table.sortby("line") if form == "contiguous" else table
    index = pd.factorize(table.line.values, sort=True)[0]
    ds = table.drop_vars("line").assign(
        name=("cast", ["a", "b", "c"], {"cf_role": "profile_id"}), lat=("cast", [5.0, 5.0, 7.0])
    )
    if form == "contiguous":
        return ds.assign(size=("cast", np.bincount(index), {"sample_dimension": "obs"}))
    return ds.assign(parent=("obs", index, {"instance_dimension": "cast"}))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("form", ["contiguous", "indexed"])
def test_a_ragged_array_has_a_series_for_each_instance(form, lazy):
    ds = ragged(form).chunk(obs=100) if lazy else ragged(form)
    expected = fit(long_table(), coord="depth", by="line", refine=False)
    fitted = fit(ds, coord="depth", refine=False)
    assert fitted.params.cast.values.tolist() == ["a", "b", "c"]
    assert_same(fitted.params.variance, expected.params.variance)
    restored = SpectralFit.from_dataset(fitted.to_dataset())
    assert_same(restored.krige(3.0, data=ds).prediction, expected.krige(3.0).prediction)
    assert fit(ds, coord="depth", pool="cast", refine=False).params.variance.ndim == 0
    by_place = fit(ds, coord="depth", by="lat", refine=False)
    assert by_place.params["count"].values.tolist() == [230, 100]


@pytest.mark.parametrize("form", ["contiguous", "indexed"])
def test_a_broken_ragged_array_is_refused(form):
    with pytest.raises(ValueError, match="ragged"):
        fit(ragged(form).isel(cast=[1, 2]), coord="depth")


def test_a_ragged_array_may_have_unused_room():
    padded = ragged("contiguous").pad(obs=(0, 9))
    padded["size"].attrs["sample_dimension"] = "obs"
    assert fit(padded, coord="depth", refine=False).params["count"].sum() == 330


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("broadcast", [False, True])
def test_an_ensemble_of_ages_is_known_for_one(broadcast, lazy):
    ages = record().x.values * np.array([[1.0], [1.1], [0.9]])
    ages[1, :20] = np.nan
    ds = xr.Dataset(
        {"proxy": ("depth", record().values)},
        {"age": (("member", "depth"), ages), "member": [4, 5, 6]},
    )
    ds = ds.assign(proxy=ds.proxy.broadcast_like(ds.age)) if broadcast else ds
    ds = ds.chunk(depth=70) if lazy else ds
    each = fit(ds, coord="age", refine=False)
    assert_same(each.params.variance.sel(member=4), fit(record(), refine=False).params.variance)
    assert not each._fitted.options.ensemble
    pooled = fit(ds, "proxy", coord="age", pool="member", refine=False)
    assert SpectralFit.from_dataset(pooled.to_dataset())._fitted.options.ensemble
    assert pooled.cross_validate().prediction.sizes == {"member": 3, "depth": 200}


def test_independent_series_are_no_ensemble():
    values = record().values
    shuffled = xr.DataArray([values, values[::-1]], {"x": record().x}, ("copy", "x"))
    assert not fit(shuffled, coord="x", pool="copy", refine=False)._fitted.options.ensemble


@pytest.mark.parametrize("estimator", ["classical", "cressie-hawkins"])
def test_pooled_statistics_hold_the_pairs_of_every_series(estimator):
    values = np.random.default_rng(0).normal(size=(2, 3, 40)) * np.array([1, 2, 5])[:, None]
    da = xr.DataArray(values, {"x": np.arange(40.0)}, ("site", "line", "x"))
    binned = da.spectral.empirical_variogram(pool="line", bins=[0.5, 1.5], estimator=estimator)
    steps = np.abs(np.diff(values)).reshape(2, -1)
    robust = np.mean(steps**0.5, axis=1) ** 4 / (0.457 + 0.494 / 117)
    expected = np.mean(steps**2, axis=1) if estimator == "classical" else robust
    assert_same(binned.semivariance.isel(lag=0), expected / 2)
    sums = da.chunk(x=15).spectral.pair_sums(pool=["site", "line"], trend="zero")
    assert_same(sums.pair_sum[1], np.sum(values[..., 1:] * values[..., :-1]))
    assert sums["count"][1] == 6 * 39
