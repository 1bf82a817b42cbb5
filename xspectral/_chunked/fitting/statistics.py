"""Pair sums and the empirical variogram of a record, as reductions over its pieces.

Both refuse what `screen_statistic` refuses; its notes are for the caller to pass on.
"""

from collections.abc import Callable, Sequence
from functools import partial
from functools import reduce as fold
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from xspectral._base.options import Options
from xspectral._base.points import Floats, Integers, Points
from xspectral._chunked.arrays import padded
from xspectral._chunked.record import SORT_LIMIT, Source, Survey
from xspectral._chunked.tasks import evaluate, reduce
from xspectral._statistics import pair_sums as gridded
from xspectral._statistics import variogram as binned
from xspectral._statistics.screening import screen_statistic
from xspectral._statistics.summary import TIE, Summary

DEFAULT_LAGS, MOST_LAGS = 2**17, 2**22
DEFAULT_BINS, MOST_BINS = 20, 10**6


class PairSums(NamedTuple):
    lag: Floats
    sums: Floats
    counts: Integers


class Variogram(NamedTuple):
    edges: Floats
    lag: Floats
    """The mean over each bin's pairs, or the middle of an empty bin."""
    semivariance: Floats
    counts: Integers
    totals: Floats
    """The sums behind these, which add up over series."""


def pair_sums(source: Source, options: Options) -> PairSums:
    """Return S_k and n_k up to `options.max_lag`, about a mean that is zero or constant."""
    summary = source.survey.summary
    screen_statistic(summary)
    grid = _grid(summary, options)
    mean = summary.average if options.trend.powers else 0.0
    jobs = [(piece.points, mean, summary.start, grid) for piece in source.survey.pieces]
    (whole,) = evaluate(reduce(_scan_nodes, partial(_joined, gridded.join), jobs))
    sums, counts = whole.pairs
    return PairSums(np.arange(grid.lags + 1.0) * grid.step, sums, counts.astype(np.int64))


def variogram(
    source: Source,
    *,
    max_lag: float | None = None,
    bins: ArrayLike | None = None,
    estimator: binned.Estimator = "classical",
) -> Variogram:
    """Return the semivariance in `bins`: a number of equal ones up to `max_lag`, or their edges."""
    summary = source.survey.summary
    screen_statistic(summary)
    edges = _edges(summary, max_lag, np.asarray(DEFAULT_BINS if bins is None else bins))
    check_reach(source.survey, edges[-1])
    jobs = [(piece.points, binned.Bins(edges, estimator)) for piece in source.survey.pieces]
    (whole,) = evaluate(reduce(_scan_bins, partial(_joined, binned.join), jobs))
    return _from_totals(edges, whole.totals, estimator)


def pool_pair_sums(parts: Sequence[PairSums]) -> PairSums:
    """Add up the sums of several series on one grid."""
    lag = max((part.lag for part in parts), key=len)
    _, sums, counts = zip(*parts, strict=True)
    return PairSums(lag, padded(sums, 0.0).sum(axis=0), padded(counts, 0).sum(axis=0))


def pool_variograms(
    parts: Sequence[Variogram], estimator: binned.Estimator = "classical"
) -> Variogram:
    """Return the variogram of the pairs of several series, which have the same bins."""
    return _from_totals(parts[0].edges, np.sum([part.totals for part in parts], axis=0), estimator)


def _from_totals(edges: Floats, totals: Floats, estimator: binned.Estimator) -> Variogram:
    counts, lags, _ = totals.T
    lag = np.divide(lags, counts, out=(edges[:-1] + edges[1:]) / 2, where=counts > 0)
    semivariance = binned.semivariances(totals, estimator)
    return Variogram(edges, lag, semivariance, counts.astype(np.int64), totals)


def default_max_lag(summary: Summary) -> float:
    """The half step gives each lag of a regular record a default bin of its own."""
    return summary.step * (min(DEFAULT_BINS, summary.locations // 2) + 0.5)


def check_reach(survey: Survey, max_lag: float) -> None:
    """Refuse lags so long that one task would hold too much of a chunked record."""
    summary, lazy = survey.summary, not isinstance(survey.pieces[0].points, Points)
    if lazy and min(max_lag / summary.step, summary.count) > SORT_LIMIT:
        raise ValueError(
            f"Lags up to {max_lag:.4g} span more than {SORT_LIMIT:,} points, the limit for a "
            "chunked record. Lower max_lag, or thin the record."
        )


def _grid(summary: Summary, options: Options) -> gridded.NodeGrid:
    if options.max_lag is None:
        return gridded.choose_grid([summary], options.cutoff, DEFAULT_LAGS)
    step, available = gridded.choose_grid([summary], options.cutoff, MOST_LAGS + 1)
    lags = int(min(options.max_lag / step * (1 + TIE), available))
    if lags > MOST_LAGS:
        raise ValueError(
            f"max_lag={options.max_lag:.4g} asks for more than {MOST_LAGS:,} lags, the limit that "
            f"memory sets. Lower it to {MOST_LAGS * step:.4g}, or lower the cutoff."
        )
    return gridded.NodeGrid(step, lags)


def _edges(summary: Summary, max_lag: float | None, bins: np.ndarray) -> Floats:
    if bins.ndim == 0:
        if bins.dtype.kind not in "iu" or not 1 <= bins <= MOST_BINS:
            raise ValueError(
                f"bins={bins} must be a whole number from 1 to {MOST_BINS:,}, or edges."
            )
        max_lag = default_max_lag(summary) if max_lag is None else max_lag
        return np.linspace(0, max_lag, int(bins) + 1)
    if max_lag is not None:
        raise ValueError("The last of the edges in `bins` is the largest lag. Leave max_lag out.")
    edges = bins.astype(float)
    shaped = edges.ndim == 1 and 2 <= len(edges) <= MOST_BINS + 1
    if not (shaped and edges[0] >= 0 and edges[-1] < np.inf and (np.diff(edges) > 0).all()):
        raise ValueError(
            f"The edges in `bins` must be 2 to {MOST_BINS + 1:,} finite lags that rise from zero "
            f"or more, but are {edges}."
        )
    return edges


def _scan_nodes(
    points: Points, mean: float, origin: float, grid: gridded.NodeGrid
) -> gridded.GriddedStretch:
    return gridded.scan(points.x, points.y - mean, origin, grid)


def _scan_bins(points: Points, bins: binned.Bins) -> binned.BinnedStretch:
    return binned.scan(points.x, points.y, bins)


def _joined(join: Callable[[Any, Any], Any], *stretches: Any) -> Any:
    return fold(join, stretches)
