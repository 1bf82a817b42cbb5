"""Records with several values at one location, or at nearly one."""

import numpy as np
import pytest
import xarray as xr

import xspectral
from tests.fit.test_refine import LENGTH, exponential, fit, log_error
from xspectral._chunked import record

NOISE = 0.5


def replicated(locations, each, seed, apart=0.0):
    x, signal = exponential(locations, seed)
    rng = np.random.default_rng([seed, 1])
    places = np.repeat(x, each) + apart * np.tile(np.arange(each), locations)
    return places, np.repeat(signal, each) + rng.normal(0, NOISE, len(places))


@pytest.mark.parametrize(("locations", "each"), [(80, 20), (40, 100)])
def test_many_replicates_are_kriged_as_their_means_are_under_the_truth(locations, each):
    x, y = replicated(locations, each, 0)
    result, at = fit(x, y), x[::each]
    assert result.params["nugget"] == pytest.approx(NOISE**2, rel=0.1)
    assert "Variance: the same all along" in repr(result)

    covariance = np.exp(-np.abs(at - at[:, None]) / LENGTH)
    weights = np.linalg.solve(covariance + NOISE**2 / each * np.eye(locations), covariance)
    means, variance = y.reshape(-1, each).mean(axis=1), np.diag(covariance - covariance @ weights)
    kriged = result.krige(at)
    assert np.mean((kriged["prediction"].values - means @ weights) ** 2 / variance) < 0.05
    np.testing.assert_allclose(kriged["variance"], variance, rtol=0.3)


def test_replicates_that_span_chunks_and_pieces_give_the_same_fit(monkeypatch):
    x, y = replicated(60, 13, 1)
    whole = fit(x, y).params["variance"].item()
    monkeypatch.setattr(record, "PIECE_POINTS", 200)
    chunked = xr.DataArray(y[::-1], {"x": ("row", x[::-1])}, "row").chunk(70)
    assert xspectral.fit_yz(chunked).params["variance"] == pytest.approx(whole, rel=1e-8)


def test_tight_bursts_give_the_spectrum_of_exact_replicates_without_false_peaks():
    omega, differences, peaked = np.geomspace(0.02, 2, 20), [], 0
    for seed in range(10):
        exact, bursts = (fit(*replicated(300, 3, seed, apart)) for apart in (0.0, 1e-6))
        differences.append(log_error(bursts, omega, exact.spectrum(omega).values))
        peaked += "Cycles: none" not in repr(bursts)
    assert np.mean(differences) < 0.05
    assert peaked <= 1
