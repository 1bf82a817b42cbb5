"""One series under a model, as the searches for spikes and jumps take it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xspectral._base.points import Flags, Floats, Points
from xspectral._fit.events.tails import CANDIDATE, usual
from xspectral._linear.regression import Regression
from xspectral._model.nonstationarity import Jumps
from xspectral._statistics.sample import Sample

FEWEST_POINTS = 12
"""Beyond the terms of the trend. Fewer cannot show what is usual."""

_ROUNDED, _RESTING = 0.2, 0.9  # Quantiles of the changes.
_RECURRING = 3  # How many changes must reach a size for it to be usual.
_EXACT = 1e-6  # Of a change.
_TIED = 0.1  # The share of equal neighbours that shows values to be rounded.


@dataclass(frozen=True)
class Series:
    """The points of its `sample` are as they were measured."""

    sample: Sample
    regression: Regression
    values: Floats
    """Less what is no concern of the regression: an offset, and any sinusoids."""
    resolution: float
    """No smaller change is an event, whatever the model says."""
    total: int
    """How many points are searched in all. False alarms are rare among them all."""
    nugget: float
    censored: bool = False
    """The readings of censored values hardly stray, and must not lower the usual score below 1."""

    @property
    def short(self) -> bool:
        return len(self.values) < self.regression.design.shape[1] + FEWEST_POINTS

    @property
    def share(self) -> float:
        return min(len(self.sample.rows) / self.total, 1.0)

    @property
    def bar(self) -> float:
        """The least score of a candidate. Chance alone seldom gives a long series one to weigh."""
        return max(2 * np.log(len(self.values)) + 4, CANDIDATE)

    @cached_property
    def least_change(self) -> float:
        """In a record that mostly rests, as rain does, any change of a usual size is ordinary."""
        return max(self.resolution, _move(self.sample.points, _RESTING))

    @property
    def precision(self) -> Floats:
        """Of each value, given all the others. It is zero for a copy."""
        return self.regression.whitener.band[:, 0]

    @cached_property
    def usable(self) -> Flags:
        return self.precision > 0

    def with_steps(self, jumps: Jumps) -> Regression:
        if not jumps:
            return self.regression
        steps = np.unique(np.searchsorted(self.sample.points.x, jumps.after))
        return replace(self.regression, steps=steps)

    def scores(self, weighted: Floats) -> Floats:
        """Return each squared error of prediction from all the other points, over its variance."""
        return weighted**2 / np.where(self.usable, self.precision, np.nan)

    def usual(self, scores: Floats, precision: Floats) -> Floats:
        """Return the usual size of the points' `scores`, for changes of such a `precision`."""
        return usual(scores, np.maximum(self.least_change**2 * precision, self.censored))


def resolution_of(points: Points) -> float:
    """Return the step to which the values are rounded, if neighbours are often equal, or zero."""
    return _move(points, _ROUNDED)


def _move(points: Points, most: float) -> float:
    """Return a quantile of the changes that are not zero: the share of zeros, or `most`."""
    changes = np.abs(points.y[1:] - points.y[:-1])[points.x[1:] > points.x[:-1]]
    moved = changes[changes > 0]
    if not 0 < len(moved) < (1 - _TIED) * len(changes):
        return 0.0
    usual = np.sort(moved)[: 1 - _RECURRING]
    if not len(usual):  # The few changes are the events of an exact record.
        return _EXACT * float(moved.min())
    return float(np.quantile(usual, np.clip(1 - len(moved) / len(changes), _ROUNDED, most)))
