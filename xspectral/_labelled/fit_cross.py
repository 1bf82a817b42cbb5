"""The functions that fit two records together."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from xspectral._labelled.cross_fit import CrossFit
from xspectral._labelled.fit_yz import Transform, Trend
from xspectral._labelled.pair.estimation import estimate
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.selection import Labelled

_OF_EACH_RECORD = ("coord", "dim", "error", "trend", "transform", "block", "instrument")


def fit_cross(
    first: Labelled | Hashable,
    second: Labelled | Hashable,
    *,
    data: Labelled | None = None,
    coord: Any = None,
    dim: Any = None,
    adaptive: bool = True,
    trend: Trend | tuple[Trend, Trend] = "constant",
    periods: Any = None,
    error: Any = None,
    pool: Hashable | Sequence[Hashable] | None = None,
    by: Any = None,
    time_unit: str = "day",
    transform: Transform | tuple[Transform, Transform] = None,
    block: Any = None,
    instrument: Any = None,
) -> CrossFit:
    """Fit the cross-spectrum of two records, each sampled at places of its own.

    Nothing is interpolated, and the cost is linear. Other dimensions are matched by label and
    broadcast. Lags, frequencies and bare numbers are in the unit of the first's coordinate.

    Parameters
    ----------
    first, second : DataArray or str
        The gain is from the first to the second, and the delay is that of the second.
    data : Dataset, optional
        Where names are looked up. ``ds.spectral.fit_cross("a", "b")`` passes ``ds``.
    coord, dim, trend, error, transform, block, instrument : optional
        As in `fit_yz`. Each holds for both records, unless it is a tuple of two. So the ends of
        intervals are given as ``block=((start, end), None)``. Under a transform, the relation is
        that of the transformed variables.
    adaptive, periods, pool, by, time_unit : optional
        As in `fit_yz`, for both records. The cycles of `periods` are taken out of each, and are no
        part of their relation.

    Returns
    -------
    CrossFit

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import xspectral
    >>> rng = np.random.default_rng(0)
    >>> grid = np.arange(0, 220, 0.01)
    >>> walk = np.cumsum(rng.normal(0, 0.1, len(grid)))
    >>> t, u = np.sort(rng.uniform(10, 210, (2, 200)))
    >>> cause = xr.DataArray(np.interp(t, grid, walk), {"t": t})
    >>> effect = xr.DataArray(2 * np.interp(u - 3, grid, walk) + rng.normal(0, 0.5, 200), {"t": u})
    >>> pair = xspectral.fit_cross(cause, effect)
    >>> round(float(pair.params["delay"])), round(float(pair.gain(0.05)))
    (3, 2)
    """
    arguments = dict(locals())
    objs, requests = [], []
    for side, record in enumerate((first, second)):
        obj, variable = _locate(record, data)
        own = {name: _for_each(arguments[name])[side] for name in _OF_EACH_RECORD}
        objs.append(obj)
        requests.append(Request.of(arguments, **own, variable=variable, method="refined"))
    return CrossFit(estimate(objs, requests))


def _for_each(option: Any) -> tuple[Any, Any]:
    return option if isinstance(option, tuple) and len(option) == 2 else (option, option)


def _locate(given: Any, data: Labelled | None) -> tuple[Any, Hashable | None]:
    """Return what holds a record, and the record's name in it."""
    if isinstance(given, xr.DataArray | xr.Dataset) or not isinstance(given, Hashable):
        return given, None
    if data is None:
        raise TypeError(
            f"`fit_cross` takes two DataArrays, not {given!r}. To name two variables of a Dataset, "
            "call `ds.spectral.fit_cross`."
        )
    return data, given
