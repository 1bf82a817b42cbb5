"""Spectra that are not Matérn's: broad peaks, long memory, and ensembles of age models."""

import numpy as np
import pytest
import xarray as xr

from tests.fit import processes


def test_a_broad_peak_keeps_its_height_and_lies_in_the_band():
    rng, omega = np.random.default_rng(0), np.geomspace(0.1, 1, 30)
    truth = processes.spectrum(omega, 30) + processes.spectrum(omega, 18, 0.3, 0.33)
    heights, inside = [], []
    for _ in range(8):
        at = processes.ticks("random", 3000, rng)
        y = processes.oscillator(at, rng, 30) + processes.oscillator(at, rng, 18, 0.3, 0.33)
        fit = processes.record(at, y + 0.1 * rng.standard_normal(3000)).spectral.fit_yz()
        low, high = fit.spectrum(omega, quantile=[0.025, 0.975]).transpose("quantile", ...).values
        inside.append((low < truth) & (truth < high))
        heights.append(fit.spectrum(omega).values[15] / truth[15])
    assert np.mean(heights) == pytest.approx(1, abs=0.15)
    assert np.mean(inside) > 0.87


@pytest.mark.parametrize("exponent", [0.6, 1])
def test_the_error_of_a_slope_allows_for_long_memory(exponent):
    rng, scores = np.random.default_rng(0), []
    gain = np.append(0, np.fft.rfftfreq(2**13)[1:] ** (-exponent / 2))
    for _ in range(60):
        at = np.flatnonzero(rng.random(500) < 0.8)
        y = np.fft.irfft(gain * np.fft.rfft(rng.standard_normal(2**13)))[at]
        params = (
            processes.record(at, y + rng.standard_normal(len(at)))
            .spectral.fit_yz(trend="linear")
            .params
        )
        scores.append(params["trend_linear"] / params["trend_linear_error"])
    assert np.mean(np.abs(scores) < 1.96) >= 0.83
    assert np.median(np.abs(scores)) > 0.35  # It is 0.67 where the errors are exact.


def test_an_ensemble_is_one_record_and_its_disagreement_widens_the_band():
    rng, omega = np.random.default_rng(0), np.array([0.05, 0.3, 1.0])
    at = processes.ticks("regular", 600, rng)
    y = processes.oscillator(at, rng, 8) + 0.1 * rng.standard_normal(600)

    def width(stretch):
        ages = np.outer(np.exp(stretch * np.linspace(-1, 1, 9)), at / processes.TICKS)
        proxy = xr.DataArray(y, {}, "depth").to_dataset(name="y")
        proxy = proxy.assign_coords(
            age=(("member", "depth"), ages + rng.normal(0, 1e-3, ages.shape))
        )
        return band(proxy.spectral.fit_yz("y", coord="age", pool="member"))

    def band(fit):
        low, high = fit.spectrum(omega, quantile=[0.025, 0.975]).transpose("quantile", ...).values
        return np.log(high / low)

    alone = band(processes.record(at, y).spectral.fit_yz())
    np.testing.assert_allclose(width(0), alone, rtol=0.2)
    assert width(0.3)[-1] > 1.5 * alone[-1]


@pytest.mark.parametrize("signal", [0.0, 1.0])
def test_the_band_stays_under_what_signal_and_noise_have_together(signal):
    rng, omega = np.random.default_rng(0), np.array([0.5, 1.0, 2.0])
    at = processes.ticks("regular", 4000, rng)
    y = signal * processes.oscillator(at, rng, 1) + 0.5 * rng.standard_normal(len(at))
    fit = processes.record(at, y).spectral.fit_yz()
    aliases = omega + 2 * np.pi * np.arange(-50, 51)[:, None]
    total = signal * processes.spectrum(aliases, 1).sum(axis=0) + 0.25 / (2 * np.pi)
    high = fit.spectrum(omega, quantile=0.975).values.ravel()
    assert (signal * processes.spectrum(omega, 1) < high).all()
    # Not 1: on a grid, aliases of the tail can stand in for the noise as well.
    assert (high < 2 * total).all()
    assert fit.params["nugget_error"] < np.var(y)
