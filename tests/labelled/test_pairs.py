"""Two labelled records: units, dates, series, errors, storage and display."""

import pickle
import tracemalloc
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspectral
from tests.simulated_pairs import delayed, fit

FREQUENCY, AT = np.array([0.02, 0.05, 0.1]), np.array([10.3, 41.0, 77.7])


def small(seed=0):
    return delayed((90, 50), 90, seed=seed)


@cache
def plain():
    return fit(*small())


def placed(record, x, unit=None):
    return record.assign_coords(x=("x", x, {"units": unit} if unit else {}))


def test_swapping_the_records_conjugates_the_cross_spectrum():
    pair, swapped = plain(), fit(*small()[::-1])
    np.testing.assert_allclose(swapped.csd(FREQUENCY).conj(), pair.csd(FREQUENCY), rtol=1e-9)
    np.testing.assert_allclose(swapped.cross_covariance(-AT), pair.cross_covariance(AT), atol=1e-9)
    np.testing.assert_allclose(swapped.coherence(FREQUENCY, 0.1), pair.coherence(FREQUENCY, 0.1))
    assert swapped.params.delay == -pair.params.delay


@pytest.mark.parametrize("curve", ["csd", "coherence", "gain", "phase"])
def test_a_curve_takes_memory_for_a_few_numbers_at_each_frequency(curve):
    read, frequency = getattr(plain(), curve), np.linspace(0.01, 1, 100_000)
    tracemalloc.start()
    found = read(frequency)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * frequency.nbytes
    np.testing.assert_allclose(found[::9999], read(frequency[::9999]))


def test_the_curves_agree_with_one_another():
    pair = plain()
    csd, first, second = pair.csd(FREQUENCY), pair.first.psd(FREQUENCY), pair.second.psd(FREQUENCY)
    np.testing.assert_allclose(pair.coherence(FREQUENCY), abs(csd) ** 2 / first / second)
    np.testing.assert_allclose(
        pair.gain(FREQUENCY) * np.exp(1j * pair.phase(FREQUENCY)), csd / first
    )
    frequency = np.linspace(0, 60, 120_001)
    integral = np.trapezoid((pair.csd(frequency) * np.exp(3j * np.pi * frequency)).real, frequency)
    assert pair.cross_covariance(1.5) == pytest.approx(integral, rel=1e-4)


def test_each_record_has_units_and_an_offset_of_its_own():
    first, second = small()
    first = placed(first, first.x.values, "km").assign_attrs(units="mm")
    second = placed(1e3 * second + 5e4, 1e3 * second.x.values, "m").assign_attrs(units="Pa")
    pair = fit(first, second)
    np.testing.assert_allclose(pair.gain(FREQUENCY), 1e3 * plain().gain(FREQUENCY), rtol=1e-5)
    found = pair.krige(xr.DataArray(1e3 * AT, dims="x", attrs={"units": "m"})).prediction
    np.testing.assert_allclose((found - 5e4) / 1e3, plain().krige(AT).prediction, atol=1e-5)
    units = [each.attrs["units"] for each in (pair.gain(), pair.csd(), pair.params.delay, found)]
    assert units == ["Pa/mm", "mm Pa km", "km", "Pa"]


def test_dates_count_from_one_origin_also_when_saved(tmp_path):
    def dated(days):
        return pd.Timestamp("2001-03-04") + pd.to_timedelta(days, "D")

    records = [placed(record, dated(record.x.values)) for record in small()]
    pair = fit(*records)
    np.testing.assert_allclose(pair.csd(FREQUENCY), plain().csd(FREQUENCY), rtol=1e-5)
    pair.to_dataset().to_zarr(tmp_path / "pair.zarr", consolidated=False)
    restored = xspectral.CrossFit.from_dataset(
        xr.open_zarr(tmp_path / "pair.zarr", consolidated=False)
    )
    xr.testing.assert_identical(restored.params, pair.params)
    xr.testing.assert_allclose(restored.phase(quantile=0.9), pair.phase(quantile=0.9))
    found = restored.krige(dated(AT), data=records).prediction
    np.testing.assert_allclose(found, plain().krige(AT).prediction, atol=1e-5)
    np.testing.assert_allclose(pair.krige(dated(AT).values).prediction, found)
    with pytest.raises(ValueError, match="data="):
        restored.krige(dated(AT))


