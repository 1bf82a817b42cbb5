"""What the points beyond a long record's sample add: their spikes and jumps, and their pairs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Points
from xspectral._fit.cycles.sinusoids import Sinusoids
from xspectral._fit.events.events import Search
from xspectral._fit.rounds import Round
from xspectral._fit.spectrum.problem import VAGUE
from xspectral._fit.spectrum.search import update
from xspectral._fit.spectrum.whittle import FrequencyBins
from xspectral._linear.section import Section
from xspectral._model.nonstationarity import Events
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
    search: Search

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
        if self.terms.flat:  # A constant needs no design matrix.
            left = points.y - self.coefficients.sum()
        else:
            left = points.y - self.terms.design_of(points, centre) @ self.coefficients
        return (
            left - self.sinusoids.at(self.series, points.x - centre)
            if len(self.sinusoids)
            else left
        )


Read = Callable[[Sequence[Frame], bool, bool], tuple[Sequence[Events], multiscale.Pairs | None]]
"""Reads the records once. The two flags ask for their events, and for their pairs."""


def with_every_point(fit: Round, read: Read | None) -> tuple[Round, FrequencyBins | None]:
    """Return the fit that all points give, and the bins of their pairs."""
    samples = fit.sampling.samples
    if read is None or not fit.sampling.sampled:
        return fit, fit.cycles.remainder.bins
    # Most records have no events that matter, and then one read serves for both.
    found, pairs = read(
        _frames(fit), True, not _disturb_pairs(fit.events, [len(s.rows) for s in samples])
    )
    each = zip(samples, fit.events, found, strict=True)
    fit = fit.given([own if sample.whole else new for sample, own, new in each])
    if pairs is None or _disturb_pairs(fit.events, [s.count for s in samples]):
        pairs = read(_frames(fit), False, True)[1]
    assert pairs is not None
    bins = (problem := fit.cycles.remainder).bins_of(pairs)
    cycles = replace(fit.cycles, optimum=update(problem, fit.cycles.optimum, bins))
    return replace(fit, cycles=cycles), bins


def _disturb_pairs(events: Sequence[Events], counts: Sequence[int]) -> bool:
    """Among enough points, chance alone gives a few spikes, which are not worth another read."""
    spikes = Events.joined(*events).spikes
    excess = np.sum((spikes.apart * spikes.sizes) ** 2 / spikes.variance) / sum(counts)
    return any(own.jumps for own in events) or bool(excess > _NEGLIGIBLE)


def _frames(fit: Round) -> list[Frame]:
    problem = fit.cycles.remainder
    sinusoids = fit.cycles.solution.sinusoids
    options = fit.sampling.options
    terms = replace(
        options.trend, sinusoids=fit.cycles.with_sinusoids(fit.cycles.model).sinusoid_terms
    )
    search = Search(fit.cycles.model, terms, fit.nonstationarity, options.adaptive)
    vague = VAGUE * problem.scale**2 * (1 + np.median(problem.blocks.nodes.error_variance))
    common = problem.cutoff, problem.scale, float(vague), problem.sampling.scales, search
    each = zip(problem.sampling.summaries, problem.trends, fit.events, strict=True)
    return [
        Frame(series, summary, options.trend, trend, sinusoids, events, *common)
        for series, (summary, trend, events) in enumerate(each)
    ]
