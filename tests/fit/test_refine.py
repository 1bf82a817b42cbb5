"""The default fit, through the public interface, on records whose spectrum is known."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.special import gamma, kv

import xspectral
from xspectral._fit.spectrum import scoring, search
from xspectral._statistics import sample

LENGTH = 10.0


def exponential(count, seed=0, length=LENGTH):
    """Sample an Ornstein-Uhlenbeck process of unit variance at Poisson locations."""
    rng = np.random.default_rng(seed)
    steps, y = rng.exponential(size=count), rng.standard_normal(count).tolist()
    for i, memory in enumerate(np.exp(-steps[1:] / length).tolist(), 1):
        y[i] = memory * y[i - 1] + (1 - memory**2) ** 0.5 * y[i]
    return np.cumsum(steps), np.array(y)


def lorentzian(omega, length=LENGTH):
    return length / np.pi / (1 + (length * omega) ** 2)


def noise(count, seed=99):
    return np.random.default_rng(seed).standard_normal(count)


def fit(x, y, **options):
    return xspectral.fit_yz(xr.DataArray(y, coords={"x": x}, name="y"), **options)


def log_error(result, omega, truth):
    return np.sqrt(np.mean(np.log10(result.spectrum(omega).values / truth) ** 2))


def test_band_and_standard_errors_cover_the_truth():
    omega, inside, scores = np.geomspace(0.05, 2, 20), [], []
    for seed in range(40):
        x, y = exponential(800, seed)
        result = fit(x, y + 0.2 * noise(800, seed + 100))
        low, high = result.spectrum(omega, quantile=[0.025, 0.975]).transpose("quantile", ...)
        inside.append((low.values < lorentzian(omega)) & (lorentzian(omega) < high.values))
        truths = {"decay_rate": 2, "nugget": 0.04}
        params = result.params
        scores.append([(params[k] - truth) / params[f"{k}_error"] for k, truth in truths.items()])
    assert 0.9 < np.mean(inside) < 0.995
    assert np.all(np.mean(np.abs(scores) < 2, axis=0) >= 0.85)


@pytest.mark.parametrize("smoothness", [0.25, 1.5, 3.0])
def test_decay_rate_of_a_matern_process(smoothness):
    x = exponential(1500)[0]
    z = np.maximum(np.abs(x - x[:, None]) / 4, 1e-20)
    matrix = 2 ** (1 - smoothness) / gamma(smoothness) * z**smoothness * kv(smoothness, z)
    params = fit(x, np.linalg.cholesky(matrix + 1e-8 * np.eye(len(x))) @ noise(len(x))).params
    assert params["decay_rate"] == pytest.approx(2 * smoothness + 1, rel=0.15)
    assert params["decay_rate_determined"]


def test_noise_that_hides_the_tail_leaves_its_rate_undetermined():
    x, y = exponential(2000, length=100)
    result = fit(x, y + 3 * noise(2000))
    assert result.params["nugget"] == pytest.approx(9, rel=0.1)
    assert not result.params["decay_rate_determined"]
    assert "not determined" in repr(result)


def test_averaging_finds_a_signal_far_below_the_noise():
    x, y = exponential(50_000, length=1000)
    omega = np.geomspace(1e-3, 5e-3, 10)
    assert log_error(fit(x, y + 8 * noise(len(x))), omega, lorentzian(omega, 1000)) < 0.3


def test_a_hundred_times_the_data_give_a_quarter_of_the_error():
    omega = np.geomspace(np.pi / 64, np.pi, 60)
    few = [log_error(fit(*exponential(10**4, s)), omega, lorentzian(omega)) for s in range(5)]
    assert log_error(fit(*exponential(10**6)), omega, lorentzian(omega)) < np.mean(few) / 4


def test_a_sinusoid_becomes_a_narrow_line_with_its_variance():
    x, y = exponential(2000)
    result = fit(x, y + np.sin(0.7 * x))
    cycles = 0.7 / (2 * np.pi)
    assert result.psd().sel(frequency=slice(0.05, None)).idxmax() == pytest.approx(cycles, rel=1e-3)
    assert result.band_variance(0.98 * cycles, 1.02 * cycles) == pytest.approx(0.5, rel=0.4)
    beside = np.array([0.5, 0.6, 0.8, 1.0])
    assert log_error(result, beside, lorentzian(beside)) < 0.1


def test_a_noiseless_sine_has_slopes():
    x, at = exponential(200)[0], np.linspace(20, 150, 30)
    slopes = fit(x, np.sin(x / 4)).krige(at, derivative=1)["prediction"]
    np.testing.assert_allclose(slopes, np.cos(at / 4) / 4, atol=1e-3)


def test_the_band_of_a_noiseless_sine_is_finite():
    x = exponential(300)[0]
    assert np.isfinite(fit(x, np.sin(x / 3)).psd(quantile=[0.025, 0.975])).all()


def test_spikes_count_as_noise_and_leave_the_spectrum_alone():
    x, y = exponential(2000)
    y[100::300] += 40
    with pytest.warns(xspectral.SpectralWarning, match="spikes"):
        result = fit(x, y, adaptive=False)
    omega = np.geomspace(0.05, 3, 20)
    assert log_error(result, omega, lorentzian(omega)) < 0.1
    assert result.params["spike_count"] == 7
    assert result.params["nugget"] == pytest.approx(7 * 40**2 / 2000, rel=0.1)


def test_changing_variance_widens_the_band():
    x, y = exponential(3000, length=2)

    def width(values):
        low, high = np.log(fit(x, values).spectrum([1.0], quantile=[0.025, 0.975]).values.ravel())
        return high - low

    assert width(y * (1 + 20 * np.exp(-(((x - 1500) / 100) ** 2)))) > 1.8 * width(y)


def test_known_errors_are_not_counted_again_in_the_nugget():
    x, y = exponential(3000)
    error = np.where(np.arange(3000) % 2, 0.05, 1.0)
    result = fit(x, y + error * noise(3000), error=error)
    omega = np.geomspace(0.05, 3, 20)
    assert result.params["nugget"] < 0.01
    assert log_error(result, omega, lorentzian(omega)) < 0.1


def test_given_values_are_held():
    x, y = exponential(1000)
    params = fit(x, y + 0.3 * noise(1000), nugget=0.09, decay_rate=2, cutoff=2.5).params
    assert [params[name] for name in ("nugget", "decay_rate", "cutoff")] == [0.09, 2, 2.5]
    assert params["nugget_error"] == params["decay_rate_error"] == 0


def test_copied_rows_do_not_rule_out_noise():
    x, y = exponential(1000)
    y = y + 0.5 * noise(1000)
    assert fit(np.repeat(x, 2), np.repeat(y, 2)).params["nugget"] == pytest.approx(0.25, rel=0.2)


def test_repeats_that_contradict_a_given_nugget_warn():
    x, y = exponential(300)
    with pytest.warns(xspectral.SpectralWarning, match="more than the given nugget allows"):
        result = fit(np.repeat(x, 2), np.repeat(y, 2) + 0.1 * noise(600), nugget=0)
    assert 0.3 < result.params["variance"] < 3


def test_a_search_that_runs_out_of_steps_warns(monkeypatch):
    def cut_short(state, likelihood, sampled, *_):
        return scoring.maximise(state, likelihood, sampled, tolerance=0, limit=1)

    monkeypatch.setattr(search, "maximise", cut_short)
    with pytest.warns(xspectral.SpectralWarning, match="did not converge"):
        assert not fit(*exponential(300)).params["converged"]


def test_peaks_are_false_as_often_as_their_p_value_says():
    found = []
    for seed in range(200):
        x, y = exponential(600, seed)
        kept = np.repeat(np.random.default_rng(seed).random(20) < 0.7, 30)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xspectral.SpectralWarning)
            found.append(float(fit(x[kept], y[kept]).peaks()["p_value"].min()))
    assert 0.02 <= np.mean(np.array(found) < 0.05) <= 0.09


def test_a_sinusoid_in_a_record_sampled_in_runs_is_one_peak(monkeypatch):
    monkeypatch.setattr(sample, "BUDGETS", (2**13, 2**12))
    x, y = exponential(60_000)
    peaks = fit(x, y + 0.3 * np.sin(x)).peaks()
    significant = peaks["frequency"][peaks["p_value"] < 0.01]
    np.testing.assert_allclose(2 * np.pi * significant.values, [1.0], rtol=1e-3)


def test_peaks_list_each_sinusoid_once_despite_the_echoes_of_gaps():
    x, y = exponential(4000)
    kept = x % 100 < 40
    y = y + np.sin(0.9 * x) + 0.3 * np.sin(1.7 * x)
    peaks = fit(x[kept], y[kept]).peaks()
    significant = peaks["frequency"][peaks["p_value"] < 0.01]
    np.testing.assert_allclose(np.sort(2 * np.pi * significant), [0.9, 1.7], rtol=1e-3)