def test_a_dataset_holds_both_records_with_missing_values():
    table = xr.merge(small(), join="outer", compat="no_conflicts")
    pair = table.spectral.fit_cross("rain", "level")
    np.testing.assert_allclose(pair.csd(FREQUENCY), plain().csd(FREQUENCY))
    again = pickle.loads(pickle.dumps(pair)).krige(AT, data=table.chunk(x=40), quantile=[0.1, 0.9])
    assert again.prediction.chunks
    xr.testing.assert_allclose(again.compute(), plain().krige(AT, quantile=[0.1, 0.9]))


def wells():
    rain, level = small()
    return rain, xr.concat(
        [level, -2 * level + 1, level * np.nan], pd.Index(list("abc"), name="well")
    )


def test_one_record_is_broadcast_against_many_and_an_empty_one_gives_nan():
    rain, levels = wells()
    with pytest.warns(xspectral.SpectralWarning, match="1 of 3 series gave NaN"):
        pair = xspectral.fit_cross(rain.chunk(x=30), levels.chunk(well=1))
    expected = np.outer([1, -2, np.nan], plain().csd(FREQUENCY))
    np.testing.assert_allclose(pair.csd(FREQUENCY), expected, rtol=1e-5)
    expected = np.outer([1, -2, np.nan], plain().krige(AT).prediction) + np.c_[[0, 1, 0]]
    np.testing.assert_allclose(pair.krige(AT).prediction, expected, atol=1e-5)
    one = xspectral.CrossFit.from_dataset(pair.to_dataset().sel(well="b"))
    np.testing.assert_allclose(one.csd(FREQUENCY), pair.csd(FREQUENCY).sel(well="b"))
    assert "2 of 2 pairs" in repr(pair)


def test_series_are_matched_by_label_and_a_pool_shares_one_relation():
    sites = pd.Index([3, 5, 8], name="site")
    first, second = (
        xr.concat(side, sites, join="outer") for side in zip(*map(small, range(3)), strict=True)
    )
    pooled = fit(first, second.isel(site=[2, 0, 1]), pool="site")
    assert pooled.params.delay == pytest.approx(2, abs=0.2)
    assert pooled.params.delay_error < plain().params.delay_error
    assert pooled.krige(AT).prediction.dims == ("site", "x")
    table = (
        xr.merge([first, second], join="outer", compat="no_conflicts")
        .to_dataframe()
        .reset_index()
        .to_xarray()
    )
    labelled = table.spectral.fit_cross("rain", "level", coord="x", by="site", pool="site")
    np.testing.assert_allclose(labelled.csd(FREQUENCY), pooled.csd(FREQUENCY), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda r: placed(r, r.x.values + 500), "'level' does not overlap"),
        (lambda r: placed(r, r.x.values + 85), "overlaps too little"),
        (lambda r: placed(r, pd.to_datetime(r.x.values, unit="D")), "holds numbers.*holds dates"),
        (lambda r: placed(r, r.x.values, "second"), "cannot be converted"),
        (lambda r: r * 0, "'level'.*constant"),
        (lambda r: r[:3], "'level'"),
        (lambda r: r.values, "DataArray"),
        (lambda r: "level", "ds.spectral.fit_cross"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    first, second = small()
    with pytest.raises((ValueError, TypeError), match=cause):
        xspectral.fit_cross(placed(first, first.x.values, "km"), change(second))


def test_other_series_or_a_wrong_file_are_refused():
    levels = wells()[1]
    with pytest.raises(ValueError, match="different series along 'well'"):
        xspectral.fit_cross(levels[:2], levels[1:])
    with pytest.raises(ValueError, match="one record"):
        xspectral.CrossFit.from_dataset(plain().first.to_dataset())
    saved = plain().to_dataset()
    with pytest.raises(ValueError, match="damaged"):
        xspectral.CrossFit.from_dataset(saved.assign(cross_delay=saved.cross_delay + 1))
    with pytest.raises(TypeError, match="both records"):
        plain().krige(AT, data=small()[1])


def test_the_summary_and_the_plot_show_the_relation():
    pair = plain()
    for text in (repr(pair), pair._repr_html_()):
        assert f"{float(pair.params.delay):.4g}" in text
    figure = pair.plot()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), pair.coherence())
    plt.close(figure)
