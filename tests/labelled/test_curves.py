"""The conventions that tie spectrum, psd, covariance, variogram and params together."""

import numpy as np
import pytest
import xarray as xr

from tests.labelled.records import assert_same, fit, profiles, record, red_noise

RECORD = record(400)


@pytest.fixture(scope="module", params=[True, False])
def fitted(request):
    x = np.arange(400) / 2
    regular = xr.DataArray(red_noise(x, np.random.default_rng(0), length=1), {"x": x})
    return fit(regular, refine=request.param, nugget=0.01)


def test_psd_is_one_sided_and_per_cycle(fitted):
    frequency = np.append(0, np.geomspace(1e-5, 1e7, 20_000))
    psd = fitted.psd(frequency)
    assert_same(psd, 4 * np.pi * fitted.spectrum(2 * np.pi * frequency).values)
    assert_same(psd.period[1:], 1 / frequency[1:])
    assert_same(psd.integrate("frequency"), fitted.covariance(0), 2e-3)
    inside = np.linspace(0.05, 0.3, 4000)
    assert_same(fitted.band_variance(0.05, 0.3), fitted.psd(inside).integrate("frequency"), 1e-4)
    assert_same(fitted.band_variance(0, np.inf), fitted.params.variance)


def test_only_the_variogram_holds_the_nugget(fitted):
    assert_same(fitted.variogram(), 0.01 + fitted.covariance(0).item() - fitted.covariance())


def test_the_tail_follows_the_params(fitted):
    params, far = fitted.params, 1000 * fitted.params.cutoff.item()
    expected = params.tail_scale * 1000**-params.decay_rate
    np.testing.assert_allclose(fitted.spectrum(far), expected, rtol=0.02)
    assert_same(fitted.slope(far, 100 * far).slope, -params.decay_rate, 0.01)
    assert_same(params.fractal_dimension, 2 - (params.decay_rate - 1) / 2)


def test_quantiles_are_labelled_as_xarray_labels_them(fitted):
    band, frequency = fitted.psd([0.1, 0.2], [0.025, 0.975]), fitted.psd([0.1, 0.2])
    assert band.dims == ("quantile", "frequency")
    assert ((band[0] <= frequency) & (frequency <= band[1])).all()
    xr.testing.assert_allclose(fitted.psd([0.1, 0.2], 0.975), band.sel(quantile=0.975))
    with pytest.raises(ValueError, match="`quantile`"):
        fitted.psd(quantile=95)


def test_arguments_keep_their_shape(fitted):
    lags = xr.DataArray([[1.0, -1.0], [np.nan, 2.0]], dims=("a", "b"))
    covariance = fitted.covariance(lags)
    assert covariance.dims == ("a", "b")
    assert_same(covariance[0], fitted.covariance(1.0).item())
    assert covariance[1, 0].isnull()
    assert fitted.spectrum([]).shape == (0,)


def test_each_model_may_have_its_own_argument():
    fitted = fit(profiles(), coord="depth")
    at_cutoff = fitted.spectrum(fitted.params.cutoff)
    assert_same(at_cutoff, np.diag(fitted.spectrum(fitted.params.cutoff.values)))


@pytest.mark.parametrize("band", [(2, 1), (-1, 1), ([1, 2], 3), (np.nan, 1)])
def test_a_bad_band_is_refused(fitted, band):
    with pytest.raises(ValueError, match="low <= high"):
        fitted.band_variance(*band)


def test_a_narrow_line_shows_on_the_default_grid_and_among_the_peaks():
    noise = record(2000)
    fitted = fit(noise + np.cos(2 * np.pi * noise.x / 3.137))
    psd = fitted.psd().sel(frequency=slice(0.1, None))
    assert_same(psd.period[psd.argmax("frequency")], 3.137, 1e-3)
    first = fitted.peaks().isel(peak=0)
    assert_same(first.period, 3.137, 1e-3)
    assert first.p_value < 1e-3


def test_trend_coefficients_are_named_by_term():
    offset = RECORD.x - (RECORD.x[0].item() + RECORD.x[-1].item()) / 2
    trend = 5 + 0.1 * offset - 0.002 * offset**2 + 2 * np.sin(2 * np.pi * offset / 9)
    params = fit(RECORD + trend, trend="quadratic", periods=9).params
    truth = {"constant": 5, "linear": 0.1, "quadratic": -0.002, "cos_1": 0, "amplitude_1": 2}
    for term, value in truth.items():
        assert abs(params[f"trend_{term}"] - value) < 4 * params[f"trend_{term}_error"]
    assert params.trend_amplitude_1_error < 0.3
    assert params.converged.dtype == bool
