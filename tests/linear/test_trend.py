"""Generalised least squares against a dense solve."""

import numpy as np
import pytest

from xspectral._base.errors import DataError
from xspectral._base.options import TrendTerms
from xspectral._base.points import Points
from xspectral._linear.trend import estimate_trend, least_squares, variance_of_average
from xspectral._model.kernel import semivariogram_matrix
from xspectral._model.refined import RefinedModel
from xspectral._statistics.sample import draw

TERMS = TrendTerms(powers=3, periods=(37.0,), covariates=1)


def red_model(nugget):
    weights = np.concatenate([np.geomspace(0.02, 0.2, 12), np.geomspace(0.2, 0.005, 12)])
    return RefinedModel(3.0, weights, 2.0, nugget, np.empty((0, 4)), np.zeros((25, 1)))


def dense(model, x):
    return model.variance - semivariogram_matrix(model.kernel, x, x) + model.nugget * np.eye(len(x))


@pytest.mark.parametrize(
    ("count", "nugget", "tolerance"), [(300, 0.1, 1e-7), (2600, 0.1, 0.2), (2600, 10.0, 0.35)]
)
def test_coefficients_and_errors_match_a_dense_solve(count, nugget, tolerance):
    rng, model = np.random.default_rng(1), red_model(nugget)
    x, covariates = np.sort(rng.uniform(0, count, count)), 300 + rng.standard_normal((count, 1))
    matrix, design = dense(model, x), TERMS.design(x, covariates, count / 2)
    y = design @ [5, 1e-2, 1e-6, 2, -1, 0.5] + np.linalg.cholesky(matrix) @ rng.normal(size=count)
    weighted = np.linalg.solve(matrix, design)
    covariance = np.linalg.inv(design.T @ weighted)
    errors = np.sqrt(np.diagonal(covariance))

    found, spread = estimate_trend(
        model, TERMS, draw(Points(x, y, None, covariates), 0, count), count / 2
    )
    assert np.abs((found - covariance @ weighted.T @ y) / errors).max() < 3 * tolerance
    np.testing.assert_allclose(np.sqrt(np.diagonal(spread)), errors, rtol=tolerance)


def test_variance_of_the_average_matches_the_mean_covariance():
    model, x = red_model(0.5), np.sort(np.random.default_rng(0).uniform(0, 2000, 2000))
    assert variance_of_average(model, 0, 2000, 2000) == pytest.approx(dense(model, x).mean(), 0.1)


@pytest.mark.parametrize(
    ("terms", "covariates"),
    [(TrendTerms(1, (2.0,)), None), (TrendTerms(1, (), 1), np.full((50, 1), 0.1))],
    ids=["period of two steps", "constant covariate"],
)
def test_terms_that_cannot_be_told_apart_are_refused(terms, covariates):
    x = np.arange(50.0)
    with pytest.raises(DataError, match="cannot separate the terms"):
        least_squares(terms, Points(x, np.sin(x), None, covariates), 24.5)
