"""The blocked likelihood against dense Gaussian algebra on covariances written out afresh."""

import numpy as np
import pytest

from tests.fit.plain_blocks import blocks_of
from xspectral._base.points import Points
from xspectral._fit.spectrum.covariance import Covariance, band_basis
from xspectral._fit.spectrum.likelihood import Likelihood
from xspectral._linear.blocks import GIVEN

FREE = 12
LINES = np.array([[0.4, 0.3, 0.01, 8.0], [0.2, 0.7, 0.05, 3.0]])
UNKNOWN = 1e6  # The variance that stands for an unknown mean.


def parameters(lines):
    weights = np.random.default_rng(0).normal(-2, 0.5, FREE)
    return np.concatenate([weights, [2.4, 0.05], np.log(lines).ravel()])


def dense_covariance(theta, points):
    lag = np.abs(points.x - points.x[:, None])[..., None]
    band = np.arange(1 - FREE, 121)
    centre = 2 ** (band / 2)
    width = 0.9 * np.log(2) / 2 * centre
    centre[0], width[0] = 0, 0.6 * centre[1]
    weight = np.exp(
        np.append(theta[:FREE], theta[FREE - 1] + (1 - theta[FREE]) * np.log(centre[FREE:]))
    )
    matrix = (np.exp(-((width * lag) ** 2) / 2) * np.cos(centre * lag)) @ weight
    for variance, omega, rate, core in np.exp(theta[FREE + 2 :]).reshape(-1, 4):
        h = lag[..., 0]
        matrix += variance * np.exp(-rate * (np.hypot(h, core) - core)) * np.cos(omega * h)
    return matrix + np.diag(theta[FREE + 1] + points.error_variance)


def dense_score(theta, points, sets, zero_mean):
    """Sum signed Gaussian log densities of subsets, with their gradient and information."""
    steps = 1e-5 * np.eye(len(theta))
    slopes = np.array(
        [dense_covariance(theta + s, points) - dense_covariance(theta - s, points) for s in steps]
    )
    matrix = dense_covariance(theta, points) + (0 if zero_mean else UNKNOWN)
    value = gradient = information = 0
    for sign, rows in sets:
        part, y = matrix[np.ix_(rows, rows)], points.y[rows]
        precision = np.linalg.inv(part)
        products = precision @ slopes[:, rows][:, :, rows] / 2e-5
        value -= sign * (np.linalg.slogdet(part)[1] + y @ precision @ y) / 2
        gradient += sign * (y @ products @ precision @ y - np.einsum("pii->p", products)) / 2
        information += sign * np.einsum("pij,qji->pq", products, products) / 2
    return value, gradient, information


def record(count):
    rng = np.random.default_rng(count)
    x = np.sort(rng.uniform(0, 2 * count, count))
    x[5] = x[4]
    errors = rng.uniform(0, 0.1, count)
    matrix = dense_covariance(parameters(LINES), Points(x, x, errors))
    return Points(x, np.linalg.cholesky(matrix) @ rng.standard_normal(count), errors)


def blocked(points, theta, zero_mean):
    blocks = blocks_of(points)
    basis = band_basis(FREE, np.diff(np.unique(points.x)).min(), np.ptp(points.x))
    return Likelihood(blocks, zero_mean), Covariance(basis, theta)


def conditionals(blocks):
    """Return each block's points, and with a minus sign those that it is given."""
    sets = []
    for rows, present in zip(blocks.layout.rows, blocks.layout.present, strict=True):
        sets += [(1, rows[present]), (-1, rows[:GIVEN][present[:GIVEN]])]
    return sets


@pytest.mark.parametrize("zero_mean", [True, False])
@pytest.mark.parametrize("lines", [LINES[:0], LINES], ids=["smooth", "lines"])
@pytest.mark.parametrize("count", [25, 70, 210])
def test_value_gradient_and_information_match_dense_algebra(count, lines, zero_mean):
    points, theta = record(count), parameters(lines)
    likelihood, covariance = blocked(points, theta, zero_mean)
    # One block is the exact likelihood of all the points, given the first.
    exact = [(1, np.arange(count)), (-1, [0])]
    sets = exact if count <= 25 else conditionals(likelihood.blocks)
    value, gradient, information = dense_score(theta, points, sets, zero_mean)

    score = likelihood.score(covariance)
    assert score.value == pytest.approx(value, abs=1e-4)
    np.testing.assert_allclose(score.gradient, gradient, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(likelihood.information(covariance), information, 1e-4, 1e-4)
    assert score.nugget_information == pytest.approx(information[FREE + 1, FREE + 1], rel=1e-4)


def test_many_blocks_come_close_to_the_exact_likelihood():
    points, theta = record(150), parameters(LINES[:0])
    likelihood, covariance = blocked(points, theta, zero_mean=False)
    value, gradient, information = dense_score(
        theta, points, [(1, np.arange(150)), (-1, [0])], False
    )
    score, errors = likelihood.score(covariance), np.sqrt(np.diagonal(information))
    assert score.value == pytest.approx(value, abs=1.5)
    assert np.abs((score.gradient - gradient) / errors).max() < 1  # standard error
    # The band at zero is as long as the record, and only the coarsest block sees it.
    found = np.sqrt(np.diagonal(likelihood.information(covariance)))
    np.testing.assert_allclose(found[1:], errors[1:], rtol=0.1)


@pytest.mark.parametrize("count", [8, 25, 26, 100, 101, 1000, 4097])
def test_every_point_but_the_first_is_predicted_once(count):
    x = np.arange(float(count))
    layout = blocks_of(Points(x, x)).layout
    predicted = layout.rows[:, GIVEN:][layout.present[:, GIVEN:]]
    np.testing.assert_array_equal(np.sort(predicted), x[1:])
