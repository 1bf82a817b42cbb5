"""Uneven records, through the public interface, against the truth that made them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xspectral
from xspectral._chunked import record as pieces
from xspectral._fit.scales import localise
from xspectral._statistics import sample

COUNT = 1200
X = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, COUNT))
INDEX = np.arange(COUNT)


def red(seed=0, count=COUNT):
    """Return a signal whose steps have unit variance, and unit white noise."""
    steps, noise = np.random.default_rng(seed).normal(size=(2, count))
    return lfilter([1], [1, -0.97], steps), noise


def series(y, x=X):
    return xr.DataArray(y, {"x": x}, "x", "value")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def troubled():
    """A loud stretch, a jump and two spikes."""
    signal, noise = red()
    y = (signal + 0.5 * noise) * np.interp(INDEX, [280, 300, 500, 520], [1, 4, 4, 1])
    y += 40 * (INDEX >= 800) + 50 * np.isin(INDEX, [100, 1000])
    return series(y), series(y).spectral.fit_yz()


def test_everything_is_found_in_one_call(troubled):
    _, fit = troubled
    jumps, scales = fit.jumps(), fit.local_scales(X)["signal"].values
    assert_allclose(jumps["location"], X[799:801].mean())
    assert abs(jumps["size"].item() - 40) < 3 * jumps["size_error"].item() < 6
    assert jumps["p_value"].item() < 1e-9
    assert np.flatnonzero(fit.cross_validate()["outlier"]).tolist() == [100, 1000]
    assert np.median(scales[300:500]) / np.median(scales[600:]) == pytest.approx(4, rel=0.25)
    summary = " ".join(repr(fit).split())
    assert all(word in summary for word in ("Jumps: +", "rough and quiet", "2 spikes"))


@pytest.mark.parametrize("gap", [None, 8])
def test_residuals_are_standard_in_every_stretch(troubled, gap):
    checked = troubled[1].cross_validate(gap)
    residual = checked["residual"].where(~checked["outlier"], 0).values
    assert_allclose([rms(residual[300:500]), rms(residual[600:])], 1, atol=0.2)
    assert 0.93 < checked["coverage"] < 0.98


@pytest.mark.parametrize("noise", [False, True])
def test_realisations_have_the_quantiles_and_the_variance_of_kriging(troubled, noise):
    at = np.append(X[[100, 400, 900]] + 0.3, [0.7 * X[799] + 0.3 * X[800], X[-1] + 50])
    levels = [0.05, 0.25, 0.5, 0.9]
    kriged = troubled[1].krige(at, include_nugget=noise, quantile=levels)
    paths = troubled[1].simulate(at, size=3000, seed=0, include_nugget=noise)
    below = (paths < kriged["interval"]).mean("realization").transpose(..., "quantile")
    assert_allclose(below, np.tile(levels, (5, 1)), atol=0.03)
    assert_allclose(paths.var("realization"), kriged["variance"], rtol=0.15)


def test_block_means_agree_with_points(troubled):
    fit, at = troubled[1], X[[400, 799]] + 0.2
    assert_allclose(fit.krige(at, block=1e-5).to_dataarray(), fit.krige(at).to_array(), rtol=1e-3)
    across = xr.DataArray(at[:, None] + np.linspace(-5, 5, 401)[1::2], dims=["block", "along"])
    means, blocks = fit.simulate(across, size=600, seed=0).mean("along"), fit.krige(at, block=10)
    assert_allclose(blocks["prediction"], fit.krige(across)["prediction"].mean("along"), atol=0.02)
    assert_allclose(blocks["variance"], means.var("realization"), rtol=0.3)


def test_a_saved_fit_keeps_its_jumps_and_finds_those_of_other_data(troubled):
    record, fit = troubled
    restored = xspectral.SpectralFit.from_dataset(fit.to_dataset())
    xr.testing.assert_identical(restored.jumps(), fit.jumps())
    xr.testing.assert_allclose(restored.krige(X + 0.3, record), fit.krige(X + 0.3))
    other = record[::-1][:600].assign_coords(x=X[:600])
    assert_allclose(restored.jumps(data=other)["size"], -40, atol=4)
    kriged = restored.krige(X[[199, 399, 400]], other)["prediction"]
    assert_allclose(kriged, other[[198, 399, 400]], atol=4)
    assert np.isfinite(restored.krige(3.0, other[:2])["variance"])


def test_the_plots_show_the_scales_and_leave_jumps_out_of_the_variogram(troubled):
    fit, axes = troubled[1], Figure().subplots(3)
    fit.plot_local_scales(ax=axes[0])
    assert axes[0].get_legend_handles_labels()[1] == ["signal", "noise", "jumps"]
    assert fit.plot_kriging(ax=axes[2]).get_legend_handles_labels()[1][-2:] == ["spikes", "jumps"]
    lag, found = fit.plot_variogram(ax=axes[1]).collections[0].get_offsets()[:3].T
    assert_allclose(found, fit.variogram(np.array(lag)), rtol=0.25)


def test_adaptive_false_keeps_one_variance(troubled):
    with pytest.warns(xspectral.SpectralWarning, match="spikes"):
        plain = series(red()[0] + 90 * (INDEX == 7)).spectral.fit_yz(adaptive=False)
    assert (plain.local_scales().to_dataarray() == 1).all()
    assert "Nonstationarity" not in repr(plain)


def test_an_even_record_is_fitted_as_without_adapting():
    record = series(sum(red()))
    fits = [record.spectral.fit_yz(adaptive=adaptive) for adaptive in (True, False)]
    xr.testing.assert_identical(*(fit.krige(X + 0.3) for fit in fits))
    kriged = fits[0].krige(3.3, quantile=0.975)
    assert_allclose(kriged["interval"] - kriged["prediction"], 1.959964 * kriged["variance"] ** 0.5)


@pytest.mark.parametrize("kind", ["noisy stretch", "heavy tails"])
def test_uneven_noise_improves_the_prediction(kind):
    signal, noise = red(1)
    tails = 2 * np.random.default_rng(1).standard_t(2.5, COUNT)
    y = signal + (tails if kind == "heavy tails" else noise * np.where(INDEX % 400 < 100, 8, 0.5))
    fits = [series(y).spectral.fit_yz(adaptive=True), series(y).spectral.fit_yz(adaptive=False)]
    errors = [rms(fit.krige(X)["prediction"].values - signal) for fit in fits]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("kind", ["bursts", "dense"])
def test_spikes_neither_bend_the_spectrum_nor_pull_the_prediction(kind):
    rng, signal = np.random.default_rng(2), red(2)[0]
    struck = rng.random(COUNT) < 0.1 if kind == "dense" else INDEX % 150 > 145
    spikes = struck * rng.uniform(20, 90, COUNT) * (kind == "bursts" or rng.choice([-1, 1], COUNT))
    clean, fit = (series(signal + extra).spectral.fit_yz() for extra in (0, spikes))
    assert_allclose(fit.variogram([1, 10]), clean.variogram([1, 10]), rtol=0.15)
    assert np.abs(fit.krige(X)["prediction"] - signal).max() < 8
    checked = fit.cross_validate()
    assert (checked["outlier"] != struck).sum() <= 2
    if kind == "dense":  # So common a spike is to be expected of a new observation.
        assert 0.92 < checked["coverage"] < 0.98


def test_beds_that_rise_by_degrees_are_followed():
    y = red(3)[0] + np.convolve(INDEX % 97 == 50, [8, 35, 60, 35, 8], "same")
    fit = series(y).spectral.fit_yz()
    assert rms(fit.krige(X)["prediction"] - y) < 1
    assert not fit.cross_validate()["outlier"].any()


def test_jumps_leave_no_nugget_in_a_very_smooth_record():
    lags, x = np.arange(900) / 40, np.arange(1500.0)
    shocks = np.random.default_rng(0).normal(size=len(x) + len(lags) - 1)
    y = np.convolve(shocks, np.exp(-lags) * lags**2, "valid") + 2000 * (x // 300)
    fit = series(y, x).spectral.fit_yz()
    assert_allclose(fit.jumps()["size"], [2000] * 4, atol=1e-3)
    assert fit.params["nugget"] < 1e-7


def test_a_steep_front_is_no_jump():
    y = red(4)[0] + 30 * np.tanh((X - 600) / 2)
    assert series(y).spectral.fit_yz().jumps().sizes["jump"] == 0


def test_a_small_jump_under_noise_and_a_trend_is_measured_from_the_whole_record():
    design, errors = np.column_stack([INDEX >= 500, np.ones(COUNT), X]), []
    for seed in range(2, 9):
        fit = series(red(seed)[1] + design @ [4, 0, 0.05]).spectral.fit_yz(trend="linear")
        jumps = fit.jumps()
        assert (abs(jumps["size"] - 4) < 3 * jumps["size_error"]).all()
        errors += jumps["size_error"].values.tolist()
    assert len(errors) >= 6
    # Now and then the noise looks a little red, and the error is rightly larger.
    assert np.median(errors) < 1.5 * np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    assert fit.params["trend_linear"] == pytest.approx(0.05, abs=1e-3)


def test_pooled_series_on_dates_each_have_their_own_jumps():
    time = pd.date_range("2020-01-01", periods=400, freq="h")
    values = np.reshape(red(6)[0], (3, 400)) + 30 * (np.arange(400) >= [[100], [400], [300]])
    records = xr.DataArray(values, {"site": list("abc"), "time": time}, attrs={"units": "mm"})
    fit = records.spectral.fit_yz(coord="time", pool="site")
    jumps = fit.jumps().squeeze("jump")
    wanted = pd.DatetimeIndex([time[100], pd.NaT, time[300]]) - pd.Timedelta("30min")
    assert list(pd.DatetimeIndex(jumps["location"].values).round("s")) == list(wanted)
    assert jumps["size"].attrs["units"] == "mm"
    assert fit.local_scales()["signal"].dims == ("site", "time")


def test_known_errors_are_not_taken_for_nonstationarity():
    signal, noise = red(7)
    error = np.where(INDEX % 50 == 0, 40.0, 0.5)
    fit = series(signal + error * noise).spectral.fit_yz(error=series(error))
    assert "Variance: the same all along" in repr(fit)


def test_no_result_depends_on_the_chunks(monkeypatch):
    """The record is longer than its sample and than a piece, and jumps where a chunk ends."""
    count = 30_000
    index, (signal, noise) = np.arange(count), red(8, count)
    y = (
        signal
        + noise * (1 + 3 * (index > 20_000))
        + 60 * (index >= 14_000)
        + 90 * (index % 999 == 5)
    )
    record, at = series(y, 1.0 * index), np.array([5.5, 13_999.5, 14_020.2, 25_000.5])
    monkeypatch.setattr(sample, "BUDGETS", (2**13,) * 4)
    whole = record.spectral.fit_yz()
    wanted = whole.krige(at, quantile=0.9)
    monkeypatch.setattr(pieces, "PIECE_POINTS", 15_000)
    chunked = record.chunk(7000).spectral.fit_yz()
    assert chunked.jumps()["location"].values.tolist() == [13_999.5]
    assert chunked.params["spike_count"] == 31
    xr.testing.assert_allclose(chunked.krige(at, quantile=0.9).compute(), wanted, rtol=1e-6)


def test_a_giant_spike_among_repeats_is_found():
    signal, noise = red(9, 600)
    y = np.repeat(signal[:300], 2) + 0.1 * noise + 1e4 * (np.arange(600) == 301)
    fit = series(y, np.repeat(X[:300], 2)).spectral.fit_yz()
    assert fit.params["spike_count"] == 1
    assert fit.params["nugget"] == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_point_that_hugs_its_neighbour_across_a_jump_is_no_spike(side):
    x, edge = X[:600].copy(), 300 if side > 0 else 299
    x[edge] = x[edge - side] + side * 0.003
    y = np.cumsum(np.sqrt(np.diff(x, prepend=0)) * red(count=600)[1]) + 60 * (INDEX[:600] >= 300)
    fit = series(y, x).spectral.fit_yz()
    assert fit.params.spike_count == 0
    assert x[299] < fit.jumps()["location"].item() < x[300]


@pytest.mark.parametrize("copies", [1, 2])
def test_a_second_kriging_does_not_search_again(troubled, monkeypatch, copies):
    record = xr.concat([troubled[0]] * copies, "copy")
    fit, at = record.spectral.fit_yz(coord="x"), X[::7] + 0.3
    first = fit.krige(at)
    assert not fit.krige(at, data=2 * record).equals(first)
    monkeypatch.setattr(localise, "weigh_noise", None)
    xr.testing.assert_identical(fit.krige(at), first)
    xr.testing.assert_allclose(fit.krige(at[5:9]), first.isel(x=slice(5, 9)))


def test_the_law_of_a_long_record_knows_of_its_one_rough_stretch():
    count = 100_000
    loud = np.abs(np.arange(count) - 43_000) < 3500
    y = lfilter([1], [1, -0.9], red(count=count)[1] * np.where(loud, 3, 1))
    scales = series(y, np.arange(float(count))).spectral.fit_yz().local_scales
    quiet, rough = (scales(np.arange(2000.0) + start).signal.mean() for start in (9000, 42_000))
    assert rough / quiet == pytest.approx(3, rel=0.15)
