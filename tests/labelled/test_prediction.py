"""Targets behave as in `DataArray.interp`, and results line up with what was asked."""

import dask.array
import numpy as np
import pytest
import xarray as xr

from tests.labelled.records import assert_same, fit, long_table, profiles, record, with_units

RECORD, DS, TABLE = record(), profiles(), long_table()
AT = np.array([41.7, 3.3, 20.0, 3.3])


@pytest.fixture(scope="module", params=["in memory", "chunked"])
def fitted(request):
    return fit(RECORD if request.param == "in memory" else RECORD.chunk(60))


@pytest.mark.parametrize(
    "at",
    [
        3.3,
        AT,
        [3, 20],
        xr.DataArray(AT, {"station": list("abcd")}),
        xr.DataArray(AT.reshape(2, 2), dims=("a", "b")),
        xr.DataArray(AT, dims="x"),
        xr.DataArray(3.3),
        RECORD.x[:4],
    ],
)
def test_targets_give_the_labels_of_interp(fitted, at):
    field, like = fitted.krige(at).prediction, RECORD.interp(x=at)
    assert field.sizes == like.sizes
    xr.testing.assert_equal(field.coords.to_dataset(), like.coords.to_dataset())
    assert_same(field.values.ravel(), [float(fitted.krige(x).prediction) for x in np.ravel(at)])
    assert fitted.simulate(at, size=2).sizes == {"realization": 2, **like.sizes}


def test_no_targets_give_an_empty_result(fitted):
    assert fitted.krige([]).compute().sizes == {"x": 0}
    assert fitted.simulate([], size=2).values.shape == (2, 0)


def test_a_bare_grid_of_targets_keeps_its_shape(fitted):
    field = fitted.krige(AT.reshape(2, 2)).prediction
    assert_same(field, fitted.krige(AT).prediction.values.reshape(2, 2))


def test_missing_targets_give_nan_and_far_ones_the_mean(fitted):
    field = fitted.krige([np.nan, 1e9])
    assert field.isel(x=0).to_dataarray().isnull().all()
    assert abs(field.prediction[1] - fitted.params["mean"]) < 0.05
    assert field.variance[1] >= fitted.params.variance


@pytest.mark.parametrize("wrap", [lambda at: at, lambda at: xr.DataArray(at, dims="station")])
def test_chunked_targets_stay_lazy(fitted, wrap):
    at = wrap(dask.array.from_array(AT, 3))
    field, draws = fitted.krige(at), fitted.simulate(at, size=2, seed=4)
    assert field.prediction.chunks == field.x.chunks == ((3, 1),)
    assert draws.chunks is not None
    assert_same(field.prediction, fitted.krige(AT).prediction)
    assert_same(draws, fitted.simulate(AT, size=2, seed=4))


def test_too_many_targets_are_refused_before_they_are_made():
    fitted = fit(RECORD)
    for at in (np.broadcast_to(1.0, 10**12), range(10**12)):
        for method in (fitted.krige, fitted.psd, fitted.simulate):
            with pytest.raises(ValueError, match="limit is 134,217,728"):
                method(at)
    with pytest.raises(ValueError, match="limit is"):
        fitted.simulate(AT, size=10**11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 0}, "`block`"),
        ({"derivative": 2}, "derivative=2"),
        ({"derivative": 1}, "'gravity' has no derivative.*above 3"),
        ({"covariates": [1.0]}, "the fit has none"),
    ],
)
def test_bad_requests_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        fit(RECORD.chunk(60), decay_rate=2).krige([1.0], **options)


def test_slopes_have_their_own_unit():
    sine = with_units(RECORD.copy(data=np.sin(RECORD.x / 4)), "m")
    field = fit(sine, decay_rate=6).krige(AT, derivative=1)
    np.testing.assert_allclose(field.prediction, np.cos(AT / 4) / 4, atol=0.01)
    assert (field.prediction.attrs["units"], field.variance.attrs["units"]) == ("m/km", "m^2/km^2")


@pytest.mark.parametrize("lazy", [False, True])
def test_each_series_may_have_its_own_targets(lazy):
    fitted = fit(DS, coord="depth")
    at = xr.DataArray(AT[:, None] + [0, 1], {"profile": DS.profile}, ("profile", "station"))
    shuffled = at.isel(profile=[2, 0, 3, 1]).transpose()
    field = fitted.krige(shuffled.chunk(2) if lazy else shuffled).prediction
    for k in range(4):
        assert_same(field[k], fitted.krige(at.values[k]).prediction[k])
    with pytest.raises(ValueError, match="'profile'"):
        fitted.krige(at[:2])


def test_labelled_targets_use_their_own_series():
    fitted = fit(TABLE, coord="depth", by="line")
    at = xr.DataArray(AT, {"line": ("row", ["c", "a", "z", "c"])}, "row")
    every = fitted.krige(AT).prediction.values
    assert_same(fitted.krige(at).prediction, [every[2, 0], every[0, 1], np.nan, every[2, 3]])
    assert fitted.simulate(at, size=3).isnull().sum("realization").values.tolist() == [0, 0, 3, 0]
    assert fitted.krige(TABLE).prediction.dims == ("row",)


