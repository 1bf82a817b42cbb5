"""The pairs at every scale, against a visit to each pair."""

from itertools import pairwise

import numpy as np
import pytest

from xspectral._statistics import multiscale

RNG = np.random.default_rng(0)
X = np.cumsum(RNG.exponential(size=900) + 5000 * (RNG.random(900) < 0.005))
Y = RNG.standard_normal(900)
SCALES = multiscale.choose_scales(1.0, np.ptp(X))


@pytest.mark.parametrize("edges", [[0, 900], [0, 1, 2, 300, 303, 640, 900]])
def test_pairs_are_those_of_brute_force_whatever_the_stretches(edges):
    stretches = [multiscale.scan(X[a:b], Y[a:b], X[0], SCALES) for a, b in pairwise(edges)]
    pairs = multiscale.join(*stretches).pairs
    i, j = np.triu_indices(len(X), 1)

    close = X[j] - X[i] <= 24
    expected = [close.sum(), (X[j] - X[i])[close].sum(), ((Y[j] - Y[i])[close] ** 2).sum()]
    np.testing.assert_allclose(pairs.close.sum(axis=0), expected)
    for width, sums, occupancy in zip(SCALES.widths, pairs.gridded, pairs.occupancy, strict=True):
        node = ((X - X[0] + 0.5) // width).astype(int)
        weights = [np.ones(len(i)), Y[i] * Y[j], (Y[i] ** 2 + Y[j] ** 2) / 2]
        expected = [np.bincount(node[j] - node[i], w, 25)[:25] for w in weights]
        np.testing.assert_allclose(sums, expected, atol=1e-8)
        assert list(occupancy) == [np.sum(np.bincount(node) ** power) for power in (2.0, 4.0)]
    assert (pairs.count, pairs.squares) == pytest.approx((900, Y @ Y))
