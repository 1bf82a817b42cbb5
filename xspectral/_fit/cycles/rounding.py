"""Coordinates that copy the spectrum to other frequencies: a grid, and an even one rounded."""

import numpy as np

from xspectral._base.points import Floats
from xspectral._statistics.sample import RUN, Sample

_SHARE = 0.95  # Of the steps. The rest may be gaps.
_COARSE = 0.05  # Of the mean step. Finer rounding, such as the calendar's of months, is harmless.
_LAG = 16


def grid_step(sample: Sample) -> float:
    """Return the shortest step if all are whole multiples of it, or else zero."""
    steps = np.diff(_first_run(sample))
    shortest = steps.min(where=steps > 0, initial=np.inf)
    multiples = steps / shortest
    return float(shortest) if np.abs(multiples - np.rint(multiples)).max() < 1e-3 else 0.0


def rounding_step(sample: Sample) -> float:
    """Return the step to which the locations seem to have been rounded, or else zero.

    Neighbours then lie one of two whole numbers of such steps apart, and so do points further
    apart, which a random choice between the two would not give.
    """
    x = _first_run(sample)
    if len(x) < 4 * _LAG:
        return 0.0
    steps, far = np.diff(x), x[_LAG:] - x[:-_LAG]
    short, long = np.quantile(steps, [0.02, 0.98], method="nearest")
    quantum = long - short
    if quantum <= _COARSE * long:
        return 0.0
    whole = np.abs(steps / quantum - np.rint(steps / quantum)) < 0.01
    steady = np.abs(far[_LAG:] - far[:-_LAG]) < 1.5 * quantum
    return float(quantum) if min(whole.mean(), steady.mean() + 0.15) > _SHARE else 0.0


def _first_run(sample: Sample) -> Floats:
    return sample.points.x[np.sort(sample.finest)[:RUN]]
