"""Many series give what each gives alone."""

import io
import pickle
from collections.abc import Mapping

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.diagnostics import ProgressBar

import xspectral
from tests.labelled.records import answers, assert_same, counted, fit, long_table, profiles, record
from xspectral._chunked import batches

DS, TABLE = profiles(), long_table()
AT = [3.3, 20.0, 41.7]


def stack(count=6):
    base = record(100)
    rows = [record(100, seed).values for seed in range(count)]
    return xr.DataArray(rows, {"x": base.x}, ("run", "x"), name="gravity")


@pytest.fixture(scope="module")
def alone():
    return [fit(DS.isel(profile=k), coord="depth") for k in range(4)]


def assert_each_alone(fitted, alone, dim):
    field = fitted.krige(AT)
    for k in range(field.sizes[dim]):
        assert_same(field.isel({dim: k}).to_dataarray(), alone[k].krige(AT).to_dataarray())
        assert_same(fitted.psd([0.1]).isel({dim: k}), alone[k].psd([0.1]))
        assert_same(fitted.params["mean"].isel({dim: k}), alone[k].params["mean"])


@pytest.mark.parametrize(
    "ds", [DS, DS.transpose(), DS.chunk(profile=3, level=50), DS.transpose().chunk(profile=1)]
)
def test_a_coordinate_may_vary_by_series(ds, alone):
    fitted = fit(ds, coord="depth")
    assert_each_alone(fitted, alone, "profile")
    assert fitted.params["count"].values.tolist() == [120, 110, 100, 90]
    assert (fitted.krige(AT).prediction.chunks is None) == (not ds.chunks)


def test_series_may_outnumber_their_points():
    ds = xr.concat([profiles(5, 52).isel(level=slice(12))] * 3, "profile").drop_vars("profile")
    ds["depth"] += np.random.default_rng(0).uniform(0, 1e-3, ds.depth.shape)
    for obj in (ds, ds.transpose()):
        assert fit(obj, coord="depth", refine=False).params["count"].dims == ("profile",)
    assert fit(ds, coord="depth", dim="profile", refine=False).params["count"].dims == ("level",)


@pytest.mark.parametrize(
    "table", [TABLE, TABLE.chunk(100), TABLE.sortby("line"), TABLE.sortby("line").chunk(100)]
)
def test_a_long_table_is_split_by_label(table, alone):
    fitted = fit(table, coord="depth", by="line")
    assert fitted.params.line.values.tolist() == ["a", "b", "c"]
    assert_each_alone(fitted, alone, "line")


@pytest.mark.parametrize("dtype", ["category", "string", object])
def test_points_without_a_label_belong_to_no_series(dtype):
    frame = TABLE.to_dataframe()
    frame["line"] = frame["line"].astype(dtype).mask(frame["line"] == "b")
    fitted = fit(frame.to_xarray(), coord="depth", by="line")
    assert fitted.params["count"].to_series().to_dict() == {"a": 120, "c": 100}
    assert (fitted.cross_validate().prediction.isnull().values == pd.isna(frame["line"])).all()


