"""Fitting: a survey of each record, then one more read for the estimator."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np

from xspectral._base.errors import DataError
from xspectral._base.options import Options
from xspectral._base.threads import own_turn, serial_blas
from xspectral._chunked.arrays import computed, is_lazy
from xspectral._chunked.fitting.closed_form import fit_closed_form
from xspectral._chunked.fitting.refined import fit_readings, fit_refined
from xspectral._chunked.fitting.samples import in_hand, samples_of
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.tasks import in_threads
from xspectral._linear.trend import (
    fitted_series,
    least_squares,
    series_of,
    variance_of_average,
)
from xspectral._model.interface import Estimate, Model, SeriesFit
from xspectral._statistics.screening import screen

_SHORT = 1000  # Points. The fit of more spends enough time in compiled loops to gain from threads.


@serial_blas()
def fit(sources: Sequence[Source], options: Options) -> Estimate:
    """Fit one model to the records, each with a trend of its own."""
    surveys = [source.survey for source in sources]
    notes = [note for survey in surveys for note in screen(survey.summary, options)]
    plain = options.method != "refined" and options.kind is None
    estimate = (_fit_closed_form if plain else _fit_in_order)(surveys, options)
    return replace(estimate, notes=tuple(dict.fromkeys([*notes, *estimate.notes])))


def refusal(source: Source, options: Options) -> DataError | None:
    """Return why a record cannot be fitted, so that the others can go on without it."""
    try:
        screen(source.survey.summary, options)
    except DataError as error:
        return error.with_traceback(None)
    return None


def _fit_in_order(surveys: Sequence[Survey], options: Options) -> Estimate:
    """Take the series in an order of their own, in which an ensemble's members are neighbours."""
    order = np.lexsort(np.transpose([(s.summary.stop, s.summary.variance) for s in surveys]))
    surveys = [surveys[k] for k in order]
    work = (
        fit_refined if options.kind is None else partial(fit_readings, closed_form=_fit_closed_form)
    )
    samples = samples_of(surveys)
    if sum(survey.summary.count for survey in surveys) >= _SHORT:
        estimate = work(surveys, samples, options, in_threads)
    else:
        with own_turn():
            estimate = work(surveys, samples, options, map)
    return replace(estimate, series=tuple(estimate.series[k] for k in np.argsort(order)))


def _fit_closed_form(surveys: Sequence[Survey], options: Options) -> Estimate:
    """Fit the residuals from a least-squares trend, then weigh the trend by the model."""
    terms, summaries = options.trend, [survey.summary for survey in surveys]
    if terms.flat:
        # The survey has the mean already, which spares a read.
        series = [series_of(s, np.full(len(terms), s.average)) for s in summaries]
        estimate = fit_closed_form(surveys, series, options)
        return replace(estimate, series=tuple(_with_variance(s, estimate.model) for s in series))
    samples = samples_of(surveys)
    series = [
        series_of(summary, least_squares(terms, sample.points, summary.centre))
        for summary, sample in zip(summaries, samples, strict=True)
    ]
    held = list(map(in_hand, surveys, samples))
    estimate = fit_closed_form(held, series, options)
    each = enumerate(zip(samples, summaries, strict=True))
    return replace(estimate, series=tuple(fitted_series(estimate, k, *own) for k, own in each))


def _with_variance(series: SeriesFit, model: Model) -> SeriesFit:
    variance = variance_of_average(model, series.start, series.stop, series.count)
    return replace(series, coefficient_covariance=variance * np.eye(len(series.coefficients)))


def ensemble_records(sources: Sequence[Source]) -> int:
    """Count the distinct records of an ensemble: the same values at alternative locations.

    In one, every series has another's values, row by row. Independent series give 0.
    """
    if len(sources) < 2:
        return 0
    # Members may lack a location for some rows, so their summaries need not agree in full.
    # A shared extreme is enough to rule out independent series, and spares them a further read.
    extremes = [(s.survey.summary.lowest.value, s.survey.summary.highest.value) for s in sources]
    seen = Counter(extreme for pair in extremes for extreme in set(pair))
    if 2 * sum(seen[low] == seen[high] == 1 for low, high in extremes) > len(sources):
        return 0
    prints = np.sort(computed(*(_fingerprint(source.record.y) for source in sources)))
    twins = np.isclose(prints[1:], prints[:-1], rtol=1e-12, atol=0)
    repeated = (np.append(twins, False) | np.append(False, twins)).all()
    return int(len(sources) - twins.sum()) if repeated else 0


def _fingerprint(values: Any) -> Any:
    rows = (
        dask.array.arange(len(values), chunks=values.chunks)
        if is_lazy(values)
        else np.arange(len(values))
    )
    return np.nansum(values * np.cos(rows))
