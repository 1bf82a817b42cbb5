"""Cokriging at labelled targets."""

from functools import partial
from typing import Any

import xarray as xr

from xspectral._chunked.arrays import is_lazy
from xspectral._chunked.pair.cokriging import cokrige
from xspectral._chunked.record import Record, Source
from xspectral._labelled.estimation.matching import pair
from xspectral._labelled.pair.estimation import FittedPair
from xspectral._labelled.pair.reading import on_joint_rows, require_same_series
from xspectral._labelled.reading.records import read_like
from xspectral._labelled.results import prediction
from xspectral._labelled.results.places import Query
from xspectral._labelled.units import strip
from xspectral._pair.estimate import PairEstimate


def krige(fitted: FittedPair, query: Query) -> xr.Dataset:
    data = query.data
    if data is None or isinstance(data, xr.Dataset):
        data = data, data
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(
            "`data` must hold both records, as `(first, second)` or as a Dataset. To predict from "
            "the second alone, use `pair.second.krige`."
        )
    fits = fitted.first, fitted.second
    if data[0] is not None:
        data = on_joint_rows(
            data, [read_like(own, fit.schema) for own, fit in zip(data, fits, strict=True)]
        )[0]
    first, second = (pair(fit, own, "krige") for fit, own in zip(fits, data, strict=True))
    require_same_series(first.observations, second.observations)
    links = {id(each.second): each for each in fitted.successes}
    arguments = [
        one
        and member
        and (links[id(member.estimate)], member.place, first.observations.records.source(k))
        for k, (one, member) in enumerate(zip(first.members, second.members, strict=True))
    ]
    lazy_targets = any(is_lazy(strip(each)[0]) for each in (query.at, query.block))
    lazy = second.observations.records.table.lazy or lazy_targets
    return prediction.kriged(fitted.second, second, query, partial(_cokrige, lazy), arguments)


def _cokrige(
    lazy: bool,
    estimate: PairEstimate,
    series: int,
    first: Source,
    source: Source,
    at: Any,
    **options: Any,
) -> Any:
    if lazy and not (source.record.lazy or is_lazy(at)):
        # This is a task that has loaded its batch, and what it returns cannot be lazy.
        x, y, error_variance, *further = (
            c.compute(scheduler="sync") if is_lazy(c) else c for c in first.record.columns
        )
        first = Source(Record(x, y, error_variance, tuple(further), first.record.x_precision))
    return cokrige(estimate, series, (first, source), at, **options)
