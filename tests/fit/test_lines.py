"""Sinusoids, lines, peaks, periodograms and spectrograms, on records whose cycles are known."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

import xspectral
from xspectral._fit import loop
from xspectral._fit.cycles.significance import threshold
from xspectral._fit.cycles.transform import Grid, at_frequencies, on_grid

TURN = 2 * np.pi


def red(count, seed=0, length=10.0):
    """Sample an Ornstein-Uhlenbeck process of unit variance, once a unit on average."""
    rng, memory = np.random.default_rng(seed), np.exp(-1 / (4 * length))
    ticks = np.cumsum(rng.geometric(1 / 4, count))
    shocks = rng.normal(size=ticks[-1] + 1)
    return ticks / 4, signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks)[ticks]


def fit(x, y, **options):
    dims = ("series", "point")[-np.ndim(y) :]
    return xspectral.fit_yz(xr.DataArray(y, {"x": (dims, x)}, dims), coord="x", **options)


def significant(result, *between):
    peaks = result.peaks(*between)
    return peaks.isel(peak=peaks["p_value"].values < 0.01).sortby("frequency")


@pytest.mark.parametrize("size", [1, 201, 4000])
def test_transforms_match_the_direct_sum(size):
    (x, y), grid = red(300), Grid(0.3, 0.01, size)
    expected = y @ np.exp(-1j * np.outer(x, grid.omega))
    np.testing.assert_allclose(on_grid(x, y, grid), expected, atol=1e-5)
    np.testing.assert_allclose(at_frequencies(x, y, grid.omega), expected, atol=1e-5)


def test_a_plain_sinusoid_costs_no_second_search(monkeypatch):
    (x, y), searches, climb = red(400), [], loop.climb
    monkeypatch.setattr(loop, "climb", lambda *given: searches.append(1) or climb(*given))
    peak = significant(fit(x, y + 2 * np.cos(0.4 * x)))
    assert TURN * peak["frequency"].item() == pytest.approx(0.4, rel=0.005)
    assert len(searches) == 1


@pytest.mark.parametrize("degrees", [1, 8])
def test_the_threshold_is_passed_as_often_as_it_says(degrees):
    noise = np.random.default_rng(0).normal(size=(1500, degrees, 128))
    power = np.mean(np.abs(np.fft.rfft(noise, 1024)[..., 16:496]) ** 2, axis=1) / 128
    bar = threshold(0.1, degrees, TURN * 480 / 1024 * np.arange(128).std())
    assert np.mean(power.max(axis=1) > bar) == pytest.approx(0.1, abs=0.03)


def test_amplitude_phase_and_frequency_are_as_good_as_their_errors_say():
    scores = []
    for seed in range(20):
        x, y = red(500, seed)
        truth = {"amplitude": 0.8, "phase": seed / 5 - 2, "frequency": 0.11}
        sinusoid = 0.8 * np.cos(TURN * 0.11 * (x - (x[0] + x[-1]) / 2) + truth["phase"])
        best = fit(x, y + sinusoid).peaks().isel(peak=0)
        scores.append([(best[k] - value) / best[f"{k}_error"] for k, value in truth.items()])
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.4)


def test_a_sinusoid_is_in_the_spectrum_and_covariance_and_is_predicted_beyond_the_record():
    x, y = red(1500)
    result, beyond = fit(x, y + 3 * np.sin(0.7 * x)), x[-1] + np.arange(100, 200.0)
    assert result.band_variance(0.69 / TURN, 0.71 / TURN) == pytest.approx(4.5, rel=0.05)
    assert result.covariance(10 * TURN / 0.7) == pytest.approx(4.5, rel=0.1)
    assert (result.krige(beyond)["prediction"] - 3 * np.sin(0.7 * beyond)).std() < 0.3


def test_close_sinusoids_are_told_apart():
    x, y = red(1500, seed=1)
    frequency, amplitude = 0.11 + np.array([0, 1.2, 2.6]) / np.ptp(x), np.array([1, 0.7, 0.9])
    peaks = significant(fit(x, y + np.sin(TURN * np.outer(x, frequency) + [0, 1, 4]) @ amplitude))
    np.testing.assert_allclose(peaks["frequency"], frequency, atol=0.2 / np.ptp(x))
    np.testing.assert_allclose(peaks["amplitude"], amplitude, atol=0.15)


def test_two_slow_cycles_that_the_bands_could_absorb_are_both_found():
    x, y = red(1000)
    frequency = np.array([16, 19.5]) / np.ptp(x)
    peaks = significant(fit(x, y + np.sin(TURN * np.outer(x, frequency)) @ [9, 7]))
    np.testing.assert_allclose(peaks["frequency"], frequency, rtol=0.01)
    np.testing.assert_allclose(peaks["amplitude"], [9, 7], atol=0.5)


def test_dozens_of_sinusoids_are_found_over_three_decades_of_variance():
    x, rng = np.arange(4000.0), np.random.default_rng(0)
    frequency = np.ravel(
        0.04 * np.arange(1, 7)[:, None] + np.cumsum(rng.uniform(2, 6, (6, 5)), 1) / 4e3
    )
    amplitude = rng.permutation(np.geomspace(0.15, 5, 30))
    sinusoids = np.cos(TURN * (np.outer(x, frequency) + rng.random(30))) @ amplitude
    peaks = significant(
        fit(x, sinusoids + 0.2 * signal.lfilter([1], [1, -0.8], rng.normal(size=4000)))
    )
    np.testing.assert_allclose(peaks["frequency"], frequency, atol=0.3 / 4000)
    np.testing.assert_allclose(peaks["amplitude"], amplitude, atol=0.06)


def test_a_wandering_cycle_is_one_peak_and_is_not_predicted_far_ahead():
    x, rng = np.arange(2000.0), np.random.default_rng(0)
    cycle = signal.lfilter([0.1], [1, -2 * 0.992 * np.cos(0.7), 0.992**2], rng.normal(size=2000))
    result = fit(x, cycle + 0.5 * signal.lfilter([1], [1, -0.8], rng.normal(size=2000)))
    peaks = significant(result)
    np.testing.assert_allclose(TURN * peaks["frequency"], [0.7], rtol=0.01)
    assert peaks["variance"].item() == pytest.approx(cycle.var(), rel=0.3)
    assert result.krige(np.arange(3000, 3020.0))["prediction"].std() < 0.1


def test_a_cycle_faster_than_the_sampling_is_found_in_a_given_range():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 500, 80))
    peaks = significant(fit(x, np.sin(TURN * 2.345 * x) + 0.3 * rng.normal(size=80)), 1, 4)
    np.testing.assert_allclose(peaks["frequency"], [2.345], atol=3e-4)
    assert peaks["amplitude"].item() == pytest.approx(1, abs=0.15)


def test_the_aliases_of_a_grid_are_named():
    x = np.arange(300.0)
    result = fit(x, np.sin(TURN * 1.2 * x) + 0.5 * np.random.default_rng(0).normal(size=300))
    with pytest.warns(xspectral.SpectralWarning, match=r"alias.* 1\.2\d* for [45]\.\d"):
        result.peaks(0.1, 0.9)
    with pytest.warns(xspectral.SpectralWarning, match="exact alias") as caught:
        peaks = significant(result, 1.05, 1.45)
    assert len(caught) == 1
    np.testing.assert_allclose(peaks["frequency"], [1.2], atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_slow_cycle_is_found_from_bursts(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(np.ravel(rng.uniform(0, 600, (50, 1)) + rng.uniform(0, 0.01, (50, 4))))
    peaks = significant(fit(x, np.sin(TURN * x / 29) + 0.3 * rng.normal(size=200)))
    np.testing.assert_allclose(peaks["period"], [29], rtol=0.01)


def test_a_pool_shows_a_cycle_that_each_series_holds_twice():
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 100, (20, 50)))
    y = np.sin(TURN * (x / 45 + rng.random((20, 1)))) + 0.3 * rng.normal(size=x.shape)
    peaks = significant(fit(x, y + 0.1 * rng.normal(size=x.shape).cumsum(1), pool="series"))
    np.testing.assert_allclose(peaks["period"], [45], rtol=0.03)
    assert peaks["variance"].item() == pytest.approx(0.5, rel=0.2)
    assert peaks["phase_error"].item() > 1


def test_an_ensemble_has_one_peak_that_is_no_more_significant_than_a_member():
    (x, y), rng = red(300, length=3), np.random.default_rng(0)
    y = y + 0.9 * np.sin(x / 2)
    ages = np.cumsum(np.diff(x, prepend=0) * rng.lognormal(0, 0.05, (8, 300)), axis=1)
    peaks = significant(fit(ages, np.tile(y, (8, 1)), pool="series"))
    np.testing.assert_allclose(TURN * peaks["frequency"], [0.5], rtol=0.02)
    assert np.log(peaks["p_value"].item()) > 1.3 * np.log(fit(x, y).peaks()["p_value"].min())


@pytest.mark.parametrize("seed", range(4))
def test_the_edge_of_a_filter_is_no_peak(seed):
    rng = np.random.default_rng(seed)
    y = signal.sosfiltfilt(signal.butter(8, 0.3, output="sos"), rng.normal(size=1000))[100:-100]
    assert not significant(fit(np.arange(800.0), y + 0.01 * rng.normal(size=800))).sizes["peak"]


def test_peaks_on_a_rounded_coordinate_come_with_a_warning():
    rng, even = np.random.default_rng(1), 0.23 * np.arange(1000)
    y = ndimage.gaussian_filter1d(rng.normal(size=1000).cumsum(), 3) + 0.02 * rng.normal(size=1000)
    with pytest.warns(xspectral.SpectralWarning, match="rounded to 0.1"):
        fit(even.round(1), y + np.sin(3 * even)).peaks()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(np.cumsum(rng.choice([0.2, 0.3], 1000)), np.sin(even) + y).peaks()


def test_the_periodogram_of_white_noise_is_the_classical_one():
    x, y = np.arange(512.0), np.random.default_rng(0).normal(size=512)
    power = fit(x, y).periodogram(0.05, 0.45)["power"]
    expected = 2 * np.abs((y - y.mean()) @ np.exp(-1j * TURN * np.outer(x, power.frequency))) ** 2
    assert np.corrcoef(power, expected)[0, 1] > 0.99
    assert power.mean() == pytest.approx(expected.mean() / 512, rel=0.05)


def test_neither_a_steep_spectrum_nor_a_strong_sinusoid_leaks():
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], np.poly([0.99, 0.99]), rng.normal(size=8000))
    kept = np.sort(rng.choice(np.arange(2000, 8000), 1500, replace=False))
    result = fit(kept.astype(float), y[kept] + 3e3 * np.sin(0.02 * kept))
    found = result.periodogram(0, 0.06)
    beside = found["power"].sel(frequency=slice(0.005, None))
    truth = 2 / np.abs(1 - 0.99 * np.exp(1j * TURN * beside.frequency.values)) ** 4
    assert np.mean(beside.values / truth) == pytest.approx(1, abs=0.2)
    sinusoid = found.sel(frequency=slice(0.016 / TURN, 0.024 / TURN))
    assert sinusoid["power"].integrate("frequency") == pytest.approx(3e3**2 / 2, rel=0.1)
    assert (sinusoid["power"] > sinusoid["threshold"]).any()


def test_the_spectrogram_places_a_cycle_that_comes_and_goes_and_keeps_a_steady_one():
    x, y = np.arange(3000.0), red(3000)[1]
    y = y + 2 * np.sin(TURN * 0.1 * x) * (x > 1800) + 3 * np.sin(TURN * 0.2 * x)
    power = fit(x, y).spectrogram(300, np.linspace(0.05, 0.25, 201))

    def variance(at, frequency):
        near = power.sel(x=at, method="nearest").sel(
            frequency=slice(frequency - 0.01, frequency + 0.01)
        )
        return near.integrate("frequency").item()

    assert variance(600, 0.1) < 0.1
    assert variance(2400, 0.1) == pytest.approx(2, rel=0.25)
    assert [variance(at, 0.2) for at in (600, 2400)] == pytest.approx([4.5, 4.5], rel=0.15)


def test_the_spectrogram_follows_the_spectrum_where_sampling_changes_and_is_empty_in_a_gap():
    x, y = red(4000)
    kept = ((x < 1500) | (np.arange(4000) % 3 == 0)) & (np.abs(x - 1800) > 300)
    frequency = np.linspace(0.02, 0.15, 60)
    power = fit(x[kept], y[kept]).spectrogram(300, frequency)
    ratio = power * (1 + (10 * TURN * frequency) ** 2) / 40
    assert ratio.sel(x=1800, method="nearest").isnull().all()
    for part in slice(0, 1350), slice(2250, None):
        assert ratio.sel(x=part).mean() == pytest.approx(1, abs=0.3)


def test_a_strong_sinusoid_whose_amplitude_wanders_a_little_keeps_a_line_for_that():
    x, y = red(4000, seed=2)
    rng = np.random.default_rng(3)
    slow = signal.lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], rng.normal(size=(2, int(x[-1]) + 2)))
    a, b = (np.interp(x, np.arange(slow.shape[1]), each) for each in slow)
    result = fit(x, 0.3 * y + (10 + a) * np.cos(0.9 * x) + b * np.sin(0.9 * x))

    # The skirt is Lorentzian, with unit variance and a half-width of 0.02.
    flanks = np.array([[0.84, 0.88], [0.92, 0.96]]) / TURN
    found = sum(result.band_variance(*ends) for ends in flanks)
    assert found == pytest.approx(2 / np.pi * (np.arctan(3) - np.arctan(1)), rel=0.3)


def test_the_top_of_a_wandering_cycle_is_no_sinusoid_beside_it():
    """In so few cycles its highest ordinate passes for one, until the peak is in the model."""
    both = 0
    for rng in map(np.random.default_rng, range(12)):
        cycle = signal.lfilter([1], [1, -2 * 0.985 * np.cos(0.4), 0.985**2], rng.normal(size=1100))
        y = cycle[500:] / cycle[500:].std() + signal.lfilter([0.2], [1, -0.9], rng.normal(size=600))
        kept = np.sort(rng.choice(600, 400, replace=False))
        model = fit(1.0 * kept, y[kept])._fitted.estimates[0].model
        both += 0 < len(model.sinusoids) < len(model.lines)
    assert both <= 2
