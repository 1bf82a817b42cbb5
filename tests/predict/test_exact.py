"""Kriging of short records, against the bordered system."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.predict.dense import (
    LINES,
    covariance,
    draw,
    estimate_of,
    matern,
    poisson,
    solve,
    source_of,
    tabulated,
)
from xspectral._base.errors import DataError, EmptySeriesError
from xspectral._base.options import TrendTerms
from xspectral._chunked.kriging.prediction import krige

X = poisson(80)
AT = np.array([40.3, -25.0, X[7], 3.1, 40.3, 130.0])
CYCLE = TrendTerms(3, (17.0,))


@pytest.mark.parametrize("terms", [TrendTerms(0), TrendTerms(1), TrendTerms(3, (17.0,), 1)])
@pytest.mark.parametrize("model", [matern(1.5), matern(5, 3, 0.05), matern(2, 10, 0.1, LINES)])
def test_values_match_a_dense_solve(model, terms):
    rng = np.random.default_rng(1)
    y, errors = draw(model, X) + 3, rng.uniform(0, 0.1, len(X))
    own, given = ([rng.normal(size=len(x))] * terms.covariates for x in (X, AT))
    expected = solve(
        covariance(model, X, X) + np.diag(model.nugget + errors),
        terms.design(X, np.transpose(own) if own else None, 40.0),
        y,
        covariance(model, AT, X),
        terms.design(AT, np.transpose(given) if given else None, 40.0),
        model.variance + model.nugget,
    )
    source = source_of(X, y, errors, own)
    found = krige(estimate_of(model, terms), 0, source, AT, covariates=given, include_nugget=True)
    assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("width", [0.004, 2.5, 60.0])
@pytest.mark.parametrize("model", [matern(2, 10, 0.01), matern(4, 5, 0.1, LINES)])
def test_blocks_match_the_mean_over_a_fine_grid(model, width):
    y, offsets = draw(model, X), width * ((np.arange(1500) + 0.5) / 1500 - 0.5)
    expected = solve(
        covariance(model, X, X) + model.nugget * np.eye(len(X)),
        CYCLE.design(X, None, 40.0),
        y,
        np.array([tabulated(model, t + offsets, X).mean(axis=0) for t in AT]),
        np.array([CYCLE.design(t + offsets, None, 40.0).mean(axis=0) for t in AT]),
        tabulated(model, offsets, offsets).mean(),
    )
    found = krige(estimate_of(model, CYCLE), 0, source_of(X, y), AT, block=width)
    assert_allclose(found, expected, rtol=2e-3, atol=2e-5)


def test_a_vanishing_block_is_a_point():
    model = matern(4, 5, 0.01, LINES)
    arguments = estimate_of(model), 0, source_of(X, draw(model, X)), AT
    assert_allclose(krige(*arguments, block=1e-9), krige(*arguments), rtol=1e-7)


@pytest.mark.parametrize("lines", [(), LINES])
def test_slopes_match_central_differences(lines):
    model, step = matern(6, 3, 0.01, lines), 1e-3
    y = draw(model, X)
    expected = solve(
        covariance(model, X, X) + model.nugget * np.eye(len(X)),
        CYCLE.design(X, None, 40.0),
        y,
        (covariance(model, AT + step, X) - covariance(model, AT - step, X)) / (2 * step),
        (CYCLE.design(AT + step, None, 40.0) - CYCLE.design(AT - step, None, 40.0)) / (2 * step),
        2 * model.semivariogram(np.array([step]))[0] / step**2,
    )
    found = krige(estimate_of(model, CYCLE), 0, source_of(X, y), AT, derivative=1)
    assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("options", [{"block": 2.0}, {"derivative": 1}])
def test_remote_means_and_slopes_know_nothing_of_the_data(options):
    model = matern(5, 3, 0.1, [(0.5, 1.0, 1e-9, 10.0)])
    arguments = estimate_of(model, TrendTerms(0)), 0, source_of(X, np.sin(X))
    prediction, variance = krige(*arguments, np.array([-1e13, 1e200]), **options)
    offsets = np.linspace(-1, 1, 1000)
    prior = (
        tabulated(model, offsets, offsets).mean() if "block" in options else model.slope_variance
    )
    assert_allclose(prediction, 0, atol=1e-3)
    assert_allclose(variance, prior, rtol=1e-3)


def test_a_variance_that_dwarfs_the_increments_costs_no_precision():
    model = matern(2, 1e13)
    y = np.cumsum(np.sqrt(2 * model.semivariogram(np.diff(X, prepend=0))) * np.sin(X**2))
    between, cross = (model.semivariogram(np.subtract.outer(t, X).ravel()) for t in (X, AT + 0.1))
    ones = np.ones((len(X), 1))
    expected = solve(-between.reshape(80, 80), ones, y, -cross.reshape(6, 80), ones[:6], 0.0)
    prediction, variance = krige(estimate_of(model), 0, source_of(X, y), AT + 0.1)
    assert_allclose(prediction, expected[0], rtol=1e-6)
    assert_allclose(variance, expected[1], rtol=1e-6)


@pytest.mark.parametrize("count", [200, 2600])
@pytest.mark.parametrize("apart", [0.0, 1e-12])
@pytest.mark.parametrize("decay_rate", [1.04, 2.9, 16.0])
def test_repeats_that_differ_need_no_nugget(decay_rate, apart, count):
    x = np.arange(count) / 2.0
    source = source_of(np.append(x, x[50] + apart), np.append(np.sin(x / 5), np.sin(5) + 0.5))
    at = np.linspace(20, 30, 41)
    prediction, variance = krige(estimate_of(matern(decay_rate)), 0, source, at)
    assert np.abs(prediction - np.sin(at / 5)).max() < 0.5
    assert variance.min() >= 0
    assert variance[20] > (0 if decay_rate > 2 else 1e-3)


@pytest.mark.parametrize("count", [300, 3000])
@pytest.mark.parametrize("signal", [np.sin, lambda x: 2 * x + 1])
def test_a_noiseless_record_is_interpolated(signal, count):
    x = poisson(count) / 20
    at = np.linspace(x[5], x[-5], 500)
    estimate = estimate_of(matern(16, 3, cutoff=20 * np.pi))
    prediction, variance = krige(estimate, 0, source_of(x, signal(x)), at)
    assert_allclose(prediction, signal(at), atol=1e-4)
    assert variance.min() >= 0


@pytest.mark.parametrize("count", [80, 2500])
def test_missing_empty_and_remote_targets(count):
    x, model = poisson(count), matern(2, 3, 0.1)
    arguments = estimate_of(model, TrendTerms(0)), 0, source_of(x, np.sin(x))
    prediction, variance = krige(*arguments, np.array([np.nan, 1e200, np.inf, -1e9]))
    assert_allclose(prediction, [np.nan, 0, np.nan, 0], atol=1e-12)
    assert_allclose(variance, [np.nan, 1, np.nan, 1])
    assert krige(*arguments, np.empty(0))[0].shape == (0,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derivative": 1}, "decay rate is 2"),
        ({"derivative": 2}, "0 for values or 1"),
        ({"block": 0.0}, "positive"),
        ({"block": 1.0, "derivative": 1}, "cannot be combined"),
        ({"block": 1.0, "include_nugget": True}, "include_nugget"),
        ({"covariates": [AT]}, "0 covariates"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        krige(estimate_of(matern()), 0, source_of(X, np.sin(X)), AT, **options)


def test_too_many_targets_are_refused_before_allocating():
    with pytest.raises(ValueError, match="limit is 134,217,728"):
        krige(estimate_of(matern()), 0, source_of(X, X), np.broadcast_to(0.0, 10**11))


def test_unusable_data_are_refused():
    estimate = estimate_of(matern())
    with pytest.raises(EmptySeriesError):
        krige(estimate, 0, source_of(X, X * np.nan), AT)
    with pytest.raises(DataError, match="infinite"):
        krige(estimate, 0, source_of(X, np.append(X[1:], np.inf)), AT)
    with pytest.raises(DataError, match="5 terms"):
        krige(estimate_of(matern(), CYCLE), 0, source_of(X[:3], X[:3]), AT)
