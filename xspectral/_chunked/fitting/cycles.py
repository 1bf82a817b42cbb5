"""The search of fitted records for cycles.

A record that its sample holds whole is searched in memory. A longer one is cut into stretches of
so many points, whatever its chunks, and each is whitened by itself on a worker.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from xspectral._base.options import Options, TrendTerms
from xspectral._base.points import Floats, Points
from xspectral._base.threads import serial_blas
from xspectral._chunked.fitting.cleaning import cleaned_surveys
from xspectral._chunked.fitting.fit import fit
from xspectral._chunked.fitting.samples import problem_of, samples_of
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.tasks import Job, evaluate, reduce
from xspectral._estimators.features.events import regression_under
from xspectral._estimators.lines import peaks, spectrogram
from xspectral._estimators.lines.periodogram import default_range
from xspectral._estimators.lines.whitening import Stretch, Whitened, whitened
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.sampling import layout_of
from xspectral._estimators.statistics import sample
from xspectral._model.interface import Estimate
from xspectral._model.refined import RefinedModel

Range = tuple[float | None, float | None]
"""Of angular frequency. None leaves an end to the record's length and steps."""


@serial_blas()
def find_peaks(
    estimate: Estimate, sources: Sequence[Source], between: Range = (None, None)
) -> peaks.Findings:
    """Search the records for peaks."""
    problem, model, surveys = _prepared(estimate, sources)
    record = whitened(problem, model.without_tones)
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
    if not record.sampled:
        return peaks.examine(peaks.search_between(record, low, high), model)
    tones, whole = peaks.fitted_tones(record, model).tones, _every_point(record, surveys)
    return peaks.examine_long(peaks.search_between(whole, low, high), model, tones)


@serial_blas()
def power_in_windows(
    estimate: Estimate, sources: Sequence[Source], centres: Floats, window: float, omega: Floats
) -> Floats:
    """Return the spectrogram of each record, with shape (records, centres, omega)."""
    problem, model, surveys = _prepared(estimate, sources)
    # A line narrower than a window resolves would spread its cycle to where that is absent.
    lines = model.without_tones.lines
    broad = replace(model.background, lines=lines[lines[:, 2] * window > 2 * np.pi])
    record = whitened(problem, broad)
    tones = peaks.fitted_tones(record, model).tones
    if record.sampled:
        record = _every_point(record, surveys)
    return spectrogram.spectrogram(record, tones, centres, window, omega)


def _prepared(
    estimate: Estimate, sources: Sequence[Source]
) -> tuple[Problem, RefinedModel, list[Survey]]:
    """A closed form lends no smooth background, so one is fitted."""
    if not isinstance(estimate.model, RefinedModel):
        given = estimate.options
        estimate = fit(sources, Options(trend=given.trend, ensemble=given.ensemble))
    model, surveys = cast(RefinedModel, estimate.model), cleaned_surveys(estimate, sources)
    options = replace(estimate.options, cutoff=model.cutoff)
    return problem_of(surveys, samples_of(surveys), options), model, surveys


def _every_point(record: Whitened, surveys: Sequence[Survey]) -> Whitened:
    """Return the whole of a sampled record, less its trend."""
    problem, jobs = record.problem, list(map(_stretches, surveys))
    works = [
        (series, problem.options.trend, trend, survey.summary.centre, record.model)
        for series, (trend, survey) in enumerate(zip(problem.trends, surveys, strict=True))
    ]

    def sums(function: Callable[[Stretch], Sequence[Any]]) -> tuple[Any, ...]:
        each = zip(works, jobs, strict=True)
        return evaluate(*(reduce(partial(_apply, function, *w), _added, own) for w, own in each))

    segments = max(round(np.mean([len(own) for own in jobs])), 2)
    return replace(record, sums=sums, segments=segments)


def _stretches(survey: Survey) -> list[Job]:
    """Return, for each stretch, the points to skip and to take, and the pieces that hold them."""
    count = survey.summary.count
    total = -(-count // sample.BUDGETS[0])
    offsets, jobs = [piece.offset for piece in survey.pieces], []
    for start, stop in ((k * count // total, (k + 1) * count // total) for k in range(total)):
        pieces = survey.pieces[
            np.searchsorted(offsets, start, "right") - 1 : np.searchsorted(offsets, stop)
        ]
        jobs.append((start - pieces[0].offset, stop - start, *(p.points for p in pieces)))
    return jobs


@serial_blas()
def _apply(
    function: Callable[[Stretch], Sequence[Any]],
    series: int,
    terms: TrendTerms,
    trend: Floats,
    centre: float,
    model: RefinedModel,
    skip: int,
    count: int,
    *pieces: Points,
) -> Sequence[Any]:
    points = Points.concatenate([pieces[0][skip:], *pieces[1:]])[:count]
    left = points.y - terms.design(points.x, points.covariates, centre) @ trend
    regression = regression_under(
        model, points, layout_of(sample.whole(points)), np.empty((count, 0))
    )
    return function(Stretch(series, points.x - centre, left, regression))


def _added(*results: Sequence[Any]) -> list[Any]:
    return [sum(column) for column in zip(*results, strict=True)]
