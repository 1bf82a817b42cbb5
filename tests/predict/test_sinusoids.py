"""Sinusoids as terms with a prior, against dense kriging with the sinusoids in the covariance."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.predict.dense import draw, estimate_of, matern, poisson, solve, source_of, tabulated
from xspectral._base.options import TrendTerms
from xspectral._base.points import Points
from xspectral._chunked.kriging.prediction import krige
from xspectral._chunked.kriging.simulation import simulate
from xspectral._chunked.kriging.validation import cross_validate
from xspectral._linear.trend import estimate_trend
from xspectral._model.interface import Estimate
from xspectral._statistics import sample

MODEL = matern(2, 10, 0.1)
TERMS = TrendTerms(sinusoids=((7.3, 0.02), (7.31, 2.0), (41.0, 0.05)))


@pytest.fixture
def estimate(monkeypatch):
    monkeypatch.setattr(Estimate, "terms", lambda self, series: TERMS)
    return estimate_of(MODEL, TERMS)


def covariance(a, b):
    waves = (
        v * np.cos(2 * np.pi * np.subtract.outer(a, b) / period) for period, v in TERMS.sinusoids
    )
    return tabulated(MODEL, a, b) + sum(waves)


def record(count):
    x = poisson(count)
    return x, 3 + draw(MODEL, x) + 2 * np.cos(2 * np.pi * x / 7.31)


def dense(x, y, at):
    matrix = covariance(x, x) + MODEL.nugget * np.eye(len(x))
    ones = np.ones((len(x), 1)), np.ones((len(at), 1))
    return solve(matrix, ones[0], y, covariance(at, x), ones[1], covariance(x[:1], x[:1])[0, 0])


@pytest.mark.parametrize(("count", "tolerance"), [(3, 1e-7), (60, 1e-7), (2100, 0.03)])
def test_kriging(estimate, count, tolerance):
    x, y = record(count)
    at = np.linspace(-20, x[-1] + 20, 50)
    assert_allclose(krige(estimate, 0, source_of(x, y), at), dense(x, y, at), atol=tolerance)


def test_cross_validation(estimate):
    x, y = record(30)
    result = cross_validate(estimate, 0, source_of(x, y))
    wanted = np.hstack([dense(np.delete(x, i), np.delete(y, i), x[[i]]) for i in range(30)])
    assert_allclose([result.prediction, result.variance - MODEL.nugget], wanted, atol=1e-7)


def test_realisations_have_the_kriging_variance(estimate):
    x, y = record(6)
    at = np.linspace(20, 40, 9)
    paths = simulate(estimate, 0, source_of(x, y), at, size=4000, seed=1)
    assert_allclose(paths.var(axis=0), dense(x, y, at)[1], rtol=0.08)


def test_free_realisations_keep_the_sinusoids(estimate):
    series = replace(estimate.series[0], coefficients=np.array([1.0, 0, 0, 5, 0, 0, 0]))
    at = np.linspace(0, 20, 30)
    paths = simulate(replace(estimate, series=(series,)), 0, None, at, size=2000, seed=1)
    assert_allclose(paths.mean(axis=0), 1 + 5 * np.cos(2 * np.pi * at / 7.31), atol=0.1)


def test_the_prior_separates_sinusoids_that_the_data_cannot():
    x = np.arange(50.0)
    points, twins = Points(x, 3 * np.cos(x)), TrendTerms(sinusoids=((2 * np.pi, 1), (2 * np.pi, 2)))
    found, _ = estimate_trend(matern(2, 100, 1e-4), twins, sample.draw(points, 0, 50), 0)
    assert_allclose(found, [0, 1, 0, 2, 0], atol=0.02)
