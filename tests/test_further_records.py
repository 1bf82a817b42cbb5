"""Further real records, outside the clone, from the files as their owners saved them."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspectral

pytestmark = pytest.mark.filterwarnings("ignore::xspectral.SpectralWarning")


def columns(path, names, **options):
    """Read the numbered columns of a text table, and name them."""
    frame = pd.read_csv(path, header=None, usecols=list(names), **{"sep": r"\s+"} | options)
    return frame.rename(columns=names)


def ship(folder):
    return columns(folder / "ship_03.txt", {0: "lon", 1: "lat", 2: "gravity"}).to_xarray()


def rio(folder):
    return pd.read_csv(folder / "rio-magnetic.csv.xz").to_xarray()


def argo(folder):
    return xr.load_dataset(folder / "5906072_prof.nc")


def flasks(folder):
    clock = dict(enumerate(["year", "month", "day", "hour", "minute", "second"], start=1))
    path = folder / "co2_mlo_surface-flask_1_ccgg_event.txt"
    frame = columns(path, clock | {11: "co2"}, comment="#", na_values=[-999.99])
    time = pd.to_datetime(frame[list(clock.values())])
    return xr.DataArray(frame["co2"].values, {"time": time.values}, name="co2")


def tides(folder):
    frame = pd.DataFrame(json.loads((folder / "s08010.json").read_text()), columns=["s", "d"])
    northward = frame["s"] * np.cos(np.radians(frame["d"]))
    return xr.DataArray(northward.values, {"time": frame.index.astype(int).values.astype("M8[ms]")})


def series(frame):
    return frame.set_index(frame.columns[0]).iloc[:, 0].rename_axis("x").to_xarray()


def tracked(ds, name):
    return xr.DataArray(ds[name].values, {"distance": ds.spectral.along_track().distance.values})


def well_log(folder):
    gamma = series(columns(folder / "6038187_v1.2.las", {0: "depth", 4: "gamma"}, skiprows=60))
    return gamma.where(gamma >= 0)


def first_profile(folder):
    ds = argo(folder).isel(N_PROF=0)
    return xr.DataArray(ds["TEMP"].values, {"pressure": ds["PRES"].values})


RECORDS = {
    "deuterium": lambda f: series(pd.read_csv(f / "edc3deuttemp2007.csv")),
    "benthic stack": lambda f: series(pd.read_csv(f / "LR04.csv", skiprows=4)),
    "ship gravity": lambda f: tracked(ship(f), "gravity"),
    "ship magnetics": lambda f: tracked(xr.load_dataset(f / "01010006.nc"), "mag"),
    "aeromagnetics": lambda f: tracked(
        rio(f).query(index="line_number == 3341"), "total_field_anomaly_nt"
    ),
    "photons": lambda f: series(pd.read_csv(f / "icesat2_atl03_gt1l.txt", skiprows=1, header=None)),
    "well log": well_log,
    "profile": first_profile,
    "flasks": flasks,
    "groundwater": lambda f: series(pd.read_csv(f / "B49F0026_1.csv", parse_dates=["Date"])),
    "tides": tides,
}


@cache
def fitted(folder, name, refine):
    return xspectral.fit_yz(RECORDS[name](folder), refine=refine)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("name", RECORDS)
def test_every_record_fits_and_kriges_to_finite_values(shared_data, name, refine):
    da = RECORDS[name](shared_data)
    fit, places = fitted(shared_data, name, refine), np.sort(da[da.dims[0]].dropna(da.dims[0]))
    field = fit.krige((places[:-1] + np.diff(places) / 2)[:: len(places) // 200 + 1])
    assert np.isfinite(field.to_dataarray()).all()
    assert (field.variance >= 0).all()
    assert np.isfinite(fit.psd()).all()
    assert not refine or fit.params.converged


@pytest.mark.parametrize(
    ("name", "period", "tolerance"),
    [("tides", 12.42 / 24, 0.01), ("flasks", 365.25, 0.03), ("benthic stack", 41, 0.05)],
)
def test_known_cycles_are_clear_maxima_with_no_hint(shared_data, name, period, tolerance):
    psd = fitted(shared_data, name, True).psd()
    distance = abs(psd.period / period - 1)
    top = psd.where(distance < 0.2).argmax("frequency")
    assert distance[top] < tolerance
    assert psd[top] > 2 * psd.where((distance > 0.1) & (distance < 0.3)).median()


def test_the_tide_has_its_principal_lunar_peak(shared_data):
    peaks = fitted(shared_data, "tides", True).peaks()
    assert ((abs(24 * peaks.period / 12.42 - 1) < 0.002) & (peaks.p_value < 0.001)).any()


def test_ship_gravity_from_longitude_and_latitude(shared_data):
    track = ship(shared_data).spectral.along_track()
    fit = track.spectral.fit_yz("gravity", coord="distance")
    field = fit.krige(np.arange(0, track.distance.max(), 1.0))

    assert field.distance.attrs["units"] == "km"
    linear = np.interp(field.distance, track.distance, track.gravity)
    assert abs(field.prediction - linear).median() < 0.02 * track.gravity.std()


def test_argo_profiles_on_common_pressures(shared_data):
    ds = argo(shared_data)
    field = ds.spectral.fit_yz("TEMP", coord="PRES").krige(np.arange(20, 900, 20))

    assert field.prediction.sizes == {"N_PROF": 121, "PRES": 44}
    assert field.prediction.attrs["units"] == "degree_Celsius"
    assert np.isfinite(field.prediction).all()
    first = first_profile(shared_data).dropna("pressure")
    np.testing.assert_allclose(field.prediction[0], first.interp(pressure=field.PRES), atol=0.2)


def test_flight_lines_alone_and_pooled(shared_data):
    survey = rio(shared_data).spectral.along_track()
    options = {"coord": "distance", "by": "line_number"}
    alone = survey.spectral.fit_yz("total_field_anomaly_nt", **options)
    pooled = survey.spectral.fit_yz("total_field_anomaly_nt", **options, pool="line_number")

    assert alone.params.sizes == pooled.params.sizes == {"line_number": 137}
    assert alone.params.decay_rate.count() > 120
    low, high = alone.psd(0.3).quantile([0.1, 0.95])
    assert low < pooled.psd(0.3) < high


def test_flasks_with_a_trend_and_a_cycle_and_without_outliers(shared_data):
    co2, terms = flasks(shared_data), {"trend": "quadratic", "periods": [365.25, 365.25 / 2]}
    first = co2.spectral.fit_yz(**terms)
    outlier = first.cross_validate().outlier
    fit = co2.where(~outlier).spectral.fit_yz(**terms)

    assert 0 < outlier.mean() < 0.1
    # The first fit had set them aside already. So heavy a tail leaves the nugget rough.
    assert 0.5 < fit.params.nugget / first.params.nugget < 2
    assert first.params.nugget < co2.spectral.fit_yz(**terms, adaptive=False).params.nugget / 2
    assert 1.2 < 365.25 * fit.params.trend_linear < 2.2
    assert 2.5 < fit.params.trend_amplitude_1 < 3.3
