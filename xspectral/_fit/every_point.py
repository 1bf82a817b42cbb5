"""What the points beyond a long record's sample add: their spikes and jumps, and their pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Points
from xspectral._fit.cycles.sinusoids import Sinusoids
from xspectral._fit.events.search import EventSearch
from xspectral._fit.loop import Fit
from xspectral._fit.spectrum.problem import VAGUE
from xspectral._linear.section import Section
from xspectral._model.nonstationarity import Events, Nonstationarity
from xspectral._statistics import multiscale
from xspectral._statistics.summary import Summary

_NEGLIGIBLE = 2e-4  # Of the variance of predicting a point. No bin is trusted so closely.


@dataclass(frozen=True)
class Frame:
    """What puts any points of one series in the terms of the fit."""

    series: int
    summary: Summary
    terms: TrendTerms
    coefficients: Floats
    sinusoids: Sinusoids
    events: Events
    cutoff: float
    scale: float
    vague: float
    """A point whose known error variance exceeds this is in no pair."""
    scales: multiscale.Scales
    search: EventSearch

    def events_in(self, section: Section) -> Events:
        return self.search.of_section(section, self.events, self._left(section.points))

    def pairs_in(self, points: Points, offset: int) -> multiscale.PairedStretch:
        good = slice(None) if points.error_variance is None else points.error_variance <= self.vague
        x, left = points.x[good], self._left(self.events.trimmed.cleaned(points, offset))[good]
        x, left = (x, left) if len(x) else (points.x[:1], np.zeros(1))
        x = (x - self.summary.start) * self.cutoff
        return multiscale.scan(x, left / self.scale, 0.0, self.scales)

    def _left(self, points: Points) -> Floats:
        centre = self.summary.centre
        left = points.y - self.terms.at(points, centre, self.coefficients)
        return left - self.sinusoids.at(self.series, points.x - centre) if self.sinusoids else left


def disturb_pairs(events: Sequence[Events], counts: Sequence[int]) -> bool:
    """Among enough points, chance alone gives a few spikes, which are not worth another read."""
    spikes = Events.joined(*events).spikes
    excess = np.sum((spikes.apart * spikes.sizes) ** 2 / spikes.variance) / sum(counts)
    return any(own.jumps for own in events) or bool(excess > _NEGLIGIBLE)


def frames_of(fit: Fit) -> list[Frame]:
    problem, parts, options = fit.problem, fit.parts, fit.problem.options
    sinusoids = parts.solution.sinusoids
    found = zip(2 * np.pi / sinusoids.omega, parts.solution.variance, strict=True)
    terms = replace(options.trend, sinusoids=tuple(found))
    rules = Nonstationarity(parts.resolution, scales=fit.scales and fit.scales.process)
    search = EventSearch(replace(fit.model), terms, rules, options.adaptive)
    vague = VAGUE * problem.scale**2 * (1 + np.median(problem.blocks.nodes.error_variance))
    common = problem.cutoff, problem.scale, float(vague), problem.sampling.scales, search
    each = zip(problem.sampling.summaries, problem.trends, parts.events, strict=True)
    return [
        Frame(series, summary, options.trend, trend, sinusoids, events, *common)
        for series, (summary, trend, events) in enumerate(each)
    ]
