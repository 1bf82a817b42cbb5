"""Fits of pairs against their analytic cross-spectra."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

from tests.simulated_pairs import delayed, fit, places, red, signals
from xspectral._base.points import Points
from xspectral._pair.fit import resolutions
from xspectral._pair.fit.delay import scan
from xspectral._statistics import sample

FREQUENCY = np.geomspace(0.02, 0.15, 6)
BAND = [0.005, 0.995]


def series(x, y):
    return xr.DataArray(y, {"x": x}, "x")


def covers(band, truth):
    return bool(((band[0] <= truth) & (truth <= band[1])).all())


def test_a_lead_with_a_negative_gain_is_recovered_within_its_bands():
    pair = fit(*delayed((500, 400), 500, delay=-7.0))
    phase = np.angle(-np.exp(14j * np.pi * FREQUENCY))
    assert abs(pair.params.delay + 7) < 3 * pair.params.delay_error < 0.3
    assert pair.params.p_value < 1e-10
    assert covers(pair.coherence(FREQUENCY, BAND), 0.9)
    assert covers(pair.gain(FREQUENCY, BAND), 1.5)
    np.testing.assert_allclose(np.exp(1j * pair.phase(FREQUENCY)), np.exp(1j * phase), atol=0.15)
    lag = np.array([-12, -7, -4, 7])
    expected = -1.5 * np.exp(-abs(lag + 7) / 5) * float(pair.first.covariance(0))
    np.testing.assert_allclose(pair.cross_covariance(lag), expected, atol=0.25)


def test_a_filter_has_the_gain_phase_and_scale_that_scipy_gives():
    rng = np.random.default_rng(1)
    first = signal.lfilter([1], [1, -0.8], rng.normal(size=1500))
    second = signal.lfilter([0.6], [1, -0.7], first) + rng.normal(0, 0.1, 1500)
    x = np.arange(1500.0)
    pair = fit(series(x, first), series(x, second))
    transfer = signal.freqz([0.6], [1, -0.7], FREQUENCY, fs=1)[1]
    found = pair.gain(FREQUENCY) * np.exp(1j * pair.phase(FREQUENCY))
    np.testing.assert_allclose(found, transfer, rtol=0.1)
    assert (pair.coherence(FREQUENCY) > 0.92).all()  # Plain bands could not pass 0.91.
    frequency, welch = (part[3:20] for part in signal.csd(first, second, nperseg=128))
    assert np.mean(pair.csd(frequency).values / welch) == pytest.approx(1, abs=0.12)
    dense = np.geomspace(1e-5, 50, 3000)
    assert (abs(pair.csd(dense)) ** 2 <= pair.first.psd(dense) * pair.second.psd(dense)).all()


def test_only_a_sinusoid_that_both_records_have_is_shared():
    rng = np.random.default_rng(2)
    x, u = places(rng, 300, 300), places(rng, 250, 200)
    one, other = signals(rng, 300, red(5), lambda omega: 0 * omega, red(5))
    first = one(x) + 2 * np.cos(2 * np.pi * x / 7) + 2 * np.cos(2 * np.pi * x / 4.1)
    second = other(u) + 3 * np.cos(2 * np.pi * u / 7 - 1)
    pair = fit(series(x, first), series(u, second))
    assert pair.coherence(1 / 7) > 0.95
    assert covers(pair.gain(1 / 7, BAND), 1.5)
    assert covers(pair.phase(1 / 7, BAND), -1)
    assert np.ptp(pair.phase(1 / 7, BAND).values) < 0.5
    assert (pair.coherence([1 / 4.1, 1 / 20]) < 0.15).all()


def test_a_wandering_cycle_has_a_coherence_and_a_phase_of_its_own():
    def cycle(omega):
        return 60 / (1 + ((omega - 1) / 0.04) ** 2) ** 2

    def first(omega):
        return red(8)(omega) + cycle(omega)

    rng = np.random.default_rng(3)
    functions = signals(rng, 500, first, lambda w: 1j * cycle(w) / first(w), red(8))
    xs = places(rng, 400, 500), places(rng, 400, 500)
    pair = fit(
        *(series(x, f(x) + rng.normal(0, 0.1, 400)) for f, x in zip(functions, xs, strict=True))
    )
    centre = 1 / (2 * np.pi)
    assert pair.coherence(centre) > 0.9
    assert pair.phase(centre) == pytest.approx(np.pi / 2, abs=0.2)
    assert (pair.coherence([centre / 3, centre / 2]) < 0.15).all()


def test_spikes_and_a_jump_do_no_harm():
    first, second = delayed((400, 400), 400)
    clean = fit(first, second)
    first = first + 15 * (first.x > 170)
    second = second + 30 * (np.arange(400) % 67 == 9)
    pair = fit(first, second)
    np.testing.assert_allclose(pair.coherence(FREQUENCY), clean.coherence(FREQUENCY), atol=0.05)
    np.testing.assert_allclose(pair.gain(FREQUENCY), clean.gain(FREQUENCY), rtol=0.06)
    at = second.x.values[9::67] + 0.1
    np.testing.assert_allclose(pair.krige(at).prediction, clean.krige(at).prediction, atol=1)


def test_a_pair_that_is_rough_where_it_is_loud_is_cokriged_within_its_intervals():
    rng, at = np.random.default_rng(0), np.arange(10.0, 590)
    smooth, own = signals(rng, 600, lambda w: red(4)(w) ** 2 / 8, lambda w: 0 * w, red(2))

    def shared(x):
        return smooth(x) + 3 * (x % 200 < 50) * own(600 - x)

    def second(x):
        return 2 * shared(x) + 0.2 * own(x + 600)

    x, u = places(rng, 900, 600), places(rng, 500, 600)
    pair = fit(series(x, shared(x)), series(u, second(u)))
    assert pair.second._fitted.estimates[0].nonstationarity.scales is not None
    both = pair.krige(at, quantile=[0.025, 0.975])
    errors = [np.std(each.prediction - second(at)) for each in (both, pair.second.krige(at))]
    assert errors[0] < 0.9 * errors[1]
    assert np.mean((both.interval[0] < second(at)) & (second(at) < both.interval[1])) > 0.88


def test_steps_that_the_other_record_follows_are_signal():
    rng = np.random.default_rng(4)
    x = np.arange(600.0)
    steps = np.cumsum(np.where(x % 43 == 20, rng.choice([-6, 6], 600), rng.normal(0, 0.1, 600)))
    response = signal.lfilter([0.5], [1, -0.5], steps) + np.cumsum(rng.normal(0, 0.5, 600))
    pair = fit(series(x, steps), series(x, response))
    assert pair.coherence(0.02) > 0.6
    assert pair.gain(0.02) == pytest.approx(1, abs=0.2)


def test_the_scan_holds_its_level_where_both_records_come_in_the_same_bursts():
    rng = np.random.default_rng(5)
    x = np.sort(rng.uniform(0, 1, 400) * 30 + rng.choice([0, 110, 250, 370], 400))

    def white(omega):
        return np.ones((2, len(omega)))

    def p_value():
        pair = [Points(x, rng.normal(size=400)) for _ in range(2)]
        return scan([pair], white, np.empty((0, 4)), np.pi, 200).p_value

    assert 2 <= sum(p_value() < 0.1 for _ in range(150)) <= 24


def test_a_long_pair_is_fitted_from_sums_on_nodes_whatever_its_chunks(monkeypatch):
    monkeypatch.setattr(sample, "BUDGETS", (2**12, 2**12))
    monkeypatch.setattr("xspectral._chunked.record.PIECE_POINTS", 7000)
    monkeypatch.setattr(resolutions, "NODES", 2**10)
    monkeypatch.setattr(resolutions, "_WINDOW", 2**8)
    first, second = delayed((30_000, 20_000), 20_000, delay=700.0)
    pair, frequency = fit(first, second), np.array([0.001, 0.004, 0.02, 0.1])
    assert abs(pair.params.delay - 700) < 3 * pair.params.delay_error < 0.3
    np.testing.assert_allclose(pair.coherence(frequency), 0.9, atol=0.09)
    found = pair.gain(frequency) * np.exp(1j * pair.phase(frequency))
    np.testing.assert_allclose(found, -1.5 * np.exp(-1400j * np.pi * frequency), rtol=0.12)
    chunked = fit(first.chunk(x=4100), second.chunk(x=2900))
    np.testing.assert_allclose(chunked.csd(frequency), pair.csd(frequency), rtol=1e-5)
