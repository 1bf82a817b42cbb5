"""Runs that are set free, against dense conditioning."""

import numpy as np
from numpy.testing import assert_allclose

from xspectral._fit.events.runs import LONGEST, Runs
from xspectral._linear.whitener import REACH


def test_a_run_moves_to_what_the_other_points_expect():
    rng, index = np.random.default_rng(0), np.arange(60)
    covariance = np.exp(-np.abs(index - index[:, None]) / 5) + 0.1 * np.eye(60)
    y, precision = np.linalg.cholesky(covariance) @ rng.normal(size=60), np.linalg.inv(covariance)
    band = np.column_stack([np.pad(precision.diagonal(k), (0, k)) for k in range(REACH)])
    runs = Runs(np.array([0, 20, 40]), np.array([1, 25, 40 + LONGEST]))
    scores, moves, variance = runs.freed(band, precision @ y, np.full(60, 1e3), np.zeros(60))
    for score, start, stop in zip(scores, *runs, strict=True):
        own, rest = index[start:stop], np.delete(index, np.s_[start:stop])
        weights = np.linalg.solve(covariance[rest][:, rest], covariance[rest][:, own]).T
        left = (covariance[own][:, own] - weights @ covariance[rest][:, own]).diagonal()
        assert_allclose(moves[own], y[own] - weights @ y[rest])
        assert_allclose(variance[own], left)
        assert_allclose(score, (moves[own] ** 2 / left)[[0, -1]].min() / 1e3)


def test_runs_between_some_ends_are_all_that_are_short_enough():
    ends = [3, 4, 18, 19, 50]
    wanted = [(a, b + 1) for a in ends for b in ends if 0 <= b - a < LONGEST]
    assert list(zip(*Runs.between(np.array(ends)), strict=True)) == wanted
