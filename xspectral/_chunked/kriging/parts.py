"""The bands and the components of a record's underlying variable, at any targets."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from xspectral._chunked.kriging import prediction
from xspectral._chunked.kriging.measured import with_offset_errors
from xspectral._chunked.kriging.sections import cover
from xspectral._chunked.kriging.targets import Context, answer, check_targets, extent_of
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
    estimate: Estimate,
    series: int,
    source: Source,
    at: Column,
    *,
    band: Band,
    covariates: Sequence[Column] = (),
    max_gap: float | None = None,
    levels: tuple[float, ...] = (),
) -> Column:
    if not band.edges:
        return prediction.krige(
            estimate, series, source, at, covariates=covariates, max_gap=max_gap, levels=levels
        )
    check_targets(at, (), 0, 2 + len(levels))
    model, fit = estimate.residual_model, estimate.series[series]
    tops = [each.top for each in band.slices[:-1]]
    edges = np.outer([f for f, _ in band.edges], 1 + band.taper * np.linspace(-0.5, 0.5, 9))
    omega = 2 * np.pi * np.append(edges, tops)
    errors = ErrorSpectra.of(model, fit.stop - fit.start, omega, band.squared_gains)
    asked = Values(model), estimate.terms(series), False, max_gap
    question = Filtering(*asked, levels=levels, band=band, errors=errors, origin=fit.centre)
    parts = cover(question.solve, estimate, series, source, extent=extent_of(at, band.reach))
    sums = [
        apply(
            Filtering.sums,
            question,
            own,
            extent_of(at),
            in_threads if isinstance(own, Predictor) else map,
        )
        for own in parts.predictors
    ]
    return answer(
        question, parts, at, covariates, context=Context(Filtering.given, sums, band.reach)
    )


def decomposed(
    estimate: Estimate,
    series: int,
    source: Source,
    at: Column,
    *,
    separate: tuple[float | tuple[int, ...], ...] = (),
    covariates: Sequence[Column] = (),
    max_gap: float | None = None,
    levels: tuple[float, ...] = (),
) -> Any:
    """Return the same for each component in turn."""
    estimate, series, source = underlying(estimate, series, source)[0]
    model, terms, fit = estimate.residual_model, estimate.terms(series), estimate.series[series]
    members = tuple(members_of(model, terms, span := fit.stop - fit.start, separate))
    question = Components(
        Values(model), terms, False, max_gap, levels=levels, members=members, span=span
    )
    check_targets(at, covariates, terms.covariates, question.outputs)
    parts = cover(question.solve, estimate, series, source, extent=extent_of(at))
    return tuple(answer(question, parts, at, covariates))