def test_covariates_come_as_an_argument_or_with_the_targets():
    height = ("x", np.random.default_rng(1).normal(size=RECORD.size), {"units": "m"})
    ds = xr.Dataset({"height": height}, RECORD.coords)
    fitted = fit(ds.assign(gravity=RECORD + 3 * ds.height), covariates="height")
    params, heights = fitted.params, np.array([0.0, 1, 2, -1])
    assert abs(params.trend_height - 3) < 3 * params.trend_height_error < 0.2
    field = fitted.krige(AT, covariates={"height": heights}).prediction
    assert_same(field[3] - field[1], -2 * params.trend_height, 0.02)
    at = xr.DataArray(AT, {"height": ("x", heights)}, "x")
    held = xr.Dataset({"height": ("x", 100 * heights, {"units": "cm"})}, {"x": AT})
    for other in (fitted.krige(AT, covariates=heights), fitted.krige(at), fitted.krige(held)):
        assert_same(other.prediction, field)
    with pytest.raises(ValueError, match=r"'height'.*needed at the targets"):
        fitted.krige(AT)


def test_series_draw_independently_and_alike_for_any_chunks():
    twins = xr.concat([RECORD] * 3, "twin")
    draws = fit(twins).simulate(AT, size=2, seed=7)
    assert draws.dims == ("realization", "twin", "x")
    assert not np.allclose(draws[:, 0], draws[:, 1])
    assert_same(fit(twins.chunk(twin=2, x=70)).simulate(AT, size=2, seed=7), draws)
    assert not np.allclose(fit(twins).simulate(AT, size=2, seed=8), draws)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("layout", ["one", "transposed", "table", "sorted table"])
def test_one_where_removes_an_outlier(layout, lazy):
    ds, options = {
        "one": (DS.isel(profile=1), {}),
        "transposed": (DS.transpose(), {}),
        "table": (TABLE, {"by": "line"}),
        "sorted table": (TABLE.sortby("line", ascending=False), {"by": "line"}),
    }[layout]
    spike = ds.depth == DS.depth.values[1, 40]
    ds = ds.assign(value=ds.value + 15 * spike)
    result = fit(ds.chunk(50) if lazy else ds, coord="depth", **options).cross_validate()
    assert (result.outlier.chunks is not None) == lazy
    assert result.outlier.dims == ds.value.dims
    assert ds.value.where(~result.outlier).isnull().equals(ds.value.isnull() | spike)
    assert result.rmse.notnull().all()


def test_the_mean_of_a_very_red_record_is_its_average():
    x = np.linspace(0, 1, 200)
    curve = xr.DataArray(np.exp(-4 * x), {"x": x})
    fitted = fit(curve)
    assert_same(fitted.params["mean"], curve.mean())
    assert fitted.params["trend_constant_error"] > curve.std()
    assert "trend_constant" in repr(fitted)


def test_a_data_frame_may_hold_the_covariates_and_the_targets():
    da = record()
    table = da.to_dataframe().reset_index().assign(tide=np.cos(np.arange(da.size) ** 2))
    fitted = fit(da, covariates=table[["tide"]])
    expected = fitted.krige(da.x, covariates=table["tide"].to_numpy()).prediction
    assert_same(fitted.krige(table).prediction, expected)
    assert_same(fitted.krige(da.x, covariates=table).prediction, expected)


@pytest.fixture(scope="module", params=[300, 2500], ids=["exact", "local"])
def walk(request):
    """A record on a grid with gaps of 3 and 4 steps, and its fit."""
    x = 0.1 * np.arange(request.param)
    y = np.cumsum(np.random.default_rng(0).normal(size=len(x)))
    y[[20, 21, 50, 51, 52]] = np.nan
    record = xr.DataArray(y, {"x": x}, "x")
    return record, record.spectral.fit_yz()


def test_max_gap_leaves_only_wider_gaps_empty(walk):
    record, fitted = walk
    wanted = np.isin(np.arange(record.size), [50, 51, 52])
    kriged = fitted.krige(record["x"], max_gap=0.3, quantile=[0.1])
    assert all((kriged[name].isnull() == wanted).all() for name in kriged)
    assert (fitted.simulate(record["x"], max_gap=0.3).isnull() == wanted).all()
    assert fitted.krige([-1.0], max_gap=1e6)["prediction"].isnull().all()
    with pytest.raises(ValueError, match="conditional=True"):
        fitted.simulate([1.0], max_gap=1, conditional=False)


def test_each_block_may_have_its_own_width(walk):
    _, fitted = walk
    at, widths = xr.DataArray([20.0, 5.1, 12.0, 9.0], dims="bin"), [0.1, 45.0, 2.0, np.nan]
    alone = [fitted.krige(at[k], block=widths[k]).to_dataarray() for k in range(3)]
    wanted = np.transpose([*alone, [np.nan] * 2])
    for targets in (at, at.chunk(3)):
        np.testing.assert_allclose(
            fitted.krige(targets, block=widths).to_dataarray(), wanted, rtol=1e-6
        )
    with pytest.raises(ValueError, match="positive, finite widths"):
        fitted.krige(at, block=[1, 2, 3, -4])
    with pytest.raises(ValueError, match="`block`"):
        fitted.krige(at, block=[1, 2, 3])


def test_targets_of_two_dimensions_keep_their_chunks(walk):
    at = xr.DataArray(np.arange(60.0).reshape(6, 10) / 3, dims=["a", "b"])
    kriged = walk[1].krige(at.chunk(a=4, b=3), quantile=[0.1, 0.9])
    assert kriged["variance"].chunks == kriged["interval"].chunks[1:] == ((4, 2), (3, 3, 3, 1))
    assert walk[1].simulate(at.chunk(a=4, b=3), size=2).chunks[1:] == kriged["variance"].chunks
    xr.testing.assert_allclose(kriged.compute(), walk[1].krige(at, quantile=[0.1, 0.9]))
