"""Kriging of long records, against the same record kriged exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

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
from xspectral._chunked.kriging import sections
from xspectral._chunked.kriging.prediction import krige

COUNT = 1200
EVEN = poisson(COUNT)
GAPPED = EVEN + 150 * (np.arange(COUNT) // 260)
CLUSTERED = np.sort(np.repeat(10 * poisson(12), 100) + np.sin(EVEN) / 50)
CASES = {
    "rough": (matern(2, 10), EVEN),
    "smooth": (matern(8, 3, 1e-8), EVEN),
    "noisy": (matern(4, 60, 5.0), EVEN),
    "gaps": (matern(3, 200, 0.05), GAPPED),
    "clusters": (matern(4, 30, 1.0), CLUSTERED),
    "lines": (matern(4, 10, 0.1, LINES), GAPPED),
}


@pytest.fixture
def both(monkeypatch):
    """Return a function that kriges exactly, and then as if the record were too long for that."""

    def run(*arguments, **options):
        exact = krige(*arguments, **options)
        with monkeypatch.context() as patch:
            patch.setattr(sections, "EXACT_POINTS", 0)
            return exact, krige(*arguments, **options)

    return run


def assert_close_to_exact(exact, local):
    # Kriging is a projection, so the squared difference is what adds to the mean squared error.
    assert np.mean((local[0] - exact[0]) ** 2 / exact[1]) < 0.01
    assert np.mean(local[1] / exact[1]) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("options", [{}, {"block": 3.0}, {"block": 400.0}])
@pytest.mark.parametrize("case", CASES)
def test_the_error_is_within_a_percent_of_exact(both, case, options):
    model, x = CASES[case]
    at = np.random.default_rng(0).uniform(x[0] - 20, x[-1] + 20, 400)
    assert_close_to_exact(*both(estimate_of(model), 0, source_of(x, draw(model, x)), at, **options))


@pytest.mark.parametrize("case", ["smooth", "noisy", "clusters", "lines"])
def test_slopes_are_within_a_percent_of_exact(both, case):
    model, x = CASES[case]
    at = np.linspace(x[0], x[-1], 400)
    source = source_of(x, draw(model, x))
    assert_close_to_exact(*both(estimate_of(model), 0, source, at, derivative=1))


def test_trends_and_known_errors_are_honoured(both):
    rng, model = np.random.default_rng(3), matern(3, 50, 0.01)
    errors, at = rng.lognormal(-1, 2, COUNT), np.linspace(-300, 2000, 400)
    y = draw(model, GAPPED) + np.sqrt(errors) * rng.normal(size=COUNT) + 3 * np.cos(GAPPED) + GAPPED
    source, estimate = (
        source_of(GAPPED, y, errors, [np.cos(GAPPED)]),
        estimate_of(model, TrendTerms(2, (90.0,), 1)),
    )
    assert_close_to_exact(*both(estimate, 0, source, at, covariates=[np.cos(at)]))


@pytest.mark.parametrize("share", [0.02, 0.1])
def test_a_few_precise_points_among_noisy_ones_are_found(both, share):
    rng, model = np.random.default_rng(0), matern(4, 100, 1e-4)
    errors, at = np.where(rng.random(COUNT) < share, 1e-4, 10.0), np.linspace(0, EVEN[-1], 400)
    y = draw(model, EVEN) + np.sqrt(errors) * rng.normal(size=COUNT)
    assert_close_to_exact(*both(estimate_of(model), 0, source_of(EVEN, y, errors), at))


@pytest.mark.parametrize("case", ["noisy", "gaps", "lines"])
def test_tiles_are_close_to_a_dense_solve(both, case):
    model, x = CASES[case]
    y, at = draw(model, x), np.linspace(x[0] - 50, x[-1] + 50, 400)
    matrix, ones = tabulated(model, x, x) + model.nugget * np.eye(COUNT), np.ones((COUNT, 1))
    dense = solve(matrix, ones, y, tabulated(model, at, x), ones[:400], model.variance)
    assert_close_to_exact(dense, both(estimate_of(model), 0, source_of(x, y), at)[1])


def test_predictions_do_not_jump_between_tiles(both):
    model, x = CASES["noisy"]
    at = np.linspace(400, 600, 8001)
    exact, local = both(estimate_of(model), 0, source_of(x, draw(model, x)), at)
    difference = local[0] - exact[0]
    assert np.abs(np.diff(difference)).max() < 0.05 * np.abs(difference).max()


@pytest.mark.parametrize("uneven", [False, True])
def test_an_answer_does_not_depend_on_the_other_targets(uneven):
    x = poisson(50_000)
    errors = np.random.default_rng(1).lognormal(3, 3, len(x)) if uneven else None
    source = source_of(x, np.sin(x / 300) + np.sin(x**2), errors)
    arguments = estimate_of(matern(3, 500, 1e-3 if uneven else 20.0)), 0, source
    at = np.random.default_rng(0).uniform(0, 50_000, 3000)
    together = np.array(krige(*arguments, at))
    for index in (0, 1, 2):
        assert_allclose(krige(*arguments, at[[index]]), together[:, [index]], rtol=1e-10)


def test_a_grid_gives_the_same_answer_in_other_units():
    x, at = np.arange(3000.0), np.linspace(-5, 3005, 500)
    y = np.sin(x / 40) + np.sin(x**2)
    plain = krige(estimate_of(matern(3, 40, 0.5)), 0, source_of(x, y), at)
    model = matern(3, 4, 0.5, cutoff=10 * np.pi)
    moved = krige(estimate_of(model), 0, source_of(x / 10 + 5e6, y), at / 10 + 5e6)
    assert_allclose(moved, plain, atol=1e-5)
