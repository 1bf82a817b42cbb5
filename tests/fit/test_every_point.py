"""Records longer than the likelihood's sample, which is made small here."""

import numpy as np
import pytest

from tests.fit import processes
from xspectral._base.points import Points
from xspectral._chunked import record as records
from xspectral._fit.spectrum import whittle
from xspectral._fit.spectrum.covariance import band_basis
from xspectral._statistics import multiscale, sample

COUNT = 200_000


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sample, "RUN", 256)
    monkeypatch.setattr(sample, "BUDGETS", (4096, 1024))
    monkeypatch.setattr(records, "PIECE_POINTS", 30_000)


@pytest.mark.parametrize("sampling", ["random", "regular", "gaps", "bursts"])
def test_cells_are_unbiased_under_any_sampling(sampling):
    rng = np.random.default_rng(0)
    at = processes.ticks(sampling, 5000, rng)
    x = at / processes.TICKS
    scales, basis = multiscale.choose_scales(1.0, np.ptp(x)), band_basis(20, 0.25, np.ptp(x))
    errors = []
    for _ in range(40):
        y = processes.oscillator(at, rng, 20) + 0.3 * rng.standard_normal(len(x))
        bins = whittle.bins_of(multiscale.scan(x, y, x[0], scales).pairs, scales, np.ptp(x), basis)
        errors.append(bins.observed + bins.contrast @ np.expm1(-bins.lags / 20))
    assert len(bins.omega) > 12
    assert np.abs(np.mean(errors, axis=0) / np.std(errors, axis=0)).max() < 3.5 / np.sqrt(40)


@pytest.mark.parametrize("sampling", ["random", "gaps"])
@pytest.mark.parametrize("slow", [(300, 0.02), (10_000, 100)], ids=["flat", "very red"])
def test_the_spectrum_is_as_good_as_a_periodogram_of_every_point(sampling, slow):
    rng = np.random.default_rng(1)
    at = processes.ticks(sampling, COUNT, rng)
    y = processes.oscillator(at, rng, 4) + processes.oscillator(at, rng, *slow)
    fit = processes.record(at, y + 0.2 * rng.standard_normal(COUNT)).spectral.fit_yz()
    omega = np.geomspace(100 / COUNT, 0.5, 40)
    truth = processes.spectrum(omega, 4) + processes.spectrum(omega, *slow)
    half_octave = (0.35 * omega * COUNT / (2 * np.pi)) ** -0.5
    assert np.sqrt(np.mean((np.log(fit.spectrum(omega).values / truth) / half_octave) ** 2)) < 1
    low, high = fit.spectrum(omega, quantile=[0.025, 0.975]).transpose("quantile", ...).values
    assert np.mean((low < truth) & (truth < high)) >= 0.8
    assert np.max(np.log(high / low) / (2 * 1.96 * half_octave)) < 1.8


def test_points_outside_the_sample_change_the_fit_by_what_they_hold():
    rng = np.random.default_rng(2)
    at = processes.ticks("random", COUNT, rng)
    y, outside = processes.oscillator(at, rng, 4), np.ones(COUNT, bool)
    outside[sample.draw(Points(1.0 * at, y), 0, COUNT).rows] = False
    added = outside * processes.oscillator(at, rng, 1000, 0.05)
    before, after = (processes.record(at, v).spectral.fit_yz() for v in (y, y + added))
    omega = np.geomspace(5e-4, 3e-3, 8)
    rise = (after.spectrum(omega) - before.spectrum(omega)).values
    expected = outside.mean() ** 2 * processes.spectrum(omega, 1000, 0.05)
    assert np.mean(rise / expected) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_the_chunks_do_not_matter(trend):
    rng = np.random.default_rng(3)
    at = processes.ticks("gaps", 70_000, rng)
    data = processes.record(at, processes.oscillator(at, rng, 30))
    omega = np.geomspace(1e-4, 3, 20)
    whole = data.spectral.fit_yz(trend=trend).spectrum(omega)
    for chunk in (7_001, 25_000):
        chunked = data.chunk(chunk).spectral.fit_yz(trend=trend)
        np.testing.assert_allclose(chunked.spectrum(omega), whole, rtol=1e-6)
