"""The search of a series for spikes and jumps together, under any model or under none yet."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from xspectral._base.normal import MEDIAN_SQUARE, median
from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Integers, Points
from xspectral._fit.events.jumps import find_jumps
from xspectral._fit.events.series import FEWEST_POINTS, Series
from xspectral._fit.events.spikes import find_spikes
from xspectral._fit.spectrum.prior import smooth_log_weights
from xspectral._fit.spectrum.sampling import layout_of
from xspectral._linear.regression import regression_under
from xspectral._linear.section import Section
from xspectral._linear.trend import conditioned
from xspectral._model.interface import Estimate, Model
from xspectral._model.kernel import semivariogram_matrix
from xspectral._model.nonstationarity import Events, Nonstationarity
from xspectral._model.refined import RefinedModel
from xspectral._statistics.sample import whole

_STRETCH, _OVERLAP = 2**12, 2**8
SEARCH_MARGIN = _STRETCH + 2 * _OVERLAP
"""No event of a long record depends on a point that lies further from it."""
_WALK_BANDS, _WALK_STRIDE = 44, 8
_LEAST_SHARE = 0.1  # Of the semivariance of neighbours, for the walk and for its noise.
_GROUP = 64  # Steps that show what is usual.
_SUSPECT = 10.0  # Beyond twice the log of the number of steps: a score that chance seldom gives.


def random_walk(points: Points) -> RefinedModel:
    """Return the model to search by at first. No spike can bend it, or reach far under it."""
    (near, far), step = np.zeros((2, 2)), np.ptp(points.x) / len(points) or 1.0
    for found, apart in ((near, 1), (far, min(_WALK_STRIDE, len(points) // 2))):
        squares = (points.y[apart:] - points.y[:-apart]) ** 2 / (2 * MEDIAN_SQUARE)
        found[0] = median(points.x[apart:] - points.x[:-apart])
        found[1] = median(squares[squares > 0]) if squares.any() else 1.0
    # The line through the two semivariances, but with some of each part.
    slope = (far[1] - near[1]) / max(far[0] - near[0], step / _WALK_STRIDE)
    slope = max(min(slope, near[1] / max(near[0], 1e-9 * step)), _LEAST_SHARE * near[1] / step)
    nugget = max(near[1] - slope * near[0], _LEAST_SHARE * near[1])
    unit, rise = _unit_walk()
    return unit.rescaled(np.pi / step, slope * step / rise, nugget)


@cache
def _unit_walk() -> tuple[RefinedModel, float]:
    """Return a walk, and its semivariance at one step."""
    weights = np.exp(smooth_log_weights(_WALK_BANDS, -np.inf, 2.0))
    walk = RefinedModel(np.pi, weights, 2.0, 0.0, np.empty((0, 4)), np.empty((0, 0)))
    return walk, float(walk.semivariogram(np.ones(1))[0])


@dataclass(frozen=True)
class EventSearch:
    """The search of data under a fit that is finished, and that their events do not move."""

    model: Model
    terms: TrendTerms
    nonstationarity: Nonstationarity
    jumps: bool = True
    censored: bool = False
    """If so, no random walk can be read from the values."""

    @classmethod
    def under(cls, estimate: Estimate, series: int) -> Self:
        nonstationarity = estimate.nonstationarity or Nonstationarity()
        return cls(
            estimate.residual_model,
            estimate.terms(series),
            nonstationarity,
            censored=estimate.options.censored,
        )

    def of_whole(self, points: Points, total: int) -> Events:
        """Search under a random walk, and then under the model until nothing is hidden."""
        if len(points) < len(self.terms) + FEWEST_POINTS or not np.ptp(points.x):
            return Events()
        sample, rules, events = whole(points).centred(), self.nonstationarity, Events()
        layout, values = layout_of(sample), points.y - median(points.y)
        terms = replace(self.terms, powers=max(self.terms.powers, 1))
        design = np.matmul(*conditioned(terms, points, (points.x[0] + points.x[-1]) / 2))

        walk, step = random_walk(points), np.median(np.diff(points.x), keepdims=True)
        # A nugget far above the usual difference of neighbours is that of the spikes themselves.
        most = (
            np.inf
            if rules.scales or self.censored
            else 2 * (walk.nugget + walk.semivariogram(step)[0])
        )
        for model in (self.model if self.censored else walk, self.model):
            regression = regression_under(model, points, layout, design, most_noise=most)
            series = Series(
                sample, regression, values, rules.resolution, total, model.nugget, self.censored
            )
            events = self._weighed(series, events)
        return self._weighed(series, events) if events else events

    def of_section(self, section: Section, known: Events, left: Floats | None = None) -> Events:
        """Search the stretches that begin where a section of a long record answers.

        Given the residuals that are `left`, only those are searched that have a large step, or
        that hold one of the `known` events.
        """
        points, found = section.points, [Events()]
        for own, wide in section.own_stretches(_STRETCH, _OVERLAP):
            part, first = points[wide], section.offset + wide.start
            marked = (known.jumps.after >= part.x[0]) & (known.jumps.before <= part.x[-1])
            quiet = left is not None and not self._steps_far(part, left[wide], section.total)
            if quiet and not marked.any() and not known.spikes.among(first, len(part)):
                continue
            events = self.of_whole(part, section.total)
            spikes = events.spikes.among(own.start - wide.start, own.stop - own.start)
            after = np.searchsorted(points.x, events.jumps.after)
            jumps = events.jumps[(after >= own.start) & (after < own.stop)]
            found.append(
                Events(replace(spikes, rows=spikes.rows + section.offset + own.start), jumps)
            )
        return Events.joined(*found)

    def outliers(self, section: Section) -> Integers:
        """Return the rows of the record that are likely spikes, in all of a section."""
        everywhere = replace(section, low=-np.inf, high=np.inf)
        return self.of_section(everywhere, Events()).spikes.likely.rows

    def _weighed(self, series: Series, last: Events) -> Events:
        found = replace(last, spikes=find_spikes(series, last))
        return replace(found, jumps=find_jumps(series, found)) if self.jumps else found

    def _steps_far(self, points: Points, left: Floats, total: int) -> bool:
        semivariance = semivariogram_matrix(self.model.kernel, np.zeros(1), np.diff(points.x))[0]
        variance = 2 * (semivariance + self.model.nugget) + points.known[1:] + points.known[:-1]
        scores = np.diff(left) ** 2 / np.maximum(variance, np.finfo(float).tiny)
        if not (scores > (bar := 2 * np.log(total) + _SUSPECT)).any():
            return False
        # In a rough stretch, a step must stand out among those around it too.
        groups = np.pad(scores, (0, -len(scores) % _GROUP), "symmetric").reshape(-1, _GROUP)
        usual = np.pad(np.sort(groups)[:, _GROUP // 2] / MEDIAN_SQUARE, 1, "edge")
        around = np.max([usual[:-2], usual[1:-1], usual[2:]], axis=0)
        return bool((groups.max(axis=1) > bar * np.maximum(around, 1)).any())
