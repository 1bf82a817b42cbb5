"""The search of fitted records for cycles.

A record that its sample holds whole is searched in memory. A longer one is cut into stretches of
so many points, whatever its chunks, and each is whitened by itself on a worker.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from xspectral._base.options import Options
from xspectral._base.points import Floats, Points
from xspectral._base.threads import serial_blas
from xspectral._chunked.fitting.cleaning import cleaned_surveys
from xspectral._chunked.fitting.fit import fit
from xspectral._chunked.fitting.samples import problem_of, samples_of
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.sections import sections_of
from xspectral._chunked.tasks import evaluate, reduce
from xspectral._chunked.underlying import underlying_pool
from xspectral._fit.cycles import peaks, spectrogram
from xspectral._fit.cycles.periodogram import default_range
from xspectral._fit.cycles.sinusoids import Solution, fit_sinusoids
from xspectral._fit.cycles.whitening import Stretch, Whitened, in_memory, regressions
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.sampling import layout_of
from xspectral._linear.regression import regression_under
from xspectral._linear.section import Section
from xspectral._model.interface import Estimate
from xspectral._model.refined import RefinedModel
from xspectral._statistics import sample

Range = tuple[float | None, float | None]
"""Of angular frequency. None leaves an end to the record's length and steps."""


@serial_blas()
def find_peaks(
    estimate: Estimate, sources: Sequence[Source], between: Range = (None, None)
) -> peaks.Findings:
    """Search the records for peaks."""
    problem, model, surveys = _prepared(estimate, sources)
    record, start = _whitened(problem, model.without_sinusoids, model.sinusoids[:, 1], surveys)
    low, high = (
        end if given is None else given
        for given, end in zip(between, default_range(record), strict=True)
    )
    low = max(low, record.cycle)
    if low >= high and between[1] is None and between[0]:
        raise ValueError(
            f"`low` is above the Nyquist frequency, {high / (2 * np.pi):g}. Give `high` too."
        )
    if between[1] is not None and high <= record.cycle:
        raise ValueError(f"`high` must exceed one cycle in the record, {1 / record.span:g}.")
    if low >= high and between[0] is None:
        low = record.cycle
    return peaks.examine(record, model, start, (low, high))


@serial_blas()
def power_in_windows(
    estimate: Estimate, sources: Sequence[Source], centres: Floats, window: float, omega: Floats
) -> Floats:
    """Return the spectrogram of each record, with shape (records, centres, omega)."""
    problem, model, surveys = _prepared(estimate, sources)
    # A line narrower than a window resolves would spread its cycle to where that is absent.
    lines = model.without_sinusoids.lines
    broad = replace(model.background, lines=lines[lines[:, 2] * window > 2 * np.pi])
    record, start = _whitened(problem, broad, model.sinusoids[:, 1], surveys)
    power = spectrogram.spectrogram(record, start.sinusoids, centres, window, omega)
    # Directions have two underlying series each.
    return power.reshape(-1, len(sources), *power.shape[1:]).mean(axis=0)


def _prepared(
    estimate: Estimate, sources: Sequence[Source]
) -> tuple[Problem, RefinedModel, list[Survey]]:
    """A closed form lends no smooth background, so one is fitted."""
    estimate, sources = underlying_pool(estimate, sources)
    if not isinstance(estimate.model, RefinedModel):
        given = estimate.options
        estimate = fit(sources, Options(trend=given.trend, ensemble=given.ensemble))
    model, surveys = cast(RefinedModel, estimate.model), cleaned_surveys(estimate, sources)
    options = replace(estimate.options, cutoff=model.cutoff)
    return problem_of(surveys, samples_of(surveys), options), model, surveys


def _whitened(
    problem: Problem, model: RefinedModel, omega: Floats, surveys: Sequence[Survey]
) -> tuple[Whitened, Solution]:
    """Return every point under a model, and the sinusoids near `omega` that fit the sample."""
    record = in_memory(problem, model, regressions(problem, [model] * len(surveys)))
    start = fit_sinusoids(record, Solution.none(len(surveys)).sinusoids.joined(omega))
    if not record.sampled:
        return record, start
    counts = [-(-survey.summary.count // sample.BUDGETS[0]) for survey in surveys]
    jobs, terms = [], problem.options.trend
    for series, (survey, count) in enumerate(zip(surveys, counts, strict=True)):
        size, centre = -(-survey.summary.count // count), survey.summary.centre
        trend = partial(terms.at, centre=centre, coefficients=problem.trends[series])
        jobs.append([(series, trend, centre, size, own) for own in sections_of(survey, size)])

    def sums(function: Callable[[Stretch], Sequence[Any]]) -> tuple[Any, ...]:
        return evaluate(*(reduce(partial(_apply, function, model), _added, own) for own in jobs))

    return replace(record, sums=sums, segments=max(round(np.mean(counts)), 2)), start


@serial_blas()
def _apply(
    function: Callable[[Stretch], Sequence[Any]],
    model: RefinedModel,
    series: int,
    trend: Callable[[Points], Floats | float],
    centre: float,
    size: int,
    section: Section,
) -> Sequence[Any]:
    """Add up the results of the stretches that begin where the section answers."""
    results: list[Any] = []
    for own, _ in section.own_stretches(size, 0):
        points = section.points[own]
        left, layout = points.y - trend(points), layout_of(sample.whole(points))
        regression = regression_under(model, points, layout, np.empty((len(left), 0)))
        results = _added(results, function(Stretch(series, points.x - centre, left, regression)))
    return results


def _added(*results: Sequence[Any]) -> list[Any]:
    return [sum(column) for column in zip(*filter(len, results), strict=True)]