@pytest.mark.parametrize("lazy", [False, True])
def test_labels_combine_with_other_dimensions(lazy, alone):
    table = TABLE.assign(value=TABLE.value * xr.DataArray([1, 3], dims="sensor"))
    fitted = fit(table.chunk(100) if lazy else table, coord="depth", by="line")
    field = fitted.krige(AT).prediction
    assert field.dims == ("sensor", "line", "depth")
    assert_same(field[1, 2], 3 * alone[2].krige(AT).prediction, 1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_several_dimensions_broadcast(lazy):
    flat = stack()
    cube = xr.DataArray(flat.values.reshape(2, 3, -1), {"x": flat.x}, ("a", "b", "x"))
    cube = cube.transpose("a", "x", "b")
    fitted = fit(cube.chunk(a=1, b=2, x=40) if lazy else cube, refine=False)
    assert_same(answers(fitted), answers(fit(flat, refine=False)))


def test_empty_and_short_series_give_nan_and_one_warning(alone):
    ds = DS.copy(deep=True)
    ds.value[1], ds.value[2, 3:] = np.nan, np.nan
    with pytest.warns(xspectral.SpectralWarning) as caught:
        fitted = ds.spectral.fit_yz(coord="depth")
    (message,) = (str(w.message) for w in caught if "gave NaN" in str(w.message))
    assert "profile=10, profile=20" in message
    results = [fitted.params.cutoff, fitted.psd(), fitted.krige(AT).variance, fitted.peaks().period]
    results += [fitted.simulate(AT), fitted.cross_validate().rmse, fitted.slope(0.1, 1).slope]
    for result in results:
        assert result.isel(profile=[1, 2]).isnull().all()
        assert result.isel(profile=3).notnull().any()
    assert_same(fitted.krige(AT).prediction[3], alone[3].krige(AT).prediction)


def test_bad_numbers_name_their_series():
    with pytest.raises(ValueError, match=r"'value' \(profile=20\) holds infinite"):
        fit(DS.assign(value=DS.value.where(DS.profile != 20, np.inf)), coord="depth")


def test_like_notes_are_given_once():
    da = stack()
    da[:, 5] = -9999
    with pytest.warns(xspectral.SpectralWarning) as caught:
        da.spectral.fit_yz()
    (message,) = (str(w.message) for w in caught if "null" in str(w.message))
    assert "run=0, run=1" in message


@pytest.mark.parametrize("refine", [False, True])
def test_a_pool_shares_its_spectrum_but_not_its_mean(refine):
    fitted = fit(DS, coord="depth", pool="profile", refine=refine)
    assert fitted.psd().dims == ("frequency",)
    np.testing.assert_allclose(fitted.params["mean"], [0, 10, 20, 30], atol=1.5)
    assert 0.4 < fitted.params.variance < 2
    by_label = fit(long_table(4).chunk(99), coord="depth", by="line", pool="line", refine=refine)
    assert_same(answers(by_label), answers(fitted))


def test_a_pool_goes_on_without_its_empty_series():
    holed = DS.assign(value=DS.value.where(DS.profile != 0))
    with pytest.warns(xspectral.SpectralWarning, match="profile=0"):
        field = holed.spectral.fit_yz(coord="depth", pool="profile").krige(AT).prediction
    rest = fit(DS.isel(profile=slice(1, None)), coord="depth", pool="profile")
    assert field[0].isnull().all()
    assert_same(field[1:], rest.krige(AT).prediction)


def test_one_dimension_may_be_pooled_and_another_not():
    cube = xr.DataArray(stack().values.reshape(2, 3, -1), {"x": stack().x}, ("a", "b", "x"))
    fitted, second = fit(cube, pool="a"), fit(cube.isel(b=1), pool="a")
    assert_same(fitted.psd([0.1]).isel(b=1), second.psd([0.1]))
    assert_same(fitted.krige(AT).prediction.isel(b=1), second.krige(AT).prediction)


def test_other_data_are_matched_by_label():
    fitted = fit(DS, coord="depth")
    field = fitted.krige(AT)
    for chosen in ([30, 0], 20):
        actual = fitted.krige(AT, data=DS.sel(profile=chosen))
        xr.testing.assert_allclose(actual, field.sel(profile=chosen))
    with pytest.raises(ValueError, match=r"does not match.*'profile'"):
        fitted.krige(AT, data=DS.assign_coords(profile=[1, 2, 3, 4]))


def test_one_model_kriges_series_that_it_has_not_seen():
    pooled = fit(DS, coord="depth", pool="profile")
    new = DS.isel(profile=[2]).assign_coords(profile=[99])
    expected = pooled.krige(AT).prediction[2] + 100
    actual = pooled.krige(AT, data=new.assign(value=new.value + 100)).prediction[0]
    np.testing.assert_allclose(actual, expected, atol=0.01)
    single = fit(stack()[0])
    assert_same(single.krige(AT, data=stack()).prediction[0], single.krige(AT).prediction)


def test_statistics_share_their_lags():
    variogram = DS.spectral.empirical_variogram(coord="depth")
    edges = np.append(variogram.lag_lower, variogram.lag_upper[-1])
    one = DS.isel(profile=2).spectral
    assert_same(
        variogram.semivariance[2], one.empirical_variogram(coord="depth", bins=edges).semivariance
    )
    sums = DS.spectral.pair_sums(coord="depth", max_lag=10)
    alone = one.pair_sums(coord="depth", max_lag=10, cutoff=np.pi / sums.lag.values[1])
    assert_same(sums.pair_sum[2], alone.pair_sum)


def test_a_task_fits_a_batch_on_the_users_scheduler(monkeypatch):
    monkeypatch.setattr(batches, "CPU_COUNT", 1)
    da, graphs = stack(40), []
    values, reads = counted(da.values, 15)

    def scheduler(graph, keys, **options):
        graphs.append(dict(graph if isinstance(graph, Mapping) else graph.__dask_graph__()))
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=scheduler):
        fit(da.copy(data=values), refine=False)
    (graph,) = graphs
    assert sum("run_pools" in str(key) for key in graph) <= 4
    assert set(reads.values()) == {1}


@pytest.mark.parametrize(("pool", "steps"), [(None, 12), ("profile", 1)])
def test_progress_moves_with_each_fit(pool, steps):
    done = []
    with Callback(posttask=lambda key, *_: done.append(key)):
        fit(profiles(12), coord="depth", pool=pool, refine=False)
    assert len(done) == steps


def test_dask_shows_progress_over_series_in_memory():
    with ProgressBar(out=(shown := io.StringIO())):
        fit(stack(), refine=False)
    assert "100% Completed" in shown.getvalue()


def test_long_series_are_not_loaded_in_one_task(monkeypatch, alone):
    monkeypatch.setattr(batches, "BATCH_POINTS", 100)
    monkeypatch.setattr(batches, "_table_part", None)
    assert_each_alone(fit(DS.chunk(level=50), coord="depth"), alone, "profile")


def test_the_fit_of_a_pixel_stays_small_once_it_is_used():
    rng, x = np.random.default_rng(0), np.arange(300.0)
    values = rng.normal(size=(4, 300)).cumsum(axis=1) + 9 * np.sin(x)
    cube = xr.DataArray(values, {"x": x}, ("pixel", "x"))
    fit = cube.spectral.fit_yz(coord="x")
    fit.krige(x), fit.psd()
    assert len(pickle.dumps(fit._fitted.estimates)) < 4 * 10_000


def test_a_lazy_cube_is_fitted_in_waves_and_in_order(monkeypatch):
    values = np.random.default_rng(0).normal(size=(11, 40)).cumsum(axis=1)
    cube = xr.DataArray(values, {"x": np.arange(40.0)}, ("pixel", "x"))
    whole = cube.spectral.fit_yz(coord="x").params
    for name, value in (("_WAVE", 3), ("_MOST_SERIES", 1), ("CPU_COUNT", 1)):
        monkeypatch.setattr(f"xspectral._chunked.batches.{name}", value)
    xr.testing.assert_allclose(cube.chunk(pixel=4).spectral.fit_yz(coord="x").params, whole)
