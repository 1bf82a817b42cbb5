"""The bounded sample against plain slicing, whatever the stretches that it is drawn from."""

from itertools import pairwise

import numpy as np
import pytest

from xspectral._base.points import Points
from xspectral._estimators.statistics import sample


@pytest.mark.parametrize("edges", [[0, 5003], [0, 1, 2, 1000, 1001, 4097, 5003]])
def test_levels_hold_every_fourth_point_of_the_level_below(edges, monkeypatch):
    monkeypatch.setattr(sample, "RUN", 64)
    monkeypatch.setattr(sample, "BUDGETS", (1024, 256))
    x, y = np.arange(5003.0), np.random.default_rng(0).standard_normal(5003)
    stretches = [sample.draw(Points(x, y)[a:b], a, len(x)) for a, b in pairwise(edges)]
    levels = sample.merge(*stretches).levels

    assert [len(level.index) for level in levels[3:]] == [79, 20]
    assert all(0 < len(level.index) <= 256 for level in levels[1:])
    assert 900 < len(levels[0].index) <= 1024
    for depth, level in enumerate(levels):
        starts = np.arange(0, len(x), 4**depth)
        np.testing.assert_array_equal(level.columns[1], y[starts][level.index])
