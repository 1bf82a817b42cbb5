from dataclasses import fields, replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

from xspectral._model.aliasing import alias_sum, tail_scale
from xspectral._model.closed_form import MOST_LAGS, ClosedFormModel
from xspectral._model.cosine import Polyline, cosine_sum, tail_semivariogram
from xspectral._model.kernel import semivariogram_matrix

RATES = [1.01, 1.5, 2.0, 2.99, 3 - 1e-9, 3.0, 3.0005, 3.002, 4.0, 5.0, 8.3]
CUTOFF = 2.5
RIPPLED = np.array([1.0, 0.55, 0.1, -0.3, 0.05, 0.2, 0.1, -0.05])  # Negative in places.


def model_of(rate, coefficients=RIPPLED):
    at_cutoff = 2 * coefficients @ (-1.0) ** np.arange(len(coefficients)) - coefficients[0]
    scale = 0.0 if np.isnan(rate) else tail_scale(rate, abs(at_cutoff) / (2 * CUTOFF))
    errors, biases = np.full(len(coefficients), 0.02), np.zeros((2, len(coefficients)))
    return ClosedFormModel(
        CUTOFF, coefficients, rate, scale, 0.0, coefficients, errors, biases, 0.1
    )


def tail_transform(rate, t):
    """∫₁^∞ u^(-γ) cos(tu) du, with the slow first cycles done in panels."""
    edges = np.geomspace(1, 1 + 30 / t, 30)
    near = sum(quad(lambda u: u**-rate, *ends, weight="cos", wvar=t)[0] for ends in pairwise(edges))
    far = quad(lambda v: v**-rate, edges[-1] * t, np.inf, weight="cos", wvar=1, epsabs=1e-12)[0]
    return near + far * t ** (rate - 1)


@pytest.mark.parametrize("rate", [1.01, 2.0, 2.99, 12.0])
def test_alias_sum_matches_a_direct_sum(rate):
    u, j = np.linspace(0, 1, 7), np.arange(1, 20001)[:, None]
    direct = ((2 * j + u) ** -rate + (2 * j - u) ** -rate).sum(axis=0)
    rest = ((40001 + u) ** (1 - rate) + (40001 - u) ** (1 - rate)) / (2 * (rate - 1))
    np.testing.assert_allclose(alias_sum(rate, u), direct + rest, rtol=1e-9)


@pytest.mark.parametrize("rate", RATES)
def test_tail_matches_quadrature(rate):
    t = np.array([0.01, 0.7, 2.0, 2.001, 9.0] + ([32.1, 600.0] if rate < 2.5 else []))
    expected = [1 / (rate - 1) - tail_transform(rate, one) for one in t]
    np.testing.assert_allclose(tail_semivariogram(rate, t), expected, rtol=1e-8, atol=1e-8 / rate)


@pytest.mark.parametrize("rate", [*RATES, 27.0, 40.5])
def test_tail_does_not_depend_on_the_other_lags(rate):
    t = np.array([0, 1e-14, 2.0, 32.0, 512.0])
    alone = [tail_semivariogram(rate, one)[0] for one in t[:, None]]
    np.testing.assert_allclose(tail_semivariogram(rate, t), alone, rtol=1e-11)


@pytest.mark.parametrize("terms", [1, 2, 65, 700])
def test_cosine_series_matches_a_direct_sum(terms):
    random = np.random.default_rng(0)
    a, angle = random.normal(size=terms), np.append(random.uniform(0, 20, 3000), [0, np.pi])
    direct = 2 * np.cos(np.outer(angle, np.arange(terms))) @ a - a[0]
    np.testing.assert_allclose(cosine_sum(a, angle), direct, rtol=0, atol=1e-12 * terms)


def test_polyline_transform_is_exact_at_any_lag():
    knots = np.random.default_rng(1).random(257)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    u = (np.arange(256)[:, None] + (nodes + 1) / 2) / 256
    mass = np.interp(u, np.linspace(0, 1, 257), knots) * weights / 512
    t = np.array([0, 1e-7, 0.999, 1.0, 7.6, 7.7, 300.0, 512 * np.pi, 9000.0])
    expected = [np.sum(mass * 2 * np.sin(one * u / 2) ** 2) for one in t]
    np.testing.assert_allclose(Polyline(knots).semivariogram(t), expected, rtol=1e-10)


