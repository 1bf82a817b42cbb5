"""The whitener and its regression against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xspectral._base.points import Points
from xspectral._fit.spectrum.sampling import layout_of
from xspectral._linear.regression import Regression
from xspectral._linear.whitener import REACH, Whitener
from xspectral._model.refined import RefinedModel
from xspectral._statistics.sample import whole

WEIGHTS = 0.7 ** np.abs(np.arange(12) - 4)
MODEL = RefinedModel(3.0, WEIGHTS, 2.5, 0.1, np.array([[0.5, 0.8, 0.2, 2]]), np.empty((0, 0)))


def prepared(count):
    """Return some values, their whitener, and their dense covariance."""
    rng = np.random.default_rng(count)
    x, known = np.sort(rng.uniform(0, count, count)), rng.uniform(0, 0.2, count)
    covariance = MODEL.covariance((x - x[:, None]).ravel()).reshape(count, count)
    covariance += np.diag(MODEL.nugget + known)
    y = np.linalg.cholesky(covariance) @ rng.normal(size=count)
    layout = layout_of(whole(points := Points(x, y, known)).centred())
    return y, Whitener.of(layout, MODEL.kernel, points, MODEL.nugget + known), covariance


def matrix_of(whitener):
    return np.array([whitener.solve(unit) for unit in np.eye(len(whitener.x))])


def test_one_block_is_the_exact_inverse():
    _, whitener, covariance = prepared(20)
    assert_allclose(matrix_of(whitener) @ covariance, np.eye(20), atol=1e-6)


@pytest.mark.parametrize("count", [26, 300])
def test_many_blocks_give_nearly_the_exact_scores(count):
    y, whitener, covariance = prepared(count)
    precision, errors = np.linalg.inv(covariance), whitener.errors(y)
    assert np.count_nonzero(errors) == count
    assert_allclose(np.sum(errors**2), y @ precision @ y, rtol=0.05)
    assert_allclose(whitener.band[:, 0], precision.diagonal(), rtol=0.05)
    assert np.abs((whitener.solve(y) - precision @ y) / np.sqrt(precision.diagonal())).max() < 0.5


def test_the_band_and_the_information_of_steps_and_waves_are_those_of_the_matrix():
    _, whitener, _ = prepared(150)
    matrix, steps = matrix_of(whitener), np.tri(150)
    for k in range(REACH):
        assert_allclose(whitener.band[: 150 - k, k], matrix.diagonal(k), atol=1e-10)
    assert_allclose(whitener.step_information, np.diag(steps.T @ matrix @ steps), atol=1e-8)
    waves = np.exp(1j * np.outer(whitener.x, omega := np.array([0.1, 2.0])))
    found = sum(terms.sum(axis=0) for _, terms in whitener.wave_information(omega, 1000))
    assert_allclose(found, np.diag(waves.conj().T @ matrix @ waves).real)


@pytest.mark.parametrize("steps", [[], [40, 99]])
def test_the_regression_is_generalised_least_squares(steps):
    y, whitener, _ = prepared(150)
    matrix, design = matrix_of(whitener), np.vander(whitener.x / 150, 2)
    columns = np.hstack([design, np.tri(150)[:, steps]])
    covariance = np.linalg.inv(columns.T @ matrix @ columns)
    coefficients = covariance @ columns.T @ matrix @ y
    regression, left = (
        Regression(whitener, design, np.array(steps, int)),
        y - columns @ coefficients,
    )
    found = regression.residual(y)
    assert_allclose(regression.covariance, covariance, rtol=1e-7)
    assert_allclose(found.coefficients, coefficients, rtol=1e-7)
    assert_allclose(found.weighted, matrix @ left, atol=1e-8)
    assert_allclose(regression.products(lambda at: y[at, None]), left @ matrix @ left)
