"""The smoother of the local scales, against quadrature and dense Gaussian algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xspectral._base import lanes
from xspectral._fit.scales import smoother

LAW = (0.3, -0.2, 0.8, 0.3, 0.5)


@pytest.mark.parametrize("freedom", [3.0, 63.0])
@pytest.mark.parametrize("prior", [0.05, 1.5])
@pytest.mark.parametrize("square", [0.0, 1.0, 400.0])
def test_one_error_is_weighed_as_by_a_fine_grid(square, prior, freedom):
    at, step = np.linspace(-12, 12, 4001, retstep=True)
    student = stats.t(freedom)
    weight = student.pdf(np.sqrt(square / np.exp(at))) / student.pdf(0) / np.exp(at / 2)
    weight *= stats.norm.pdf(at, 0, np.sqrt(prior)) * step
    mean = np.average(at, weights=weight)
    wanted = np.log(weight.sum()), mean, np.average((at - mean) ** 2, weights=weight)
    assert_allclose(smoother.tilted(square, prior, freedom), wanted, rtol=0.06, atol=0.02)
    nearby, out = smoother.tilted(square, prior, 1.1 * freedom)[1:], np.empty((1, lanes.WIDTH))
    smoother.densities(lanes.grouped(np.array([[square / 2, prior, *nearby]])), freedom, 2.0, out)
    assert_allclose(out, wanted[0], rtol=0.01, atol=0.02)


def dense_posterior(sites, kept):
    """Return the log evidence of the sites, and the mean of both scales at each point."""
    count, (a, b, aa, ab, bb) = len(sites), LAW
    lag = np.abs(np.arange(count) - np.arange(count)[:, None])
    prior, mean = np.linalg.inv(np.kron(kept**lag, [[aa, ab], [ab, bb]])), np.tile([a, b], count)
    precision, pull = prior.copy(), prior @ mean
    for i, (p, q, *values) in enumerate(sites):
        for along, (own, pulled) in zip([[p, q], [-1, 1]], np.reshape(values, (2, 2)), strict=True):
            precision[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] += own * np.outer(along, along)
            pull[2 * i : 2 * i + 2] += pulled * np.array(along)
    found = np.linalg.solve(precision, pull)
    volumes = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(precision)[1]
    return (volumes + pull @ found - mean @ prior @ mean) / 2, found.reshape(count, 2)


def test_the_sweeps_settle_on_the_posterior_of_their_sites():
    rng, count = np.random.default_rng(0), 40
    error = rng.normal(size=count) * np.linspace(0.5, 4, count)
    parts, slope = rng.uniform(0.1, 1, (3, count)), 0.3 * rng.normal(size=count)
    rows = np.column_stack([*parts, error**2, error, slope, np.zeros(count)])
    rows[::4] = 0
    kept = np.pad(np.full(count - 1, 0.9), 1)
    sites, messages, found = np.zeros((count, 6)), np.zeros((count, 5)), np.zeros((count, 7))
    for backwards in [False, True] * 8:
        smoother.sweep(rows, kept, LAW, 8.0, backwards, sites, messages, found)
    evidence, mean = dense_posterior(sites, 0.9)
    assert_allclose(found[:, :2], mean, atol=1e-4)
    laws, work = (lanes.grouped(np.array([[*LAW, last]])) for last in (-np.log(0.9), 0.0))
    smoother.evidences(sites, np.ones(count), laws, work)
    assert_allclose(work[0, -1], evidence)
    assert found[-5:, 0].mean() > found[:5, 0].mean() + 1