@pytest.mark.parametrize("rate", [1.01, 2.0, 2.99, np.nan])
def test_covariance_is_the_transform_of_the_reported_spectrum(rate):
    model, omega = model_of(rate), np.linspace(0, CUTOFF, 200001)
    spectrum, lags = model.spectrum(omega), np.array([0.01, 0.39, 0.9, 3.3, 12.0, 240.0])
    assert model.clipped_fraction == pytest.approx(np.mean(spectrum == 0), abs=1e-3)
    assert model.clipped_fraction > 0.1
    expected = np.array([2 * np.trapezoid(spectrum * np.cos(omega * h), omega) for h in lags])
    variance = 2 * np.trapezoid(spectrum, omega)
    if model.tail_scale:
        assert model.spectrum(np.array([-3 * CUTOFF])) == pytest.approx(model.tail_scale / 3**rate)
        weight = 2 * CUTOFF * model.tail_scale
        expected += [weight * tail_transform(rate, CUTOFF * h) for h in lags]
        variance += weight / (rate - 1)
    np.testing.assert_allclose(model.covariance(-lags), expected, atol=1e-7)
    assert model.covariance(np.zeros(1))[0] == model.variance == pytest.approx(variance, abs=1e-7)
    parts = [model.band_variance(*ends) for ends in pairwise([0, 0.3, 2, 4, np.inf])]
    assert sum(parts) == pytest.approx(model.variance, rel=1e-12)
    assert parts[0] == pytest.approx(2 * np.trapezoid(spectrum[:24001], omega[:24001]), abs=1e-7)


@pytest.mark.parametrize("rate", [1.01, 2.0, 3.0, 6.0, np.nan])
def test_kernel_matches_the_semivariogram(rate):
    model, lags = model_of(rate), np.append(0, np.geomspace(1e-15, 500, 400))
    found = semivariogram_matrix(model.kernel, np.zeros(1), lags)[0]
    np.testing.assert_allclose(found[:100], model.semivariogram(lags[:100]), rtol=0.3)
    np.testing.assert_allclose(found[100:], model.semivariogram(lags[100:]), rtol=1e-8)


def test_kernel_is_positive_definite_on_a_record_that_outruns_it():
    lags = np.arange(MOST_LAGS + 1)
    model = model_of(np.nan, np.cos(0.01 * lags))  # An undamped cycle rings far past its last lag.
    x = np.linspace(0, 4 * MOST_LAGS, 400)
    matrix = model.variance - semivariogram_matrix(model.kernel, x, x)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-8


@pytest.mark.parametrize("rate", [2.0, 3.0, 5.5, np.nan])
def test_slope_variance_is_the_curvature_at_zero(rate):
    model = model_of(rate)
    curvature = 2 * model.semivariogram(np.array([1e-6]))[0] / 1e-12
    assert model.slope_variance == (np.inf if rate <= 3 else pytest.approx(curvature, rel=1e-6))


@pytest.mark.parametrize("rate", [2.0, np.nan])
def test_nan_passes_through_and_infinity_gives_zero(rate):
    model, awkward = model_of(rate), np.array([np.nan, np.inf])
    for function in (model.spectrum, model.covariance):
        np.testing.assert_allclose(function(awkward), [np.nan, 0], atol=1e-15)
        assert function(np.empty(0)).shape == (0,)
    limits = model.spectrum_quantiles(awkward, np.array([0.1, 0.9]))
    np.testing.assert_array_equal(limits, [[np.nan, 0], [np.nan, 0]])


def test_bands_hold_the_estimate_and_need_only_the_fields():
    model, omega, levels = model_of(2.0), np.linspace(0, 8, 50), np.array([0.025, 0.975])
    low, high = limits = model.spectrum_quantiles(omega, levels)
    assert np.all((low >= 0) & (low <= model.spectrum(omega)) & (model.spectrum(omega) < high))
    saved = {field.name: np.array(getattr(model, field.name))[()] for field in fields(model)}
    np.testing.assert_array_equal(
        ClosedFormModel(**saved).spectrum_quantiles(omega, levels), limits
    )


def test_slope_in_the_tail_is_the_decay_rate():
    assert model_of(2.4).slope(3, 30) == pytest.approx((-2.4, 0.1), rel=0.02)
    assert replace(model_of(2.4), decay_rate_error=0.0).slope(3, 30)[1] < 1e-12
    assert np.isnan(model_of(np.nan).slope(3, 30)).all()
