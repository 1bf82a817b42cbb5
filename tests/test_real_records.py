"""Whole jobs on the real records that pip installs, against what is known of each."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspectral
from benchmarks.records import RECORDS, airports, earth_rotation

pytestmark = pytest.mark.filterwarnings("ignore::xspectral.SpectralWarning")


@cache
def record(name):
    whole = RECORDS[name]()
    return whole.dropna(whole.dims[0]).sortby(whole.dims[0])[:1500]


@cache
def fitted(name):
    return xspectral.fit_yz(record(name))


@pytest.mark.parametrize("name", RECORDS)
def test_withheld_points_are_covered_and_predicted_as_well_as_by_a_line(name):
    (dim,) = record(name).dims
    chosen = np.isin(np.arange(record(name).size), range(5, record(name).size - 5, 7))
    kept, at, withheld = record(name)[~chosen], record(name)[dim][chosen], record(name)[chosen].data
    fit = xspectral.fit_yz(kept)
    kriged = fit.krige(at, include_nugget=True, quantile=[0.05, 0.95])
    low, high = kriged["interval"].values

    assert fit.params["converged"]
    assert 0.8 < np.mean((low <= withheld) & (withheld <= high)) < 0.99
    linear = kept.drop_duplicates(dim).interp({dim: at.values})
    assert abs(kriged["prediction"] - withheld).mean() < 1.1 * abs(linear - withheld).mean()


@pytest.mark.parametrize(
    ("name", "periods"),
    [("Air pressure", [1 / 2, 1 / 3]), ("Length of day", [27.555, 13.661, 9.133])],
)
def test_tides_are_found_with_no_hint(name, periods):
    peaks = fitted(name).peaks()
    found = peaks["period"][peaks["p_value"] < 0.001]
    for period in periods:
        assert abs(found / period - 1).min() < 0.003


def test_the_sunspots_spectrum_peaks_near_eleven_years():
    assert 9.5 < 1 / fitted("Sunspots").psd(1 / np.linspace(3, 30, 500)).idxmax() < 12


def test_leap_seconds_are_jumps_of_one_second_in_memory_in_chunks_and_from_a_file(tmp_path):
    clock = earth_rotation(1990, 1994)["clock"]
    fit = xspectral.fit_yz(clock, trend="linear")
    leaps = pd.to_datetime(["1991-01-01", "1992-07-01", "1993-07-01", "1994-07-01"])
    jumps = fit.jumps()
    jumps = jumps.isel(jump=abs(jumps["size"]) > 1e-4)  # The series has a step of 70 µs too.
    np.testing.assert_array_equal(jumps["location"], leaps - pd.Timedelta("12h"))
    np.testing.assert_allclose(jumps["size"], 1, atol=1e-4)

    xspectral.fit_yz(clock.chunk(400), trend="linear").to_dataset().to_netcdf(tmp_path / "fit.nc")
    restored = xspectral.SpectralFit.from_dataset(xr.load_dataset(tmp_path / "fit.nc"))
    at = leaps + pd.Timedelta("12h")
    xr.testing.assert_allclose(restored.krige(at, data=clock), fit.krige(at))


def test_a_wind_of_a_thousand_miles_an_hour_is_found_in_a_long_table_and_ignored():
    weather = airports().query("'2013-01-20' < time < '2013-03-01'").to_xarray()
    fit = weather.spectral.fit_yz("wind_speed", coord="time", by="origin")
    wrong = weather.isel(index=weather["wind_speed"].argmax("index"))

    assert wrong["wind_speed"] > 1000
    assert fit.cross_validate()["outlier"].sel(index=wrong["index"])
    assert fit.krige(wrong["time"].values)["prediction"].max() < 30
    assert fit.params["variance"].max() < 2 * fit.params["variance"].min()


def test_nearby_barometers_agree_at_the_periods_of_weather():
    table = airports().query("time < '2013-02-01'").set_index(["origin", "time"])
    pressure = table["pressure"].to_xarray()
    pair = xspectral.fit_cross(pressure.sel(origin="JFK")[::2], pressure.sel(origin="LGA")[1::3])

    assert pair.params["p_value"] < 1e-6
    assert abs(pair.params["delay"]) < 1 / 24
    assert pair.coherence(0.2) > 0.98
    assert abs(pair.gain(0.2) - 1) < 0.1
