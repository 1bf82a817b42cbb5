"""Fitting: a survey of each record, then one more read for the estimator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from xspectral._base.options import Options
from xspectral._base.threads import serial_blas
from xspectral._chunked.closed_form import fit_closed_form
from xspectral._estimators import peaks
from xspectral._estimators.screening import screen
from xspectral._model.refined import RefinedModel
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.tasks import each, evaluate, reduce
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.refine import refine
from xspectral._estimators.sample import Sample, draw, merge
from xspectral._estimators.summary import Summary
from xspectral._estimators.trend import estimate_trend, least_squares, variance_of_average
from xspectral._model.interface import Estimate, SeriesFit


@serial_blas()
def fit(sources: Sequence[Source], options: Options) -> Estimate:
    """Fit one model to the records, each with a trend of its own."""
    surveys = [source.survey for source in sources]
    notes = [note for survey in surveys for note in screen(survey.summary, options)]
    if options.method == "refined":
        estimate = refine(_problem(surveys, options))
    else:
        estimate = _fit_closed_form(surveys, options)
    return replace(estimate, notes=tuple(dict.fromkeys([*notes, *estimate.notes])))


@serial_blas()
def find_peaks(estimate: Estimate, sources: Sequence[Source]) -> peaks.Peaks:
    """Search the records for peaks. A closed form lends no smooth background, so one is fitted."""
    model, surveys = estimate.model, [source.survey for source in sources]
    if isinstance(model, RefinedModel):
        problem = _problem(surveys, replace(estimate.options, cutoff=model.cutoff))
    else:
        problem = _problem(surveys, Options(trend=estimate.options.trend))
        model = cast(RefinedModel, refine(problem).model)
    return peaks.find_peaks(problem, model)


def sample_of(survey: Survey) -> Sample:
    """Read the record for its bounded sample."""
    return _samples([survey])[0]


def _samples(surveys: Sequence[Survey]) -> tuple[Sample, ...]:
    return evaluate(
        *(
            reduce(draw, merge, [(p.points, p.offset, survey.summary.count) for p in survey.pieces])
            for survey in surveys
        )
    )


def _problem(surveys: Sequence[Survey], options: Options) -> Problem:
    return Problem(_samples(surveys), [survey.summary for survey in surveys], options, _in_threads)


def _in_threads(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
    return cast(list[Any], each(function, [(argument,) for argument in arguments]))


def _fit_closed_form(surveys: Sequence[Survey], options: Options) -> Estimate:
    """Fit the residuals from a least-squares trend, then weigh the trend by the model."""
    terms, series = options.trend, [_about_average(s.summary, options) for s in surveys]
    if len(terms) == terms.powers <= 1:
        # The survey has the mean already, which spares a read.
        estimate = fit_closed_form(surveys, series, options)
        variances = [variance_of_average(estimate.model, s.start, s.stop, s.count) for s in series]
        trends = [(s.coefficients, v * np.eye(len(terms))) for s, v in zip(series, variances, strict=True)]
    else:
        pairs = list(zip(series, _samples(surveys), strict=True))
        series = [replace(s, coefficients=least_squares(terms, sample.points, s.centre)) for s, sample in pairs]
        estimate = fit_closed_form(surveys, series, options)
        trends = [estimate_trend(estimate.model, terms, sample, s.centre) for s, sample in pairs]
    weighed = (
        replace(s, coefficients=coefficients, coefficient_covariance=covariance)
        for s, (coefficients, covariance) in zip(series, trends, strict=True)
    )
    return replace(estimate, series=tuple(weighed))


def _about_average(summary: Summary, options: Options) -> SeriesFit:
    size = len(options.trend)
    coefficients = summary.average * (np.arange(size) == 0)
    extent = summary.count, summary.start, summary.stop
    return SeriesFit(*extent, summary.average, coefficients, np.zeros((size, size)))
