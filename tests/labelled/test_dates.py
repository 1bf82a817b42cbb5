"""Dates and durations are coordinates, whatever their resolution, zone or calendar."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

from tests.labelled.records import answers, assert_same, fit, record

RECORD = record()
SECONDS = np.round(RECORD.x.values * 86400).astype(np.int64)
AT = np.array([3, 20, 41]) * 86400
EXPECTED_ON = RECORD.assign_coords(x=SECONDS / 86400)


def stamps(start, resolution):
    return lambda seconds: (np.datetime64(start, "s") + seconds).astype(f"M8[{resolution}]")


def no_leap(seconds):
    return cftime.num2date(seconds, "seconds since 2000-02-01", "noleap")


def zoned(seconds):
    return pd.DatetimeIndex(stamps("2021-03-01", "s")(seconds), tz="UTC").tz_convert("Europe/Oslo")


AXES = {
    "seconds": stamps("2020-01-01", "s"),
    "nanoseconds": stamps("2020-01-01", "ns"),
    "before 1970": stamps("1890-01-01", "ns"),
    "beyond nanoseconds": stamps("1200-01-01", "s"),
    "zoned": zoned,
    "no leap": no_leap,
    "durations": lambda seconds: seconds.astype("m8[s]"),
}


@pytest.mark.parametrize("kind", AXES)
@pytest.mark.parametrize("lazy", [False, True])
def test_every_kind_of_time_gives_the_answer_in_days(kind, lazy):
    da = RECORD.assign_coords(x=AXES[kind](SECONDS))
    if lazy and kind != "zoned":
        da = xr.DataArray(da.values, {"x": ("row", da.x.values)}, "row").chunk(60)
    fitted = fit(da.chunk(60) if lazy else da)
    assert_same(answers(fitted, AXES[kind](AT)), answers(fit(EXPECTED_ON), AT / 86400))
    assert fitted.variogram().lag.attrs["units"] == "day"


@pytest.mark.parametrize("lazy", [False, True])
def test_steps_of_a_tenth_of_a_second_keep_their_precision(lazy):
    ticks = np.sort(np.random.default_rng(0).choice(400, RECORD.size, replace=False))
    times = np.datetime64("2024-06-01T12:00:00.3", "ns") + ticks * np.timedelta64(100, "ms")
    da = xr.DataArray(RECORD.values, {"time": ("row", times)}, "row")
    fitted, plain = fit(da.chunk(60) if lazy else da), fit(RECORD.assign_coords(x=ticks / 864000))
    lags = np.array([1, 5]) / 864000
    assert_same(answers(fitted, times[5:8], lags), answers(plain, ticks[5:8] / 864000, lags), 1e-8)


@pytest.mark.parametrize("lazy", [False, True])
def test_not_a_time_is_missing(lazy):
    times = AXES["seconds"](SECONDS)
    holed = np.append(np.full(70, np.datetime64("NaT", "s")), times)
    da = xr.DataArray(np.append(np.ones(70), RECORD), {"x": ("row", holed)}, "row")
    fitted = fit(da.chunk(60) if lazy else da)
    assert_same(answers(fitted, times[:3]), answers(fit(RECORD.assign_coords(x=times)), times[:3]))
    assert fitted.krige(holed[69:71]).prediction.isnull().values.tolist() == [True, False]


def test_a_fit_of_lazy_dates_outlives_its_cluster():
    distributed = pytest.importorskip("distributed")
    times = AXES["nanoseconds"](SECONDS)
    da = xr.DataArray(RECORD.values, {"time": ("row", times)}, "row")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None):
        fitted = fit(da.chunk(60))
    assert_same(answers(fitted, times[:3]), answers(fit(da), times[:3]))


@pytest.fixture(scope="module")
def dated():
    return fit(RECORD.assign_coords(x=AXES["seconds"](SECONDS)))


@pytest.mark.parametrize(
    "at",
    [
        "2020-01-04T12:00",
        datetime.datetime(2020, 1, 4, 12),
        pd.Timestamp("2020-01-04 13:00", tz="Europe/Oslo"),
        ["2020-01-04 12:00"],
        pd.DatetimeIndex(["2020-01-04 12:00"]),
    ],
)
def test_targets_are_dates_in_any_form(dated, at):
    expected = dated.krige(np.datetime64("2020-01-04T12"))
    assert dated.krige(at).prediction.item() == expected.prediction.item()


@pytest.mark.parametrize(
    "lag", [np.timedelta64(12, "h"), datetime.timedelta(hours=12), "12h", pint.Quantity(12, "hour")]
)
def test_lags_are_durations_in_any_form(dated, lag):
    xr.testing.assert_allclose(dated.covariance(lag), dated.covariance(0.5))


def test_text_targets_follow_the_calendar():
    fitted = fit(RECORD.assign_coords(x=no_leap(SECONDS)))
    xr.testing.assert_equal(fitted.krige(["2000-03-01"]), fitted.krige(no_leap([28 * 86400])))
    with pytest.raises(ValueError, match="calendar"):
        fitted.krige(cftime.Datetime360Day(2000, 3, 1))


def test_a_table_is_placed_by_its_only_column_of_dates(dated):
    table = pd.DataFrame({"value": RECORD.values, "time": zoned(SECONDS)}).to_xarray()
    field = fit(table).krige(pd.Series(zoned(AT)))
    assert list(map(str, field.indexes["time"])) == list(map(str, zoned(AT)))
    assert_same(field.prediction, dated.krige(AXES["seconds"](AT)).prediction)


def test_a_number_is_not_a_date(dated):
    with pytest.raises(ValueError, match="`at` must hold dates"):
        dated.krige([3.0])


def test_the_time_unit_rescales_the_results(dated):
    hourly = fit(RECORD.assign_coords(x=AXES["seconds"](SECONDS)), time_unit="h")
    assert_same(hourly.psd([0.01]), 24 * dated.psd([0.24]))
    assert hourly.psd().period.attrs["units"] == "hour"


def test_the_origin_of_a_trend_is_a_date():
    times = AXES["seconds"](SECONDS)
    origin = fit(RECORD.assign_coords(x=times), trend="linear").params.trend_origin
    assert abs(origin.values - (times[0] + (times[-1] - times[0]) / 2)) < np.timedelta64(1, "s")


def test_months_and_years_may_be_spelled_out(dated):
    assert_same(dated.covariance(["0.5 years", "1 month", "12h"]).lag, [182.625, 30.4375, 0.5])


def daily(calendar):
    days = xr.date_range("2000-01-01", periods=100, calendar=calendar, use_cftime=None)
    return fit(xr.DataArray(record(100).values, {"time": days}), refine=False)


@pytest.mark.filterwarnings("error::xspectral.SpectralWarning")
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_day_and_month_are_read_in_one_order(calendar):
    fitted = daily(calendar)
    expected = fitted.krige(["2000-02-01", "2000-02-13 06:00"])
    for texts in (["01/02/2000", "13/02/2000 06:00"], ["1.2.00", "13.2.00 6:00"]):
        xr.testing.assert_equal(fitted.krige(texts), expected)
    xr.testing.assert_equal(fitted.krige(["02-01-2000", "02-13-2000 06:00"]), expected)
    with pytest.raises(ValueError, match="day and month"):
        fitted.krige(["13/02/2000", "02/13/2000"])
    with pytest.raises(ValueError, match="day and month"):
        fitted.krige(xr.DataArray(["01/02/2000", "13/02/2000"]).chunk(1)).compute()
    with pytest.warns(UserWarning, match="month first"):
        xr.testing.assert_allclose(fitted.krige(["02/01/2000"]), expected.isel(time=[0]))


def test_text_is_read_in_the_calendar_of_the_record():
    fitted = daily("360_day")
    expected = fitted.krige([cftime.Datetime360Day(2000, 2, 30, 6)])
    for text in ("2000-02-30 06:00", "2000-2-30T08:00+02:00", "20000230T06", "30/02/2000 6:00"):
        xr.testing.assert_equal(fitted.krige([text]), expected)
    with pytest.raises(ValueError, match="`at`"):
        fitted.krige("2000-01-31")
