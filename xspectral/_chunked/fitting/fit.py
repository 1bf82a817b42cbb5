"""Fitting: a survey of each record, then one more read for the estimator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xspectral._base.errors import DataError
from xspectral._base.options import Options
from xspectral._base.points import Floats
from xspectral._base.threads import serial_blas
from xspectral._chunked.fitting.adaptive import fit_smooth, with_unevenness
from xspectral._chunked.fitting.closed_form import fit_closed_form
from xspectral._chunked.fitting.every_point import pairs_of
from xspectral._chunked.fitting.samples import in_hand, samples_of
from xspectral._chunked.record import Source, Survey
from xspectral._estimators.default_fit import refine
from xspectral._estimators.statistics.sample import Sample
from xspectral._estimators.statistics.screening import screen
from xspectral._estimators.statistics.summary import Summary
from xspectral._estimators.trend import (
    estimate_trend,
    least_squares,
    polynomial_inflation,
    variance_of_average,
)
from xspectral._model.interface import Estimate, Model, SeriesFit


@serial_blas()
def fit(sources: Sequence[Source], options: Options) -> Estimate:
    """Fit one model to the records, each with a trend of its own."""
    surveys = [source.survey for source in sources]
    notes = [note for survey in surveys for note in screen(survey.summary, options)]
    estimate = (_fit_refined if options.method == "refined" else _fit_closed_form)(surveys, options)
    return replace(estimate, notes=tuple(dict.fromkeys([*notes, *estimate.notes])))


def refusal(source: Source, options: Options) -> DataError | None:
    """Return why a record cannot be fitted, so that the others can go on without it."""
    try:
        screen(source.survey.summary, options)
    except DataError as error:
        return error.with_traceback(None)
    return None


def _fit_refined(surveys: Sequence[Survey], options: Options) -> Estimate:
    smooth = fit_smooth(surveys, options)
    surveys = [record.survey for record in smooth.records]
    samples = [record.sample for record in smooth.records]
    estimate = refine(smooth.problem, partial(pairs_of, surveys), smooth.optimum)
    return with_unevenness(with_trends(estimate, surveys, samples), smooth)


def _fit_closed_form(surveys: Sequence[Survey], options: Options) -> Estimate:
    """Fit the residuals from a least-squares trend, then weigh the trend by the model."""
    terms, summaries = options.trend, [survey.summary for survey in surveys]
    if terms.flat:
        # The survey has the mean already, which spares a read.
        series = [_series(s, np.full(len(terms), s.average)) for s in summaries]
        estimate = fit_closed_form(surveys, series, options)
        return replace(estimate, series=tuple(_with_variance(s, estimate.model) for s in series))
    samples = samples_of(surveys)
    series = [
        _series(summary, least_squares(terms, sample.points, summary.centre))
        for summary, sample in zip(summaries, samples, strict=True)
    ]
    held = list(map(in_hand, surveys, samples))
    return with_trends(fit_closed_form(held, series, options), surveys, samples)


def with_trends(
    estimate: Estimate, surveys: Sequence[Survey], samples: Sequence[Sample]
) -> Estimate:
    series = []
    for number, (survey, sample) in enumerate(zip(surveys, samples, strict=True)):
        model, terms, summary = estimate.residual_model, estimate.terms(number), survey.summary
        fitted = _series(summary, *estimate_trend(model, terms, sample, summary.centre))
        if terms.powers > 1 and estimate.options.method == "refined":
            inflation = polynomial_inflation(model, summary.start, summary.stop, summary.count)
            fitted = replace(fitted, polynomial_inflation=inflation)
        series.append(fitted)
    return replace(estimate, series=tuple(series))


def _with_variance(series: SeriesFit, model: Model) -> SeriesFit:
    variance = variance_of_average(model, series.start, series.stop, series.count)
    return replace(series, coefficient_covariance=variance * np.eye(len(series.coefficients)))


def _series(summary: Summary, coefficients: Floats, covariance: Floats | None = None) -> SeriesFit:
    if covariance is None:
        covariance = np.zeros((len(coefficients), len(coefficients)))
    extent = summary.count, summary.start, summary.stop
    return SeriesFit(*extent, summary.average, coefficients, covariance)
