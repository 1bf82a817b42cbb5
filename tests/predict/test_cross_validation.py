"""Cross-validation, against one dense solve for each point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.predict.dense import (
    LINES,
    draw,
    estimate_of,
    matern,
    poisson,
    solve,
    source_of,
    tabulated,
)
from xspectral._base.options import TrendTerms
from xspectral._chunked.kriging.simulation import simulate
from xspectral._chunked.kriging.validation import cross_validate


def withheld(model, terms, x, y, noise, gap, rows):
    """Return the prediction, its variance and linear interpolation at each of some rows."""
    matrix, design = tabulated(model, x, x) + np.diag(noise), terms.design(x, None, x.mean())
    answers = []
    for row in rows:
        kept = np.arange(len(x)) != row if gap is None else np.abs(x - x[row]) > gap / 2
        inner, cross = matrix[kept][:, kept], matrix[[row]][:, kept]
        kriged = solve(inner, design[kept], y[kept], cross, design[[row]], matrix[row, row])
        answers.append([*np.ravel(kriged), np.interp(x[row], x[kept], y[kept])])
    return np.transpose(answers)


@pytest.mark.parametrize("gap", [None, 0.0, 7.0, 100.0])
@pytest.mark.parametrize("terms", [TrendTerms(0), TrendTerms(2, (23.0,))])
def test_a_short_record_matches_dense_solves(terms, gap):
    model, x = matern(3, 10, 0.02, LINES), poisson(120)
    y, errors = draw(model, x), np.linspace(0, 0.1, len(x))
    prediction, variance, linear = withheld(model, terms, x, y, 0.02 + errors, gap, range(len(x)))
    found = cross_validate(estimate_of(model, terms), 0, source_of(x, y, errors), gap=gap)
    assert_allclose([found.prediction, found.variance], [prediction, variance], rtol=1e-6)
    assert_allclose(found.linear, linear)
    assert_allclose(found.residual, (y - prediction) / np.sqrt(variance), atol=1e-6)
    assert found.rmse == pytest.approx(np.sqrt(np.mean((y - prediction) ** 2)))
    assert found.coverage == np.mean(np.abs(found.residual) < 1.96)
    assert found.skill == pytest.approx(1 - found.rmse / np.sqrt(np.mean((y - linear) ** 2)))


@pytest.mark.parametrize(("nugget", "gap"), [(0.01, None), (4.0, None), (0.01, 12.0), (0.5, 900.0)])
def test_a_long_record_is_close_to_dense_solves(nugget, gap):
    model, x, rows = matern(3, 60, nugget), poisson(2100), [0, 128, 1001]
    y = draw(model, x)
    prediction, variance, _ = withheld(model, TrendTerms(0), x, y, np.full(2100, nugget), gap, rows)
    found = cross_validate(estimate_of(model, TrendTerms(0)), 0, source_of(x, y), gap=gap)
    assert np.abs((found.prediction[rows] - prediction) / np.sqrt(variance)).max() < 0.1
    assert_allclose(found.variance[rows], variance, rtol=0.01)


def test_results_follow_the_rows_through_shuffles_repeats_and_missing_values():
    model, x = matern(2, 10, 0.1), np.round(poisson(90))
    y = draw(model, x)
    expected = withheld(model, TrendTerms(), x, y, np.full(90, 0.1), None, range(90))[0]
    order = np.random.default_rng(0).permutation(92)
    source = source_of(np.append(x, [np.nan, 5.0])[order], np.append(y, [1.0, np.nan])[order])
    found = cross_validate(estimate_of(model), 0, source)
    assert_allclose(found.prediction, np.append(expected, [np.nan, np.nan])[order], rtol=1e-7)
    assert not found.outlier.any()


def test_a_gap_that_leaves_nothing_gives_nan():
    x = np.arange(21.0)
    found = cross_validate(estimate_of(matern()), 0, source_of(x, np.sin(x)), gap=24.0)
    assert_array_equal(np.isnan(found.prediction), np.abs(x - 10) <= 2)


def realisation(model, count):
    x = poisson(count)
    return x, simulate(estimate_of(model), 0, None, x, size=1, seed=4, include_nugget=True)[0]


@pytest.mark.parametrize("model", [matern(2, 10), matern(6, 5, 1e-6), matern(3, 50, 1.0)])
def test_clean_data_have_no_outliers(model):
    found = cross_validate(estimate_of(model), 0, source_of(*realisation(model, 10_000)))
    assert not found.outlier.any()
    assert found.coverage == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("count", [900, 5000])
@pytest.mark.parametrize("folded", [False, True])
def test_spikes_are_flagged_and_their_neighbours_are_not(count, folded):
    x, y = realisation(matern(4, 20, 1e-3), count)
    spikes = np.sort(np.r_[0, 127, 128, 400, 402, 450:count:23])
    y[spikes] += 2 * (-1.0) ** (spikes // 3)
    nugget = 1e-3 + folded * 4 * len(spikes) / count
    found = cross_validate(estimate_of(matern(4, 20, nugget)), 0, source_of(x, y))
    assert_array_equal(np.flatnonzero(found.outlier), spikes)
