"""The bands and the components of a record's underlying variable, at any targets.

Beside the `covariates` at the targets, the options are those of a `Prediction`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from xspectral._chunked.kriging import prediction
from xspectral._chunked.kriging.measured import with_offset_errors
from xspectral._chunked.kriging.sections import cover
from xspectral._chunked.kriging.targets import answer, check_targets, extent_of
from xspectral._chunked.record import Column, Source
from xspectral._chunked.tasks import apply, in_threads
from xspectral._chunked.underlying import offset_errors, underlying
from xspectral._model.interface import Estimate
from xspectral._predict.kriging.predictor import Predictor
from xspectral._predict.kriging.supports import Values
from xspectral._predict.parts.band import Band
from xspectral._predict.parts.components import Components, members_of
from xspectral._predict.parts.errors import ErrorSpectra
from xspectral._predict.parts.filtering import Filtering


def filtered(estimate: Estimate, series: int, source: Source, at: Column, **options: Any) -> Any:
    """Return the part in a `band`, its variance and each quantile, lazily if any input is lazy."""
    own = partial(_filtered, *underlying(estimate, series, source)[0])
    errors = [partial(_filtered, *each) for each in offset_errors(estimate, series, source)]
    return tuple(with_offset_errors(own, errors, at, **options))


def _filtered(
    estimate: Estimate, series: int, source: Source, at: Column, *, band: Band, **options: Any
) -> Column:
    if not band.edges:
        return prediction.krige(estimate, series, source, at, **options)
    covariates = options.pop("covariates", ())
    check_targets(at, 2 + len(options.get("levels", ())))
    model, fit = estimate.residual_model, estimate.series[series]
    tops = [each.top for each in band.slices[:-1]]
    edges = np.outer([f for f, _ in band.edges], 1 + band.taper * np.linspace(-0.5, 0.5, 9))
    omega = 2 * np.pi * np.append(edges, tops)
    errors = ErrorSpectra.of(model, fit.stop - fit.start, omega, band.squared_gains)
    asked = Values(model), estimate.terms(series)
    question = Filtering(*asked, band=band, errors=errors, origin=fit.centre, **options)
    parts = cover(question.solve, estimate, series, source, extent=extent_of(at, band.reach))
    over = in_threads if isinstance(parts.predictors[0], Predictor) else map
    sums = [apply(Filtering.sums, question, own, extent_of(at), over) for own in parts.predictors]
    return answer(question, parts, at, covariates, sums=sums)


def decomposed(
    estimate: Estimate,
    series: int,
    source: Source,
    at: Column,
    *,
    separate: tuple[float | tuple[int, ...], ...] = (),
    covariates: Sequence[Column] = (),
    **options: Any,
) -> Any:
    """Return the same for each component in turn."""
    estimate, series, source = underlying(estimate, series, source)[0]
    model, terms, fit = estimate.residual_model, estimate.terms(series), estimate.series[series]
    members = tuple(members_of(model, terms, span := fit.stop - fit.start, separate))
    question = Components(Values(model), terms, members=members, span=span, **options)
    check_targets(at, question.outputs)
    parts = cover(question.solve, estimate, series, source, extent=extent_of(at))
    return tuple(answer(question, parts, at, covariates))
