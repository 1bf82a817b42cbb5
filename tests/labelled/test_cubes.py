"""Cubes with constant and empty pixels, and the maps that their fits give."""

import numpy as np
import pytest
import xarray as xr

import xspectral

DAYS = 8.0 * np.arange(140)


@pytest.fixture(scope="module")
def cube():
    rng = np.random.default_rng(0)
    size = np.array([[1.0, 2, 3], [4, 5, 6]])[..., None]
    values = (
        20 + size * (np.cos(2 * np.pi * DAYS / 365) + DAYS / 1000) + rng.normal(0, 0.2, (2, 3, 140))
    )
    values[0, 0], values[1, 1], values[1, 2, 5:] = 7.3, np.nan, np.nan
    values[..., 60:70] = np.nan
    return xr.DataArray(values, {"day": DAYS}, ("y", "x", "day"), "cover")


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"pool": "x"}, {"transform": "log"}])
@pytest.mark.parametrize("lazy", [False, True])
def test_only_empty_and_short_pixels_give_nan(cube, options, lazy):
    data = cube.chunk(y=1) if lazy else cube
    with pytest.warns(xspectral.SpectralWarning) as caught:
        fit = data.spectral.fit_yz(**options)
    (counted,) = (str(each.message) for each in caught if "gave NaN" in str(each.message))
    assert counted.startswith("2 of 6 series")
    filled = fit.krige(DAYS, quantile=0.9).compute()
    assert filled["prediction"].isnull().any("day").values.tolist() == [[0, 0, 0], [0, 1, 1]]
    flat = filled.isel(y=0, x=0)
    assert (flat["prediction"] == 7.3).all()
    assert (flat["interval"] == 7.3).all()
    assert not flat["variance"].any()
    assert (fit.simulate(DAYS[:3], size=2)[:, 0, 0] == 7.3).all()
    assert np.isnan(fit.krige([520.0], max_gap=20)["prediction"][0, 0]).all()


@pytest.mark.filterwarnings("ignore:2 of 6 series gave NaN")
def test_a_fit_gives_maps_with_no_loop(cube):
    fitted = cube.spectral.fit_yz(trend="linear", periods=365)
    fit = xspectral.SpectralFit.from_dataset(fitted.to_dataset())
    size = np.array([[0, 2, 3], [4, np.nan, np.nan]])
    np.testing.assert_allclose(fit.params["trend_amplitude_1"], size, atol=0.1)
    np.testing.assert_allclose(1000 * fit.params["trend_linear"], size, atol=0.3)
    assert fit.params["mean"][0, 0] == pytest.approx(7.3)
    assert fit.band_variance(0, 0.01)[0, 0] == fit.psd(0.01)[0, 0] == 0
    assert fit.slope(0.005, 0.05)["slope"].dims == ("y", "x")
    assert "4 series" in repr(fit)
    found = cube.spectral.fit_yz().peaks(1 / 400, 1 / 330)["amplitude"].isel(peak=0)
    np.testing.assert_allclose(found, np.where(size, size, np.nan), atol=0.2)
    assert not fitted.filter(low=0.01)["prediction"][0, 0].any()
    assert fitted.decompose()["prediction"][:, 0, 0, 0].values.tolist() == [7.3, 0, 0, 0]
    assert fitted.plot().axes


def test_a_cube_that_is_all_constant_is_filled():
    desert = xr.DataArray(np.zeros((2, 140)), {"day": DAYS}, ("x", "day"))
    fit = desert.spectral.fit_yz(limits=(0, 100))
    assert not fit.krige([4.0])["prediction"].any()
    assert "2 series" in repr(fit)


@pytest.mark.parametrize("count", [200, 2500])
@pytest.mark.parametrize("options", [{}, {"pool": "line"}, {"refine": False}])
@pytest.mark.filterwarnings("ignore::xspectral.SpectralWarning")
def test_a_series_may_lack_labels_and_then_cannot_predict_them(count, options):
    rng, x = np.random.default_rng(1), np.arange(float(count))
    labels = np.array([np.where(x % 50 < 25, *pair) for pair in ("ab", "bc", "cc")])
    offsets = 3.0 * (labels == "b") + 7.0 * (labels == "c")
    variables = {"z": offsets + rng.normal(0, 0.3, offsets.shape), "sensor": labels}
    lines = xr.Dataset({name: (("line", "x"), own) for name, own in variables.items()}, {"x": x})
    fit = lines.spectral.fit_yz("z", covariates="sensor", **options)
    found = fit.krige(np.full(3, 2.0 * count), covariates={"sensor": list("abc")})
    expected = [[0, 3, np.nan], [np.nan, 3, 7], [np.nan, np.nan, 7]]
    np.testing.assert_allclose(found["prediction"], expected, atol=0.2)
    assert float(found["variance"].max()) < 1
    np.testing.assert_allclose(fit.params["trend_sensor_b"], [3, np.nan, np.nan], atol=0.2)


@pytest.mark.parametrize("long_table", [False, True])
def test_lazy_results_fit_in_a_zarr_store_however_the_series_are_batched(long_table, tmp_path):
    rng = np.random.default_rng(7)
    walks = xr.DataArray(rng.normal(size=(3, 11, 30)).cumsum(-1), {"t": range(30)}, ("y", "x", "t"))
    data, options, at = walks.chunk(y=2), {}, walks["t"]
    if long_table:
        line = np.repeat(np.arange(11), [9, 10, 11, 14, 20, 26, 30, 40, 50, 55, 65])
        coords = {"t": ("row", np.arange(330.0)), "line": ("row", line)}
        data = xr.DataArray(walks.values[0].ravel(), coords, "row").chunk(row=100)
        options, at = {"coord": "t", "by": "line"}, data["t"].compute()
    fit = data.spectral.fit_yz(**options)
    for k, result in enumerate([fit.krige(at), fit.simulate(at, seed=0), fit.cross_validate()]):
        result.to_zarr(tmp_path / f"{k}.zarr", consolidated=False)
    kriged = xr.open_zarr(tmp_path / "0.zarr", consolidated=False)
    expected = data.compute().spectral.fit_yz(**options).krige(at)
    np.testing.assert_allclose(kriged["prediction"], expected["prediction"], atol=1e-6)
