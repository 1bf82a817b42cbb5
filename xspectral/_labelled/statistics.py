"""Pair sums and the empirical variogram of labelled input."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, Literal

import numpy as np
import xarray as xr

from xspectral._base.errors import DataError
from xspectral._chunked.arrays import padded
from xspectral._chunked.batches import for_each_pool
from xspectral._chunked.fitting import statistics
from xspectral._chunked.record import Source
from xspectral._labelled.estimation.every_series import pool_of, report
from xspectral._labelled.reading.options import one_of, resolve, scalar
from xspectral._labelled.reading.records import Observations, read
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.selection import Labelled
from xspectral._labelled.units import attach
from xspectral._statistics.screening import screen_statistic
from xspectral._statistics.summary import Summary

Statistic = Callable[[Source], Any]


def pair_sums(
    obj: Labelled,
    variable: Hashable | None = None,
    *,
    coord: Hashable | None = None,
    dim: Hashable | None = None,
    by: Any = None,
    pool: Hashable | Sequence[Hashable] | None = None,
    cutoff: Any = None,
    max_lag: Any = None,
    trend: Literal["zero", "constant"] = "constant",
    time_unit: str = "day",
) -> xr.Dataset:
    """Sum the products of all pairs of values, by their lag on a grid.

    Each point goes to the nearest node of a grid with step π/cutoff. Lag 0 counts ordered pairs,
    each point with itself included; other lags count each pair once.

    Parameters
    ----------
    obj, variable, coord, dim, by, time_unit
        As in `fit_yz`. Several series share one grid.
    pool : str or sequence of str, optional
        Dimensions over which the sums and counts are added up. Each series keeps its own mean.
    cutoff : float or Quantity, optional
        In radians for each unit of the coordinate. By default π over the mean step.
    max_lag : float, Quantity or duration, optional
        The largest lag. By default the length of the record, up to 131,072 steps.
    trend : {"constant", "zero"}
        Whether the mean is subtracted first.

    Returns
    -------
    Dataset
        ``pair_sum``, in the values' unit squared, and ``count``, on ``lag``.

    Examples
    --------
    >>> import xarray as xr
    >>> import xspectral
    >>> record = xr.DataArray([1.0, 2.0, 3.0], coords={"x": [0.0, 1.0, 2.0]})
    >>> xspectral.pair_sums(record, trend="zero")["pair_sum"].values.round(9)
    array([14.,  8.,  3.])
    """
    request = Request.of(locals(), circular=False)
    observations = read(obj, request)
    schema, series = observations.schema, observations.series
    pooled = pool_of(observations, request.pool)
    one_of(trend, ("zero", "constant"), "trend")
    options = resolve(request, observations)[0]
    if series.size > 1 and options.cutoff is None:
        options = replace(options, cutoff=_typical(observations, lambda own: np.pi / own.step))
    compute = partial(statistics.pair_sums, options=options)
    results = _pooled(observations, compute, pooled, statistics.pool_pair_sums)
    lag = max((result.lag for result in results if result), key=len)
    empty = statistics.PairSums(lag, np.full(len(lag), np.nan), np.zeros(0, np.int64))
    _, sums, counts = zip(*(result or empty for result in results), strict=True)
    long_name = f"sum of products of {schema.values.long_name}"
    return series.without(pooled).table(
        attach("lag", lag, "lag", schema.axis.lag_unit),
        pair_sum=(padded(sums, 0.0), long_name, schema.values.unit.difference**2),
        count=(padded(counts, 0), "number of pairs"),
    )


def empirical_variogram(
    obj: Labelled,
    variable: Any = None,
    *,
    coord: Hashable | None = None,
    dim: Hashable | None = None,
    by: Any = None,
    pool: Hashable | Sequence[Hashable] | None = None,
    max_lag: Any = None,
    bins: Any = None,
    estimator: Literal["classical", "cressie-hawkins"] = "classical",
    time_unit: str = "day",
) -> xr.Dataset:
    """Estimate half the mean squared difference between values, in bins of lag.

    Parameters
    ----------
    obj, variable, coord, dim, by, time_unit
        As in `fit_yz`. Several series share one set of bins.
    pool : str or sequence of str, optional
        Dimensions whose series share each bin. A pair is always of one series.
    max_lag : float, Quantity or duration, optional
        The last edge of the bins. By default about 20 mean steps. A DataArray needs no
        `variable`, so for one this may come first: ``da.spectral.empirical_variogram(5.0)``.
    bins : int or array_like, optional
        The number of equal bins, 20 by default, or their edges. A bin holds its lower edge, and
        the last holds its upper edge too.
    estimator : {"classical", "cressie-hawkins"}
        The second resists outliers.

    Returns
    -------
    Dataset
        ``semivariance``, in the values' unit squared, with the ``count`` and ``mean_lag`` of the
        pairs. ``lag`` is the middle of each bin, which runs from ``lag_lower`` to ``lag_upper``.
        An empty bin holds NaN.

    Examples
    --------
    >>> import xarray as xr
    >>> import xspectral
    >>> record = xr.DataArray([1.0, 2.0, 4.0], coords={"x": [0.0, 1.0, 2.0]})
    >>> xspectral.empirical_variogram(record, bins=[0.5, 1.5, 2.5])["semivariance"].values
    array([1.25, 4.5 ])
    """
    if isinstance(obj, xr.DataArray) and max_lag is None and not isinstance(variable, str):
        variable, max_lag = None, variable
    request = Request.of(locals())
    observations = read(obj, request)
    pooled = pool_of(observations, request.pool)
    schema, unit = observations.schema, observations.schema.axis.lag_unit
    estimator = one_of(estimator, ("classical", "cressie-hawkins"), "estimator")
    longest = scalar(max_lag, "max_lag", schema.axis.lengths)
    if bins is not None and not np.isscalar(bins):
        bins = schema.axis.lengths(bins, "`bins`")
    elif observations.series.size > 1 and longest is None:
        longest = _typical(observations, statistics.default_max_lag)
    compute = partial(statistics.variogram, max_lag=longest, bins=bins, estimator=estimator)
    combine = partial(statistics.pool_variograms, estimator=estimator)
    results = _pooled(observations, compute, pooled, combine)
    edges = next(result.edges for result in results if result)
    empty = np.full(len(edges) - 1, np.nan)
    counts = np.array([np.zeros(len(empty), np.int64) if r is None else r.counts for r in results])
    lags = np.where(counts > 0, [empty if r is None else r.lag for r in results], np.nan)
    values = np.array([empty if r is None else r.semivariance for r in results])
    long_name = f"semivariance of {schema.values.long_name}"
    return (
        observations.series.without(pooled)
        .table(
            attach("lag", (edges[:-1] + edges[1:]) / 2, "lag", unit),
            semivariance=(values, long_name, schema.values.unit.difference**2),
            count=(counts, "number of pairs"),
            mean_lag=(lags, "mean lag of the pairs", schema.lag_unit),
        )
        .assign_coords(
            lag_lower=attach("lag", edges[:-1].copy(), "lower edge of the bin", unit),
            lag_upper=attach("lag", edges[1:].copy(), "upper edge of the bin", unit),
        )
    )


def _pooled(
    observations: Observations,
    statistic: Statistic,
    pool: Sequence[Hashable],
    combine: Callable[[list[Any]], Any],
) -> list[Any]:
    """Return the statistic of each pool, or None with a warning where there is too little."""
    results, errors, notes, losses = zip(*_attempts(observations, statistic), strict=True)
    report(observations, errors, notes, observations.series, losses)
    found = ([results[k] for k in own if results[k]] for own in observations.series.pools(pool))
    return [combine(each) if each else None for each in found]


def _typical(observations: Observations, default: Callable[[Summary], float]) -> float | None:
    """Return the median of what each series would choose alone."""
    found = _attempts(observations, attrgetter("survey.summary"))
    chosen = [default(summary) for summary, *_ in found if summary]
    return float(np.median(chosen)) if chosen else None


def _attempts(observations: Observations, statistic: Statistic) -> list[Any]:
    count = observations.series.size
    alone = [[series] for series in range(count)]
    return for_each_pool(_attempt, observations.records, alone, [statistic] * count)


def _attempt(sources: list[Source], statistic: Statistic) -> tuple[Any, ...]:
    (source,) = sources
    try:
        notes = screen_statistic(source.survey.summary)
        return statistic(source), None, notes, source.losses
    except DataError as error:
        return None, error.with_traceback(None), (), source.losses
