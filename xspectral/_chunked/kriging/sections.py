"""A record as kriging reads it: whole if it is short, or as overlapping sections."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from xspectral._base.points import Floats, Integers, Points
from xspectral._chunked import record as records
from xspectral._chunked.fitting.samples import sample_of
from xspectral._chunked.record import Piece, Source, load
from xspectral._chunked.tasks import apply
from xspectral._estimators.statistics.sample import Sample, draw
from xspectral._estimators.statistics.screening import screen_data
from xspectral._estimators.statistics.summary import Summary, summarise
from xspectral._estimators.trend import estimate_trend
from xspectral._kriging.prediction.predictor import Predictor
from xspectral._kriging.prediction.trend import Trend
from xspectral._kriging.solvers.section import Section
from xspectral._kriging.solvers.system import EXACT_POINTS
from xspectral._kriging.solvers.tiles import MARGIN
from xspectral._model.interface import Estimate, SeriesFit

Solver = Callable[[Points], Predictor]
"""Prepares a record that is short enough to be kriged exactly."""


class Cover(NamedTuple):
    """Predictors that together answer everywhere: number i from `borders[i - 1]` to `borders[i]`."""

    trend: Trend | Delayed
    predictors: Sequence[Predictor | Delayed]
    borders: Floats


def cover(
    solve: Solver, estimate: Estimate, series: int, source: Source, slack: float = 0.0
) -> Cover:
    """Prepare a record, with margins that begin `slack` beyond what each section answers for.

    A lazy record that fits one piece is not read. A longer one is surveyed, unless it has been.
    """
    record, fitted = source.record, estimate.series[series]
    long = record.lazy and len(record.x) > records.PIECE_POINTS
    if not long or source.survey.summary.count <= EXACT_POINTS:
        predictor = apply(_whole, solve, estimate, series, load(record))
        return Cover(apply(_trend_of, predictor), [predictor], np.empty(0))
    summary, pieces = source.survey.summary, source.survey.pieces
    screen_data(summary)
    trend = _stored_trend(fitted, summary) or _new_trend(
        estimate, series, summary, sample_of(source.survey)
    )
    borders = np.array([piece.start for piece in pieces[1:]])
    bounds = np.concatenate([[-np.inf], borders, [np.inf]])
    starts, stops = _extents(pieces, bounds, slack)
    offsets = np.array([piece.offset for piece in pieces])
    predictors = []
    for start, stop, low, high in zip(starts, stops, bounds[:-1], bounds[1:], strict=True):
        first, last = np.searchsorted(offsets, [start, stop - 1], "right") - 1
        parts = [_slice(piece, start, stop) for piece in pieces[first : last + 1]]
        predictors.append(
            apply(_joined, trend, summary.count, int(start), float(low), float(high), *parts)
        )
    return Cover(trend, predictors, borders)


def touched(borders: Floats, radius: float, at: Floats) -> Integers:
    """Return the numbers of the predictors that have a say within `radius` of any target."""
    at, bins = at[np.isfinite(at)], len(borders) + 2
    entered = np.bincount(np.searchsorted(borders, at - radius, "right"), minlength=bins)
    left = np.bincount(np.searchsorted(borders, at + radius, "right") + 1, minlength=bins)
    return np.flatnonzero(np.cumsum(entered - left))


def _whole(solve: Solver, estimate: Estimate, series: int, points: Points) -> Predictor:
    summary = summarise(points)
    screen_data(summary)
    if len(points) <= EXACT_POINTS:
        return solve(points)
    trend = _stored_trend(estimate.series[series], summary)
    trend = trend or _new_trend(estimate, series, summary, draw(points, 0, len(points)))
    return Predictor(trend, Section(points, len(points)))


def _trend_of(predictor: Predictor) -> Trend:
    return predictor.trend


def _stored_trend(fitted: SeriesFit, summary: Summary) -> Trend | None:
    """Return the fit's own trend, if these are the data that it was fitted to."""
    span, spread = summary.stop - summary.start, np.sqrt(summary.variance)
    same = (
        summary.count == fitted.count
        and abs(summary.start - fitted.start) + abs(summary.stop - fitted.stop) <= 1e-12 * span
        and abs(summary.average - fitted.average) <= 1e-12 * (spread + abs(fitted.average))
    )
    if not same:
        return None
    return Trend.from_covariance(fitted.centre, fitted.coefficients, fitted.coefficient_covariance)


def _new_trend(estimate: Estimate, series: int, summary: Summary, sample: Sample) -> Trend:
    estimated = estimate_trend(
        estimate.residual_model, estimate.terms(series), sample, summary.centre
    )
    return Trend.from_covariance(summary.centre, *estimated)


def _extents(pieces: Sequence[Piece], bounds: Floats, slack: float) -> tuple[Integers, Integers]:
    """Return the index in the record at which each section starts, and at which it stops."""
    offsets = np.array([*(piece.offset for piece in pieces), pieces[-1].offset + pieces[-1].count])
    first = np.searchsorted(bounds, bounds[:-1] - slack, "right") - 1
    last = np.searchsorted(bounds, bounds[1:] + slack)
    return np.maximum(offsets[first] - MARGIN, 0), np.minimum(offsets[last] + MARGIN, offsets[-1])


def _slice(piece: Piece, start: int, stop: int) -> Points | Delayed:
    low, high = int(max(start - piece.offset, 0)), int(min(stop - piece.offset, piece.count))
    return piece.points if high - low == piece.count else apply(_copied, piece.points, low, high)


def _copied(points: Points, low: int, high: int) -> Points:
    """Copy a margin, since a view would keep its whole piece in memory."""
    return points[np.arange(low, high)]


def _joined(
    trend: Trend, total: int, offset: int, low: float, high: float, *parts: Points
) -> Predictor:
    return Predictor(trend, Section(Points.concatenate(parts), total, offset, low, high))
