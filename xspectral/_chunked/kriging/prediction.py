"""Kriging of a record at any targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._chunked.arrays import blockwise, computed
from xspectral._chunked.kriging.sections import cover
from xspectral._chunked.kriging.targets import answer, check_targets, extent_of
from xspectral._chunked.record import Column, Source
from xspectral._chunked.underlying import underlying
from xspectral._model.interface import Estimate
from xspectral._model.local import gaps, too_wide
from xspectral._predict.kriging.predictor import Prediction, ScaleFactors
from xspectral._predict.kriging.supports import Values, choose_support
from xspectral._statistics.screening import FEWEST_POINTS


def krige(estimate: Estimate, series: int, source: Source, at: Column, **options: Any) -> Column:
    """Return rows of the prediction, its variance and each quantile, lazily if any input is."""
    question, widths = question_of(estimate, series, at, **options)
    parts = cover(question.solve, estimate, series, source, extent=extent_of(at, question.radius))
    return answer(question, parts, at, options.get("covariates", ()), widths)


def question_of(
    estimate: Estimate,
    series: int,
    at: Column,
    *,
    covariates: Sequence[Column] = (),
    include_nugget: bool = False,
    block: Any = None,
    derivative: int = 0,
    max_gap: float | None = None,
    levels: tuple[float, ...] = (),
    detailed: bool = False,
) -> tuple[Prediction, Any]:
    """Check what is asked. Return the question, and the targets' own widths if they have any.

    `block` is one width, or that of each target.
    """
    widths = block if getattr(block, "ndim", 0) else None
    most = block if widths is None else widest(widths)
    terms = estimate.terms(series)
    support = choose_support(estimate.residual_model, terms, most, derivative)
    if include_nugget and not isinstance(support, Values):
        raise ValueError(
            "`include_nugget` adds the noise of one new observation, which a mean over a `block` "
            "or a `derivative` does not have. Leave it out."
        )
    question = Prediction(
        support, terms, include_nugget, max_gap, estimate.expected_spikes, levels, detailed=detailed
    )
    if len(covariates) != terms.covariates:
        raise ValueError(f"The trend has {terms.covariates} covariates, not {len(covariates)}.")
    check_targets(at, max(len(levels), 1))
    return question, widths


def local_scales(estimate: Estimate, series: int, source: Source, at: Column) -> tuple[Column, ...]:
    """Return the factors on the standard deviations of the signal and of the noise."""
    estimate, series, source = underlying(estimate, series, source)[0]
    question = ScaleFactors(Values(estimate.residual_model), estimate.terms(series))
    check_targets(at)
    parts = cover(question.solve, estimate, series, source, extent=extent_of(at))
    return tuple(answer(question, parts, at, ()))


def widest(widths: Column) -> float:
    """Check the widths. One that is NaN gives NaN, as a target does."""
    if not widths.size:
        return 1.0
    known = np.where(np.isnan(widths), np.finfo(float).tiny, widths)
    least, most = computed(known.min(), known.max())
    if not 0 < least <= most < np.inf:
        bad = most if least > 0 else least
        raise ValueError(f"`block` must hold positive, finite widths, but one is {bad:g}.")
    return float(most)


def constant_answers(
    source: Source, at: Column, factors: Sequence[float], max_gap: float | None = None
) -> list[Any]:
    """Answer for a series with no spectrum: its value times each factor, or NaN if it varies."""
    summary = source.survey.summary
    flat = summary.count >= FEWEST_POINTS and summary.lowest.value == summary.highest.value
    points = source.points() if flat and max_gap is not None else None
    points = points if points is None or isinstance(points, Points) else points.compute()

    def level(own: Floats) -> Floats:
        known = np.isfinite(own) & flat
        if points is not None and max_gap is not None:
            known[known] = ~too_wide(gaps(points.x, own[known]), max_gap)
        return np.where(known, summary.lowest.value, np.nan)

    levels = blockwise(level, at)
    return [levels * factor + 0.0 for factor in factors]
