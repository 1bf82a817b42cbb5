"""A record as kriging reads it: whole if it is short, or as overlapping sections."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from xspectral._base.points import Floats, Integers, Points
from xspectral._base.threads import serial_blas
from xspectral._chunked import record as records
from xspectral._chunked.fitting.cleaning import events_of
from xspectral._chunked.fitting.samples import samples_of, survey_of
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.sections import borders_of, sections_of
from xspectral._chunked.tasks import apply
from xspectral._fit.scales.localise import localise
from xspectral._linear.section import STRETCH_MARGIN, Section
from xspectral._linear.system import EXACT_POINTS
from xspectral._linear.tiles import MARGIN
from xspectral._linear.trend import estimate_trend
from xspectral._model.interface import Estimate
from xspectral._model.nonstationarity import Events
from xspectral._predict.kriging.predictor import Predictor
from xspectral._predict.kriging.trend import Trend
from xspectral._statistics.screening import screen_data
from xspectral._statistics.summary import summarise

Solver = Callable[[Points], Predictor]
"""Prepares a record that is short enough to be kriged exactly."""
Extent = tuple[float, float]
EVERYWHERE = (-np.inf, np.inf)


class Cover(NamedTuple):
    """Predictors that answer everywhere: number i from `borders[i - 1]` to `borders[i]`."""

    trend: Trend | Delayed
    predictors: Sequence[Predictor | Delayed]
    borders: Floats


def cover(
    solve: Solver,
    estimate: Estimate,
    series: int,
    source: Source,
    slack: float = 0.0,
    extent: Extent = EVERYWHERE,
    margin: int = 0,
) -> Cover:
    """Prepare a record, with margins that begin `slack` beyond what each section answers for.

    They hold at least `margin` more points than kriging needs.
    A lazy record that fits one piece is not read. A longer one is surveyed, unless it has been.
    Local scales are found only as far as targets within the `extent` need them.
    """
    record = source.record
    long = record.lazy and len(record.x) > records.PIECE_POINTS
    if not long or source.survey.summary.count <= EXACT_POINTS:
        # A task's graph would carry whatever its source remembers.
        found = None if record.lazy else source.found
        predictor = apply(_whole, solve, estimate, series, source.points(), extent, found)
        return Cover(apply(getattr, predictor, "trend"), [predictor], np.empty(0))
    screen_data(source.survey.summary)
    events = events_of(estimate, series, source.survey)
    trend = _trend(estimate, series, source.survey, events)
    margin = MARGIN + max(margin, STRETCH_MARGIN * (estimate.nonstationarity is not None))
    predictors = [
        apply(_of_section, estimate, series, trend, events, section, extent)
        for section in sections_of(source.survey, margin, slack)
    ]
    return Cover(trend, predictors, borders_of(source.survey))


def touched(borders: Floats, radius: float, at: Floats) -> Integers:
    """Return the numbers of the predictors that have a say within `radius` of any target."""
    at, bins = at[np.isfinite(at)], len(borders) + 2
    entered = np.bincount(np.searchsorted(borders, at - radius, "right"), minlength=bins)
    left = np.bincount(np.searchsorted(borders, at + radius, "right") + 1, minlength=bins)
    return np.flatnonzero(np.cumsum(entered - left))


def _whole(
    solve: Solver,
    estimate: Estimate,
    series: int,
    points: Points,
    extent: Extent,
    found: dict[str, Any] | None,
) -> Predictor:
    summary = summarise(points)
    screen_data(summary)
    short = len(points) <= EXACT_POINTS
    if short and (
        estimate.nonstationarity is None or len(points) < len(estimate.options.trend) + 3
    ):
        return solve(points)
    section = Section.whole(points)
    needed = section.around(*extent, MARGIN + STRETCH_MARGIN)
    # The events and the local scales take long to find, so a source remembers the last ones.
    of_estimate, of_series, predictor = (found or {}).get("prepared", (None, None, None))
    if not (of_estimate is estimate and of_series == series and _holds(predictor.section, needed)):
        events = events_of(estimate, series, survey := survey_of(points, summary))
        trend = _trend(estimate, series, survey, events)
        predictor = _of_section(estimate, series, trend, events, section, extent)
        process = estimate.nonstationarity and estimate.nonstationarity.scales
        if found is not None and process and len(needed.points) <= records.PIECE_POINTS:
            found["prepared"] = estimate, series, predictor
    if not short:
        return predictor
    solved = solve(predictor.section.points)
    trend = replace(solved.trend, jumps=predictor.trend.jumps)
    return solved._replace(trend=trend, scales=predictor.scales)


def _holds(section: Section, part: Section) -> bool:
    return 0 <= part.offset - section.offset <= len(section.points) - len(part.points)


@serial_blas()
def _of_section(
    estimate: Estimate, series: int, trend: Trend, events: Events, section: Section, extent: Extent
) -> Predictor:
    if estimate.nonstationarity is None:
        return Predictor(trend, section)
    section = section.around(*extent, MARGIN + STRETCH_MARGIN)
    design = estimate.terms(series).design_of(section.points, trend.centre)
    mean, model = design @ trend.coefficients[:, 0], estimate.residual_model
    points, scales = localise(section, mean, events, model, estimate.nonstationarity)
    heavy_tailed = estimate.nonstationarity.scales is not None
    return Predictor(trend, replace(section, points=points, heavy_tailed=heavy_tailed), scales)


def _trend(estimate: Estimate, series: int, survey: Survey, events: Events) -> Trend:
    """Return the fit's own trend if these are its data, and otherwise find it."""
    fit, centre = estimate.series[series], survey.summary.centre
    if survey.summary.was_fitted(fit):
        trend = Trend.from_covariance(fit.centre, fit.coefficients, fit.coefficient_covariance)
    else:
        (sample,) = samples_of([survey])
        sample = replace(sample, points=events.cleaned(sample.points, sample.rows))
        found = estimate_trend(estimate.residual_model, estimate.terms(series), sample, centre)
        trend = Trend.from_covariance(centre, *found)
    return replace(trend, jumps=events.jumps)
