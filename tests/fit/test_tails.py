"""The test of events, on scores whose law is known."""

import numpy as np
import pytest

from xspectral._fit.events.tails import CANDIDATE, chances


def weighed(values):
    """Return the chance of each of the squares that are candidates, from the least."""
    scores = np.sort(values**2)
    return chances(scores[scores > CANDIDATE], scores[scores <= CANDIDATE], 1.0)


def test_gaussian_records_seldom_have_an_event():
    records = np.random.default_rng(0).normal(size=(300, 2000))
    assert np.mean([weighed(each).any() for each in records]) < 0.02


@pytest.mark.parametrize("freedom", [3, 5])
def test_a_heavy_tail_is_kept_but_what_lies_far_beyond_it_is_not(freedom):
    records = np.random.default_rng(freedom).standard_t(freedom, (40, 3000))
    found = [weighed(np.append(each, 1000)) for each in records]
    assert all(each[-1] == 1 for each in found)
    assert np.mean([each[:-1].sum() / len(each) for each in found]) < 0.05


def test_many_events_beyond_a_gap_are_not_taken_for_a_tail():
    rng = np.random.default_rng(0)
    assert (weighed(np.append(rng.normal(size=900), rng.uniform(20, 90, 100)))[-100:] == 1).all()


def test_the_chance_rises_by_degrees():
    ordinary = np.random.default_rng(0).normal(size=1000)
    rising = np.array([weighed(np.append(ordinary, z))[-1] for z in np.arange(4.6, 12, 0.05)])
    assert (rising[0], rising[-1]) == (0, 1)
    assert np.diff(rising).min() >= 0
    assert np.diff(rising).max() < 0.15
