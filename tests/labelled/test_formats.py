"""Where CF, UDUNITS, NetCDF, Zarr, NumPy or dask mean something that is easy to misread."""

import cftime
import dask.array
import numpy as np
import pytest
import xarray as xr
from xarray.groupers import TimeResampler

import xspectral
from tests.values.simulated import sampled
from xspectral._labelled.units import Unit, convert

(X, Z), _ = sampled(0, 120)
RECORD = xr.DataArray(Z, {"x": X}, name="value")


def converted(given, wanted):
    return convert(np.ones(2), Unit.named(given), Unit.named(wanted), "It")[0]


@pytest.mark.parametrize(
    ("given", "wanted", "factor"),
    [
        ("nmiles/h", "knot", 1),
        ("mgal", "m s-2", 1e-5),
        ("ugal km-1", "mGal/km", 1e-3),
        ("gal", "mGal", 1e3),
        ("gal/min", "L/min", 3.785412),
        ("mb", "hPa", 1),
        ("gauss", "nT", 1e5),
        ("bbl", "m3", 0.158987),
        ("days since 1-2-1", "hours since 0001-02-03 12:00", -36),
        ("days since 2000-02-30", "days since 2000-2-1", 30),
        ("hours since 2000-01-02 00:00 +02:00", "hours since 2000-01-02", -1),
    ],
)
def test_units_are_read_as_udunits_means_them(given, wanted, factor):
    assert converted(given, wanted) == pytest.approx(factor, rel=1e-5)


def test_a_unit_with_two_meanings_or_an_epoch_in_another_month_is_not_guessed():
    with pytest.warns(xspectral.SpectralWarning, match="'mcd', which is taken to be the same"):
        assert converted("mcd", "m") == 1
    with pytest.raises(ValueError, match="calendar"):
        converted("days since 1-2-1", "days since 1-1-1")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_range_of_a_time_holds_after_decoding(calendar, lazy):
    attrs = {"units": "hours since 2000-01-01", "calendar": calendar, "valid_max": X[99]}
    decoded = xr.decode_cf(xr.Dataset({"value": ("obs", Z)}, {"time": ("obs", X, attrs)}))
    with pytest.warns(xspectral.SpectralWarning, match="valid_range.* at 20 of"):
        fit = (decoded.chunk(obs=50) if lazy else decoded).spectral.fit_yz()
    assert fit.params["count"] == np.isfinite(fit.cross_validate()["residual"]).sum() == 100


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize(("meant", "stored", "middle"), [("u2", "i2", 32768), ("i2", "u2", 0)])
def test_integers_have_the_sign_that_the_file_declares(meant, stored, middle, decoded):
    values = (middle + np.round(1000 * Z)).astype(meant)
    limits = np.array([middle - 9000, middle + 9000], meant).view(stored)
    attrs = {"_Unsigned": str(meant == "u2").lower(), "valid_range": limits}
    raw = xr.Dataset({"value": ("x", values.view(stored), attrs)}, {"x": X})
    found = (xr.decode_cf(raw) if decoded else raw).spectral.fit_yz().params
    xr.testing.assert_allclose(found, RECORD.copy(data=values).spectral.fit_yz().params)


def test_the_end_of_a_ragged_array_of_integers_is_unused_only_if_it_is_filled_so():
    values, x = np.round(100 * Z).astype("i4"), np.round(10 * X).astype("i4")
    counts = ("station", [50, 40], {"sample_dimension": "obs"})
    ragged = xr.Dataset({"value": ("obs", values), "size": counts}, {"x": ("obs", x)})
    with pytest.raises(ValueError, match="ragged"):
        ragged.spectral.fit_yz()
    values[90:] = x[90:] = -2147483647
    assert ragged.spectral.fit_yz().params["count"].values.tolist() == [50, 40]


@pytest.mark.parametrize("name", ["line/leg", ".leg", "leg ", "__leg"])
@pytest.mark.parametrize("store", ["netcdf", "zarr"])
def test_any_name_and_unit_of_labels_survives_a_file(name, store, tmp_path):
    labels = ("x", np.where(X < 60, 3.0, 14.0), {"units": "months since 1990-01-01"})
    record = RECORD.assign_coords({name: labels})
    path, options = tmp_path / "fit", {"consolidated": False} if store == "zarr" else {}
    for kind, fit in [
        (xspectral.SpectralFit, record.spectral.fit_yz(coord="x", by=name)),
        (xspectral.CrossFit, xspectral.fit_cross(record, record**2, coord="x", by=name)),
    ]:
        getattr(fit.to_dataset(), f"to_{store}")(path, mode="w", **options)
        engine = "zarr" if store == "zarr" else None
        restored = kind.from_dataset(xr.load_dataset(path, engine=engine, **options))
        xr.testing.assert_equal(restored.params, fit.params)
        assert restored.params[name].attrs["units"] == "months since 1990-01-01"


def test_a_resampler_keeps_an_origin_in_any_calendar():
    time = cftime.num2date(6 * X, "days since 2000-01-01", "360_day")
    record = xr.DataArray(Z, {"time": time})
    by = {"time": TimeResampler("300D", origin=cftime.Datetime360Day(1999, 8, 30))}
    fit = record.spectral.fit_yz(by=by)
    restored = xspectral.SpectralFit.from_dataset(fit.to_dataset())
    xr.testing.assert_allclose(restored.krige(time[:2], record), fit.krige(time[:2]))


def test_numpys_months_have_the_length_of_all_others():
    dates = np.datetime64("2000-01-01") + (1e6 * X).astype("m8[s]")
    fit = xr.DataArray(Z, {"time": dates}).spectral.fit_yz(periods=np.timedelta64(6, "M"))
    assert "period 182.625" in repr(fit)


def test_requests_are_refused_before_anything_of_their_size_is_made():
    fit, vast = RECORD.spectral.fit_yz(), np.broadcast_to(np.float32(0.1), 10**12)
    for ask in (fit.psd, fit.covariance, fit.krige, lambda own: fit.spectrogram(frequency=own)):
        with pytest.raises(ValueError, match="the limit is"):
            ask(vast)
    places = dask.array.arange(9.0, chunks=3)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        fit.krige(places[places > 2])
