"""The labels, arguments and plots of peaks, periodograms and spectrograms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pint_xarray import unit_registry as ureg

import xspectral


@pytest.fixture(scope="module")
def gauges():
    """Two hourly records of different lengths with a daily cycle, and one that is empty."""
    level = np.random.default_rng(0).normal(size=(3, 480)) + np.sin(np.arange(480) * np.pi / 12)
    level[1, 300:] = level[2] = np.nan
    coords = {"gauge": list("abc"), "time": pd.date_range("2020", periods=480, freq="h")}
    return xr.DataArray(level, coords, name="level", attrs={"units": "m"})


@pytest.fixture(scope="module")
def fitted(gauges):
    with pytest.warns(xspectral.SpectralWarning):
        return gauges.spectral.fit_yz(coord="time")


def test_each_series_has_its_periodogram_on_one_grid(fitted):
    found = fitted.periodogram(ureg.Quantity(1 / 48, "1/hour"), 6)
    assert found["power"].dims == ("gauge", "frequency")
    assert found["power"].attrs["units"] == fitted.psd().attrs["units"]
    assert found["frequency"].values[[0, -1]] == pytest.approx([0.5, 6], abs=0.02)
    np.testing.assert_allclose(found["power"].idxmax("frequency"), [1, 1, np.nan], atol=0.02)


def test_the_spectrogram_lies_on_dates_and_is_missing_where_a_series_is(fitted):
    power = fitted.spectrogram("4 days")
    assert power.dims == ("gauge", "time", "frequency")
    assert power["time"][0] == np.datetime64("2020-01-03")
    assert power.isel(time=-1).notnull().all("frequency").values.tolist() == [True, False, False]
    assert power.sel(gauge="a").mean("time").idxmax() == pytest.approx(1, abs=0.1)


def test_a_saved_fit_gives_the_same_from_its_data(gauges):
    record = gauges.sel(gauge="a", drop=True)
    fit = record.spectral.fit_yz()
    restored = xspectral.SpectralFit.from_dataset(fit.to_dataset())
    for name in "peaks", "periodogram", "spectrogram":
        xr.testing.assert_allclose(getattr(restored, name)(data=record), getattr(fit, name)())
        with pytest.raises(ValueError, match="data="):
            getattr(restored, name)()


def test_a_closed_form_borrows_a_smooth_background(gauges):
    peaks = gauges.sel(gauge="a").spectral.fit_yz(refine=False).peaks()
    assert peaks["period"][0] == pytest.approx(1, rel=0.02)
    assert peaks["amplitude"].attrs["units"] == "m"


@pytest.mark.parametrize(
    ("method", "arguments", "cause"),
    [
        ("peaks", (2, 1), "low < high"),
        ("peaks", ("30 days",), "is a frequency"),
        ("peaks", (-1, 1), "`low`"),
        ("periodogram", (1, np.inf), "`high`"),
        ("peaks", (100,), "Give `high`"),
        ("periodogram", (0, 1e-3), "one cycle"),
        ("spectrogram", (100,), "`window`"),
        ("spectrogram", (2, [0, 1]), "`frequency`"),
        ("spectrogram", (1e-6,), "Lengthen `window`"),
    ],
)
def test_bad_arguments_are_named(fitted, method, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        getattr(fitted, method)(*arguments)


def test_the_plots_draw_what_the_methods_return(fitted):
    lines = {line.get_label(): line for line in fitted.plot_spectrum().lines}
    highest = fitted.periodogram()["power"].sel(gauge="a").max().item()
    assert lines["periodogram"].get_ydata().max() == pytest.approx(highest, rel=0.05)
    (mesh,) = fitted.plot_spectrogram(4, [1, 2, 3]).collections
    np.testing.assert_allclose(mesh.get_array().T, fitted.spectrogram(4, [1, 2, 3]).sel(gauge="a"))
    plt.close("all")
