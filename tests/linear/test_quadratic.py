"""The bounded step of the search."""

import numpy as np

from xspectral._fit.spectrum.scoring import stepped
from xspectral._linear.quadratic import bounded_step


def test_a_step_that_meets_a_bound_is_exactly_on_it():
    rng, met = np.random.default_rng(0), 0
    for _ in range(100):
        root, high = rng.normal(size=(6, 6)), rng.random(6)
        low = -rng.random(6) * (rng.random(6) < 0.5)
        step = bounded_step(root @ root.T, 3 * rng.normal(size=6), low, high)
        at = rng.normal(size=6)
        moved = stepped(at, step, at + low, at + high)
        distance = np.minimum(moved - (at + low), at + high - moved)
        assert not distance[distance < 1e-12].any()
        met += np.sum(distance == 0)
    assert met > 100
