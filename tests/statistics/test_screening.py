from dataclasses import replace

import numpy as np
import pytest

from xspectral._base.errors import DataError, EmptySeriesError
from xspectral._base.options import Options, TrendTerms
from xspectral._statistics.screening import screen, screen_statistic
from xspectral._statistics.summary import summarise, tidy

X = np.arange(200.0)
Y = np.random.default_rng(0).normal(size=200)


def summary_of(x=X, y=Y, errors=None):
    return summarise(tidy(x, y, errors))


def with_value(column, value, count=1):
    return np.append(column[count:], np.full(count, value))


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X[:0], Y[:0], "too few valid points: 0"),
        (X, np.where(X < 3, Y, np.nan), "too few valid points: 3"),
        (0 * X, Y, "only one location"),
        (X, 0 * Y + 0.1, "is constant, at 0.1"),
    ],
)
def test_a_series_with_too_little_in_it_is_empty(x, y, message):
    with pytest.raises(EmptySeriesError, match=message):
        screen(summary_of(x, y), Options())


def test_a_trend_needs_points_of_its_own():
    with pytest.raises(EmptySeriesError, match="at least 12"):
        screen(summary_of(X[:10], Y[:10]), Options(trend=TrendTerms(3, (2.0, 3.0, 5.0))))


def test_a_statistic_needs_only_a_pair():
    assert screen_statistic(summary_of(X[:2], Y[:2])) == ()
    assert "constant" in screen_statistic(summary_of(X, 0 * Y))[0]


@pytest.mark.parametrize(
    ("columns", "role", "message"),
    [
        ({"y": with_value(Y, np.inf)}, "values", "infinite"),
        ({"y": with_value(Y, -1e300)}, "values", "magnitude"),
        ({"x": with_value(X, -np.inf, 2)}, "coordinate", "infinite"),
        ({"errors": with_value(Y**2, np.inf)}, "error", "infinite"),
        ({"errors": with_value(Y**2, -1, 3)}, "error", "3 negative"),
    ],
)
def test_bad_numbers_are_errors_even_among_many_series(columns, role, message):
    with pytest.raises(DataError, match=message) as caught:
        screen(summary_of(**columns), Options())
    assert (caught.type, caught.value.role) == (DataError, role)


def test_a_float32_coordinate_is_judged_against_its_spacing():
    def notes(x):
        summary = summary_of(x.astype(np.float32).astype(float))
        return screen(replace(summary, x_precision=float(np.finfo(np.float32).eps)), Options())

    assert notes(1000 + X) == ()
    assert "float32" in notes(5e6 + 3.3 * X)[0]
    for step in (0.1, 1e-4):
        with pytest.raises(DataError, match="float32"):
            notes(5e6 + step * X)


@pytest.mark.parametrize("count", [1, 30])
@pytest.mark.parametrize("null", [-9999, -999.25, np.float32(-999.9), 9.97e36, -32768, -1e20])
def test_likely_nulls_are_noted(null, count):
    (note,) = screen(summary_of(y=with_value(30 * Y, null, count)), Options())
    assert f"{null:.6g} at {count} of 200" in note


def test_a_null_in_the_coordinate_is_noted():
    (note,) = screen(summary_of(x=with_value(X, -9999)), Options())
    assert "coordinate holds -9999" in note


@pytest.mark.parametrize(
    "y",
    [Y * 1e40, np.round(Y), 1.0 * (Y > 0), np.maximum(Y, 0), np.exp(3 * Y), X + 800, X - 99],
)
def test_honest_values_are_not_nulls(y):
    assert screen(summary_of(y=y), Options()) == ()


@pytest.mark.parametrize(
    ("x", "step"),
    [
        (X, 1.0),
        (np.repeat(X, 2)[:200], 1.0),
        (np.append(X[:100], X[100:] + 99), 298 / 199),
        (np.append(X[:100], X[100:] + 1e6), 1.0),
        (np.append(X[2:], [-1e30, 1e9]), 1.0),
    ],
)
def test_the_mean_step_ignores_only_giant_gaps(x, step):
    assert summary_of(x).step == pytest.approx(step, rel=1e-12)
