"""The parts of the adaptive fit, against dense algebra and brute force."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.kriging.dense import draw, matern, poisson, solve, tabulated
from xspectral._base.points import Points
from xspectral._estimators.adaptive.evenness import largest_steps, looks_even, may_jump, merge_steps
from xspectral._estimators.adaptive.features import Kind, find_features
from xspectral._estimators.adaptive.volatility import Ladder, log_likelihood, posterior
from xspectral._estimators.adaptive.windows import Residuals, innovations, leave_one_out
from xspectral._model.unevenness import LEVELS, Chain, Jumps, ScaleLaw

MODEL = matern(3, 20, 0.01)


def residuals(count, seed=0):
    x = poisson(count, seed)
    return Residuals(MODEL.kernel, x, draw(MODEL, x, seed), np.full(count, MODEL.nugget))


def dense_error(data, target, given):
    x, at = data.x[given], data.x[[target]]
    matrix, ones = tabulated(MODEL, x, x) + np.diag(data.noise[given]), np.ones((len(x), 1))
    prior = MODEL.variance + MODEL.nugget
    mean, variance = solve(matrix, ones, data.y[given], tabulated(MODEL, at, x), ones[:1], prior)
    return data.y[target] - mean[0], variance[0]


def test_errors_in_one_window_are_those_of_ordinary_kriging():
    data, index = residuals(20), np.arange(20)
    forward = np.array(innovations(data, data.noise[None]))[:, 0, 1:]
    assert_allclose(forward.T, [dense_error(data, k, index[:k]) for k in index[1:]], rtol=1e-6)
    wanted = [dense_error(data, k, np.delete(index, k)) for k in index]
    assert_allclose(np.transpose(leave_one_out(data)), wanted, rtol=1e-6)


def test_the_filter_matches_a_sum_over_all_paths():
    rng = np.random.default_rng(0)
    chains = [Chain(rng.dirichlet(np.full(LEVELS, 3)), persistence) for persistence in (1, 5)]
    law, ratios = ScaleLaw(-3.0, 0.5, *chains, 0.1, 7), 2 * LEVELS - 1
    squares, logs = rng.chisquare(1, (2, ratios)), rng.normal(size=(2, ratios))
    ladder = Ladder(squares, logs, np.ones(2, bool), np.array([np.inf, 1]))
    signal, noise = np.transpose(list(product(range(LEVELS), repeat=2)))
    ratio, level = LEVELS - 1 + noise - signal, law.levels[signal]
    total = level + logs[:, ratio]
    density = stats.t.pdf(np.sqrt(squares[:, ratio] / np.exp(level)), 7) * np.exp(-total / 2)
    start = np.kron(chains[0].shares, chains[1].shares)
    moves = 0.9 * np.kron(*(chain.transitions(0.5) for chain in chains)) + 0.1 * start
    paths = (start * density[0])[:, None] * moves * density[1]
    assert_allclose(start @ moves, start)
    assert log_likelihood(law, ladder) == pytest.approx(np.log(paths.sum() * 2 * np.pi))
    found, first = posterior(law, ladder), paths.sum(axis=1) / paths.sum()
    assert_allclose(found.noise[0], np.bincount(noise, first))
    assert found.spread[0] == pytest.approx(first @ total[0] ** 2 - (first @ total[0]) ** 2)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ([8], Kind.SPIKES),
        ([8, -6, 9, -7], Kind.SPIKES),
        ([8, 5, 9, 6], Kind.BURST),
        ([8] * 6, Kind.BED),
        ([4, 15, 30, 15, 4], Kind.ANOMALY),
        ([8] * 200, Kind.JUMP),
    ],
)
@pytest.mark.parametrize("first", [100, 118])
def test_features_are_told_by_their_shape(shape, kind, first):
    data = residuals(300)
    data.y[first : first + len(shape)] += shape[: 300 - first]
    (feature,) = find_features(data, 0.0, 300)
    assert (feature.kind, feature.rows[0]) == (kind, first)
    assert feature.sizes[0] == pytest.approx(shape[0], abs=4 * feature.errors[0])


def test_even_records_pass_and_seldom_have_a_jump():
    records = [residuals(300, seed) for seed in range(100)]
    assert sum(may_jump(data) for data in records) <= 2
    assert sum(map(looks_even, np.random.default_rng(0).normal(size=(1000, 400)))) >= 970
    assert sum(len(find_features(data, 0.0, 300)) for data in records) <= 2


def test_the_largest_step_is_found_across_a_border():
    x = np.arange(100.0)
    points = Points(x, np.sin(x) + 9 * (x >= 40))
    parts = [largest_steps(points[rows]) for rows in (slice(40), slice(40, 41), slice(41, None))]
    assert_allclose(merge_steps(merge_steps(*parts[:2]), parts[2])[1, 0], [39, 40])


def test_block_means_of_jumps_match_sampling():
    rng = np.random.default_rng(0)
    before, after, size = np.array([[1.0, 4], [3, 5], [2, -7]])
    low, high = np.array([[0, 1.5, 2, -3, 6, 0.5], [9, 2, 4.5, 0, 7, 2]])
    places = rng.uniform(before, after, (40_000, 1, 2))
    means = np.clip((high[:, None] - places) / (high - low)[:, None], 0, 1) @ size
    found = Jumps(before, after, size, size, size).over(low, high)
    assert_allclose(found, [means.mean(axis=0), means.var(axis=0)], atol=0.02)


def test_a_spike_soon_after_a_jump_is_a_feature_of_its_own():
    data = residuals(300)
    data.y[100:] += 5
    data.y[110] += 90
    found = [(feature.kind, *feature.rows) for feature in find_features(data, 0.0, 300)]
    assert found == [(Kind.JUMP, 100), (Kind.SPIKES, 110)]


def test_a_short_quiet_stretch_is_uneven():
    errors = np.random.default_rng(0).normal(size=100)
    assert looks_even(errors)
    assert not looks_even(errors * np.where(np.arange(100) < 15, 0.05, 1))
