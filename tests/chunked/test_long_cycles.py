"""Cycles in records beyond the sample, which is made small here."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import xspectral
from xspectral._chunked import record
from xspectral._statistics import sample

COUNT = 50_000
STRONG, WEAK, SLOW = 0.9, 0.4, 0.003


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sample, "BUDGETS", (2**13, 2**12))
    monkeypatch.setattr(record, "PIECE_POINTS", 10_000)


def transect(memory, gaps):
    """Return an autoregression with three sinusoids, and their amplitudes."""
    rng = np.random.default_rng(0)
    x = np.flatnonzero((np.arange(2 * COUNT) % 9000 < 6000) | (not gaps))[:COUNT]
    y = signal.lfilter([1], [1, -memory], rng.normal(size=2 * COUNT))[x]
    omega, heights = np.array([SLOW, WEAK, STRONG]), np.array([100, 60, 1e5])
    amplitude = np.sqrt(4 * heights / COUNT) / np.abs(1 - memory * np.exp(1j * omega))
    y += np.sin(np.outer(x, omega)) @ amplitude
    return xr.DataArray(y, {"x": ("point", x.astype(float))}, "point"), amplitude


@pytest.mark.parametrize(("memory", "gaps"), [(0.5, False), (0.9999, True)])
def test_every_point_counts_in_the_search_for_peaks(memory, gaps):
    values, amplitude = transect(memory, gaps)
    peaks = xspectral.fit_yz(values.chunk(7000)).peaks()
    peaks = peaks.isel(peak=peaks["p_value"].values < 0.01).sortby("frequency")
    np.testing.assert_allclose(2 * np.pi * peaks["frequency"], [SLOW, WEAK, STRONG], atol=3e-5)
    np.testing.assert_allclose(peaks["amplitude"], amplitude, rtol=0.3)
    assert peaks["amplitude_error"][1] == pytest.approx(amplitude[1] / np.sqrt(120), rel=0.2)


def test_the_fit_keeps_a_strong_sinusoid_in_phase_from_end_to_end():
    values, amplitude = transect(0.5, gaps=True)
    beyond = values["x"].values[-1] + np.arange(100, 150)
    error = xspectral.fit_yz(values).krige(beyond)["prediction"] - amplitude[2] * np.sin(
        STRONG * beyond
    )
    assert error.std() < 0.05 * amplitude[2]


def test_no_result_depends_on_the_chunks_and_the_power_is_the_spectrum():
    values = transect(0.5, gaps=False)[0][:25_000]
    fit, frequency = xspectral.fit_yz(values), np.linspace(0.2, 0.45, 40)
    whole = fit.periodogram(), fit.spectrogram(2000, frequency)
    chunked = values.chunk(3100)
    xr.testing.assert_allclose(fit.periodogram(data=chunked), whole[0])
    xr.testing.assert_allclose(fit.spectrogram(2000, frequency, data=chunked), whole[1])
    for power in whole[0]["power"].sel(frequency=slice(0.2, 0.45)), whole[1]:
        truth = 2 / np.abs(1 - 0.5 * np.exp(2j * np.pi * power["frequency"])) ** 2
        assert (power / truth).mean() == pytest.approx(1, abs=0.06)
