"""The fit of two records: together, from the fit of each alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from xspectral._base.points import Points
from xspectral._base.threads import serial_blas
from xspectral._chunked.fitting.cleaning import cleaned_surveys
from xspectral._chunked.fitting.fit import fit
from xspectral._chunked.fitting.samples import in_hand, problem_of, samples_of
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.tasks import evaluate, reduce
from xspectral._chunked.underlying import underlying_pool
from xspectral._fit.spectrum.problem import Problem
from xspectral._linear.trend import fitted_series
from xspectral._model.interface import Estimate
from xspectral._pair.estimate import PairEstimate
from xspectral._pair.fit import sinusoids
from xspectral._pair.fit.fit import features_are_signal, in_own_units, link, second_is_given
from xspectral._pair.fit.problem import PairProblem
from xspectral._pair.fit.resolutions import Windows, link_long, merged
from xspectral._statistics.sample import Sample, draw


@dataclass(frozen=True, eq=False)
class _Side:
    """The series of one record as the joint fit takes them, and their latest estimate."""

    estimate: Estimate
    surveys: Sequence[Survey]
    samples: Sequence[Sample]

    @classmethod
    def of(cls, estimate: Estimate, surveys: Sequence[Survey]) -> Self:
        samples = samples_of(surveys)
        return cls(estimate, list(map(in_hand, surveys, samples)), samples)

    @cached_property
    def problem(self) -> Problem:
        """Of what the sinusoids leave."""
        samples, options = self.samples, self.estimate.options
        if self.estimate.terms(0).sinusoids and all(sample.whole for sample in samples):
            left = (sinusoids.removed(s.points, self.estimate, k) for k, s in enumerate(samples))
            samples = [draw(points, 0, len(points)) for points in left]
        return problem_of(self.surveys, samples, options)

    def with_sinusoids(self, estimate: Estimate, own: Sequence[sinusoids.Sinusoid]) -> Self:
        """Take the rest of a model from `estimate`, and estimate the trends anew."""
        estimate = sinusoids.replaced(estimate, own)
        each = enumerate(zip(self.samples, self.surveys, estimate.series, strict=True))
        series = (
            fitted_series(estimate, k, sample, survey.summary).with_events(old.events)
            for k, (sample, survey, old) in each
        )
        return replace(self, estimate=replace(estimate, series=tuple(series)))

    def node_means(self, series: int, windows: Windows) -> list[Points]:
        """Read only the pieces that a window touches."""
        ends = windows.starts + windows.length
        jobs = [
            (piece.points, self.estimate, series)
            for piece in self.surveys[series].pieces
            if ((windows.starts <= piece.stop) & (ends > piece.start)).any()
        ]
        (sums,) = evaluate(reduce(windows.sums, merged, jobs)) if jobs else (np.empty((6, 0)),)
        return windows.means(sums)


@serial_blas()
def fit_pair(
    sources: Sequence[Sequence[Source]],
    places: Sequence[Sequence[int]],
    singles: Sequence[Estimate],
) -> PairEstimate:
    """Fit one cross-spectrum to pairs of series.

    Each argument has an entry for each record. `places` says which of its sources is in each
    pair, and only one record may have a source in several.
    """
    plain, sources = zip(*map(underlying_pool, singles, sources), strict=True)
    swap = second_is_given([[source.survey.summary for source in record] for record in sources])
    order = slice(None, None, -1 if swap else 1)
    given, predicted = places[order]
    partners = [given[k] for k in np.argsort(predicted)]
    pair = _joint_fit(_cleaned_or_whole(sources[order], plain[order], partners), partners)
    pair = pair.swapped() if swap else pair
    first, second = (
        replace(joint, series=tuple(joint.series[k] for k in own), values=single.values)
        for joint, own, single in zip(pair.records, places, singles, strict=True)
    )
    return replace(pair, first=first, second=second)


def _joint_fit(records: Sequence[_Side], partners: Sequence[int]) -> PairEstimate:
    singles = [record.estimate for record in records]
    singles = list(map(sinusoids.loosened, singles, singles[::-1]))
    kept, shared = sinusoids.matched(singles, [record.samples for record in records])
    records = [
        record.with_sinusoids(single, own) if own or single is not record.estimate else record
        for record, single, own in zip(records, singles, kept, strict=True)
    ]
    problem, reads = _together(records, partners), [record.node_means for record in records]
    held = not any(record.sampling.sampled for record in problem.records)
    pair = in_own_units(problem, link(problem) if held else link_long(problem, reads))
    first, second = (own.estimate for own in map(_Side.with_sinusoids, records, pair.records, kept))
    return sinusoids.linked(replace(pair, first=first, second=second), partners, shared)


def _together(records: Sequence[_Side], partners: Sequence[int]) -> PairProblem:
    return PairProblem.of([r.problem for r in records], partners, [r.estimate for r in records])


def _cleaned_or_whole(
    sources: Sequence[Sequence[Source]], singles: Sequence[Estimate], partners: Sequence[int]
) -> list[_Side]:
    """Return each record without its spikes and jumps, unless the other record follows them."""
    singles = list(map(_without_doubtful_jumps, singles))
    cleaned = list(map(_Side.of, singles, map(cleaned_surveys, singles, sources)))
    choices = [[record] for record in cleaned]
    if not any(record.problem.sampling.sampled for record in cleaned):
        for single, own, choice in zip(singles, sources, choices, strict=True):
            if any(series.events for series in single.series):
                choice.append(_Side.of(single, [source.survey for source in own]))
    if len(variants := list(product(*choices))) == 1:
        return cleaned
    best = variants[features_are_signal([_together(each, partners) for each in variants])]
    return [
        record if record is clean else replace(record, estimate=_plain_fit(own, record.estimate))
        for record, clean, own in zip(best, cleaned, sources, strict=True)
    ]


def _without_doubtful_jumps(single: Estimate) -> Estimate:
    """Even a shrunk jump shifts all that follows it, and so spoils the slow part of a relation."""
    series = (
        own.with_events(replace(own.events, jumps=own.events.jumps.likely)) for own in single.series
    )
    return replace(single, series=tuple(series))


def _plain_fit(sources: Sequence[Source], single: Estimate) -> Estimate:
    plain = fit(sources, replace(single.options, adaptive=False, kind=None))
    diagnostics = {**single.diagnostics, **plain.diagnostics, "spike_count": 0.0}
    return replace(plain, options=single.options, diagnostics=diagnostics, notes=single.notes)
