"""Expectation propagation: the Gaussian reading that stands for each censored value.

It is the one that, with what all the other points predict, gives the mean and the variance that
this prediction has once it is cut off at the bound (Minka, 2001).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspectral._base.normal import median
from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Integers, Points
from xspectral._fit.spectrum.sampling import layout_of
from xspectral._linear.regression import regression_under
from xspectral._linear.trend import conditioned
from xspectral._model.interface import Model
from xspectral._statistics.sample import whole

_DAMPING = 0.75  # Neighbours move at once, and each would do the work of all.
_LEAST_GAIN = 1e-4  # The share of a prediction's variance that even a slack bound takes away.
_FAR = 1e3  # Standard deviations, beyond which the moments are lost to rounding.
_TREND_SPREAD = 3.0  # In standard deviations. It holds the mean of a stretch that is all censored.
_FIRST_VARIANCE = 3.0  # Over the record's. Tight readings would be slow to let go.
_MOST_SWEEPS, _SETTLED = 30, 0.005


@dataclass(frozen=True)
class Bounds:
    """The censored points of a series, and their readings."""

    rows: Integers
    side: Floats
    beyond: Floats
    """How far each reading lies above its bound."""
    variance: Floats
    """What it has beyond the noise."""
    expected: Floats
    """How far the variable itself is expected to lie above each bound."""
    moved: float = np.inf
    """The root mean square change of that in the last sweep, in standard deviations."""

    @classmethod
    def first(cls, side: Floats, deviation: float) -> Self:
        """Start at the mean of a normal variable that lies beyond its bound so often."""
        from scipy.special import ndtri

        rows = np.flatnonzero(side)
        own = side[rows]
        score = ndtri(np.where(own > 0, np.sum(own > 0), np.sum(own < 0)) / (len(side) + 1))
        beyond = own * deviation * (score + cut_off(score)[0])
        return cls(rows, own, beyond, np.full(len(rows), _FIRST_VARIANCE * deviation**2), beyond)

    def scaled(self, factor: float) -> Self:
        beyond, expected = factor * self.beyond, factor * self.expected
        return replace(self, beyond=beyond, variance=factor**2 * self.variance, expected=expected)

    def applied(self, points: Points) -> Points:
        """Move the values that stand at their bounds."""
        if not len(self.rows):
            return points
        y, known = points.y.copy(), points.known.copy()
        y[self.rows] += self.beyond
        known[self.rows] += self.variance
        return replace(points, y=y, error_variance=known)

    def swept(self, weighted: Floats, diagonal: Floats) -> Self:
        """Renew all the readings, given r = Q (y - trend) and the diagonal of Q."""
        if not len(self.rows):
            return replace(self, moved=0.0)
        used = diagonal[self.rows] > 0  # A copy of another point is in no block.
        total = 1 / np.where(used, diagonal[self.rows], 1 / self.variance)
        mean = self.beyond - weighted[self.rows] * total
        variance = np.maximum(total - self.variance, self.variance / _FAR**2)
        pull, gain = cut_off(self.side * mean / np.sqrt(variance))
        shift = self.side * np.sqrt(variance) * pull
        gain = np.clip(gain, _LEAST_GAIN, 1 - 1 / _FAR**2)
        reading, noise = mean + shift / gain, variance * (1 - gain) / gain
        new, old = used * _DAMPING / noise, (1 - used * _DAMPING) / self.variance
        beyond, expected = (new * reading + old * self.beyond) / (new + old), mean + shift
        moved = np.sqrt(np.sum((expected - self.expected) ** 2) / np.sum(variance * (1 - gain)))
        return replace(
            self, beyond=beyond, variance=1 / (new + old), expected=expected, moved=moved
        )


def deviation_of(exact: Floats, share: float) -> float:
    """Return that of a normal variable, given its values in a tail that holds such a `share`."""
    from scipy.special import ndtri

    return float(exact.std() / np.sqrt(1 - cut_off(ndtri(np.array(share)))[1]))


def cut_off(score: Floats) -> tuple[Floats, Floats]:
    """Return the mean of a standard normal variable above -`score`, and what its variance loses."""
    from scipy.special import erfcx

    score = np.clip(score, -_FAR, 30)
    pull = np.sqrt(2 / np.pi) / erfcx(-score / np.sqrt(2))
    return pull, pull * (pull + score)


def with_bounds(points: Points, side: Floats, model: Model, terms: TrendTerms) -> Points:
    """Move the censored values of some points, under a model that is finished."""
    if not side.any():
        return points
    bounds = Bounds.first(side, np.sqrt(model.variance + model.nugget))
    design = np.matmul(*conditioned(terms, points, (points.x[0] + points.x[-1]) / 2))
    layout, level = layout_of(whole(points).centred()), median(points.y) * bool(terms.powers)
    precision = np.eye(len(terms)) / (
        _TREND_SPREAD**2 * (model.variance + model.nugget + points.y.var())
    )
    for _ in range(_MOST_SWEEPS):
        moved = bounds.applied(points)
        regression = regression_under(model, moved, layout, design)
        weighted = regression.whitener.solve(moved.y - level)
        trend = np.linalg.solve(regression.information + precision, weighted @ regression.design)
        weighted = weighted - regression.weighted_design @ trend
        bounds = bounds.swept(weighted, regression.whitener.diagonal)
        if bounds.moved < _SETTLED:
            break
    return bounds.applied(points)
