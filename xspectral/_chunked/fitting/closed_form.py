"""The closed form of one or several records, from one read of each."""

from collections.abc import Sequence
from functools import partial
from functools import reduce as fold
from typing import NamedTuple

import numpy as np

from xspectral._base.options import Options
from xspectral._base.points import Floats, Points
from xspectral._chunked.fitting.statistics import check_reach
from xspectral._chunked.record import Survey
from xspectral._chunked.tasks import evaluate, reduce
from xspectral._model.closed_form import MOST_LAGS
from xspectral._model.interface import Estimate, SeriesFit
from xspectral._paper import decay_rate
from xspectral._paper.estimate import Evidence, estimate
from xspectral._statistics import pair_sums, variogram
from xspectral._statistics.summary import Summary, mean_step


class _SummedStretch(NamedTuple):
    """Of the two variograms, at most one is wanted."""

    squares: float
    gridded: pair_sums.GriddedStretch
    neighbours: decay_rate.NeighbourStretch | None
    binned: variogram.BinnedStretch | None


def fit_closed_form(
    surveys: Sequence[Survey], series: Sequence[SeriesFit], options: Options
) -> Estimate:
    """Fit one spectrum to screened records, each less its own trend."""
    for survey in surveys:
        check_reach(survey, options.max_lag or 0.0)
    summaries = [survey.summary for survey in surveys]
    grid = pair_sums.choose_grid(summaries, options.cutoff, MOST_LAGS)
    scan = partial(_scan, options, grid, mean_step(summaries))
    each = zip(surveys, series, strict=True)
    jobs = ([(piece.points, fitted) for piece in survey.pieces] for survey, fitted in each)
    records = evaluate(*(reduce(scan, _combine, own) for own in jobs))
    evidence = Evidence(
        cutoff=options.cutoff or np.pi / grid.step,
        pairs=fold(np.add, (record.gridded.pairs for record in records)),
        squares=sum(record.squares for record in records),
        error_variance=sum(summary.count * summary.error_variance for summary in summaries),
        small_lags=np.sum(list(map(_small_lags, records, summaries)), axis=0),
    )
    return estimate(evidence, series, options)


def _scan(
    options: Options, grid: pair_sums.NodeGrid, step: float, points: Points, fitted: SeriesFit
) -> _SummedStretch:
    x, y = points.x, points.y - options.trend.at(points, fitted.centre, fitted.coefficients)
    neighbours = binned = None
    if options.method != "hhc" and options.decay_rate is None:
        if options.max_lag is None:
            neighbours = decay_rate.scan(Points(x, y, points.error_variance), step)
        else:
            binned = variogram.scan(x, y, variogram.Bins(decay_rate.edges_up_to(options.max_lag)))
    gridded = pair_sums.scan(x, y, fitted.start, grid)
    return _SummedStretch(float(np.einsum("i,i", y, y)), gridded, neighbours, binned)


def _combine(*stretches: _SummedStretch) -> _SummedStretch:
    squares, gridded, neighbours, binned = zip(*stretches, strict=True)
    return _SummedStretch(
        sum(squares),
        fold(pair_sums.join, gridded),
        neighbours[0] and fold(decay_rate.join, neighbours),
        binned[0] and fold(variogram.join, binned),
    )


def _small_lags(record: _SummedStretch, summary: Summary) -> Floats:
    """Return the variogram's totals, without the known measurement errors."""
    if record.neighbours:
        return record.neighbours.totals
    if record.binned:
        totals = record.binned.totals
        return totals - np.outer(totals[:, 0], [0, 0, 2 * summary.error_variance])
    return np.empty((0, 3))
