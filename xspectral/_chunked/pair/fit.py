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
from xspectral._chunked.pair.node_means import node_means
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.underlying import underlying_pool
from xspectral._fit.spectrum.problem import Problem
from xspectral._linear.trend import fitted_series
from xspectral._model.interface import Estimate
from xspectral._pair.estimate import PairEstimate
from xspectral._pair.fit.fit import features_are_signal, in_own_units, link, second_is_given
from xspectral._pair.fit.problem import PairProblem
from xspectral._pair.fit.resolutions import Windows, link_long
from xspectral._pair.fit.sinusoids import (
    Sinusoid,
    less_sinusoids,
    link_sinusoids,
    loosened,
    match_sinusoids,
    with_sinusoids,
)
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
        if self.estimate.terms(0).sinusoids and all(len(s.points) == s.count for s in samples):
            left = (less_sinusoids(s.points, self.estimate, k) for k, s in enumerate(samples))
            samples = [draw(points, 0, len(points)) for points in left]
        return problem_of(self.surveys, samples, options)

    def with_sinusoids(self, estimate: Estimate, sinusoids: Sequence[Sinusoid]) -> Self:
        """Take the rest of a model from `estimate`, and estimate the trends anew."""
        estimate = with_sinusoids(estimate, sinusoids)
        each = enumerate(zip(self.samples, self.surveys, estimate.series, strict=True))
        series = (
            fitted_series(estimate, k, sample, survey.summary).with_events(old.events)
            for k, (sample, survey, old) in each
        )
        return replace(self, estimate=replace(estimate, series=tuple(series)))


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
    if second_is_given([[source.survey.summary for source in record] for record in sources]):
        pair = _fit_pair(sources[::-1], places[::-1], plain[::-1]).swapped()
    else:
        pair = _fit_pair(sources, places, plain)
    first, second = (
        replace(r, values=s.values) for r, s in zip(pair.records, singles, strict=True)
    )
    return replace(pair, first=first, second=second)


def _fit_pair(
    sources: Sequence[Sequence[Source]],
    places: Sequence[Sequence[int]],
    singles: Sequence[Estimate],
) -> PairEstimate:
    partners = [places[0][k] for k in np.argsort(places[1])]
    records = _cleaned_or_whole(sources, singles, partners)
    singles = [record.estimate for record in records]
    singles = list(map(loosened, singles, singles[::-1]))
    sinusoids = match_sinusoids(singles, [record.samples for record in records])
    records = [
        record.with_sinusoids(single, own) if own or single is not record.estimate else record
        for record, single, own in zip(records, singles, sinusoids.records, strict=True)
    ]
    singles = [record.estimate for record in records]

    def read(record: int, series: int, windows: Windows) -> list[Points]:
        return node_means(records[record].surveys[series], singles[record], series, windows)

    problem = PairProblem.of([record.problem for record in records], partners)
    held = not any(record.sampling.sampled for record in problem.records)
    found = link(problem, singles) if held else link_long(problem, singles, read)
    joint, cross, diagnostics = in_own_units(problem, found, singles)
    joint = [
        record.estimate for record in map(_Side.with_sinusoids, records, joint, sinusoids.records)
    ]
    joint, cross = link_sinusoids(joint, cross, partners, sinusoids.shared)
    first, second = (
        replace(estimate, series=tuple(estimate.series[k] for k in own))
        for estimate, own in zip(joint, places, strict=True)
    )
    return PairEstimate(first, second, cross, diagnostics)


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
    problems = [PairProblem.of([r.problem for r in each], partners) for each in variants]
    best = variants[features_are_signal(problems, singles)]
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
