"""The bounded sample against plain slicing, whatever the stretches that it is drawn from."""

from itertools import pairwise

import numpy as np
import pytest

from xspectral._base.points import Points
from xspectral._statistics import sample


@pytest.mark.parametrize("edges", [[0, 5003], [0, 1, 2, 1000, 1001, 4097, 5003]])
def test_levels_hold_every_fourth_point_of_the_level_below(edges, monkeypatch):
    monkeypatch.setattr(sample, "RUN", 64)
    monkeypatch.setattr(sample, "BUDGETS", (1024, 256))
    x, y = np.arange(5003.0), np.random.default_rng(0).standard_normal(5003)
    stretches = [sample.draw(Points(x, y)[a:b], a, len(x)) for a, b in pairwise(edges)]
    merged = sample.merge(*stretches)
    levels = list(merged.levels())

    assert [len(level.positions) for level in levels[3:]] == [79, 20]
    assert all(0 < len(level.positions) <= 256 for level in levels[1:])
    assert 900 < len(levels[0].positions) <= 1024
    for depth, level in enumerate(levels):
        wanted = y[:: 4**depth][level.positions]
        np.testing.assert_array_equal(merged.points.y[level.places], wanted)


@pytest.mark.parametrize("count", [9, 100, 1003])
def test_a_centred_sample_has_the_same_levels_when_reversed(count):
    x, y = np.arange(float(count)), np.random.default_rng(count).standard_normal(count)
    forwards, backwards = (sample.whole(Points(x, v)).centred() for v in (y, y[::-1]))
    for one, other in zip(forwards.levels(), backwards.levels(), strict=True):
        np.testing.assert_array_equal(one.positions, other.positions)
        np.testing.assert_array_equal(y[one.places], y[::-1][other.places])


def test_a_landmark_is_always_in_the_sample(monkeypatch):
    monkeypatch.setattr(sample, "RUN", 64)
    monkeypatch.setattr(sample, "BUDGETS", (256, 256))
    x = np.arange(5003.0)
    for row in (0, 777, 3001, 5002):
        drawn = sample.draw(Points(x, x), 0, len(x), (row,))
        assert row in drawn.rows[drawn.finest]
