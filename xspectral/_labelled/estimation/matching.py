"""Which model goes with each series of the data that a fit is asked to use."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspectral._base.errors import DataError, EmptySeriesError
from xspectral._base.points import Integers
from xspectral._chunked.record import Source
from xspectral._labelled.estimation.every_series import report
from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.reading.records import Observations, read_like
from xspectral._labelled.reading.selection import Labelled
from xspectral._statistics.screening import screen_statistic


class Paired(NamedTuple):
    observations: Observations
    members: list[Member | None]
    """One for each series of the observations, or None where that has no spectrum."""


def pair(fitted: Fitted, data: Labelled | None, purpose: str) -> Paired:
    """Return the fit's own data, or else read `data` and match its series by label."""
    if data is None:
        if fitted.observations is None:
            raise ValueError(
                f"A saved fit holds the model but not the data. To {purpose}, pass them as `data=`."
            )
        return Paired(fitted.observations, list(map(_with_spectrum, fitted.members)))
    observations = read_like(data, fitted.schema)
    series = observations.series
    if not observations.records.table.lazy:  # Reading chunked data would end their laziness.
        sources = list(map(observations.records.source, range(series.size)))
        errors, notes = zip(*map(_screen, sources), strict=True)
        report(observations, errors, notes, series, [source.losses for source in sources])
    indices = [_positions(fitted, series, dim).set_dims(series.sizes) for dim in fitted.series.dims]
    places = np.array([index.transpose(*series.dims).values for index in indices], np.int64)
    members = (_member(fitted, place) for place in places.reshape(-1, series.size).T)
    return Paired(observations, list(map(_with_spectrum, members)))


def _with_spectrum(member: Member | None) -> Member | None:
    return None if member is None or member.estimate.constant else member


def _screen(source: Source) -> tuple[DataError | None, tuple[str, ...]]:
    summary = source.survey.summary
    try:
        return None, screen_statistic(summary)
    except DataError as error:
        # One point is too few for a statistic, but enough to predict from.
        return None if isinstance(error, EmptySeriesError) and summary.count else error, ()


def _positions(fitted: Fitted, series: Dimensions, dim: Hashable) -> xr.Variable:
    """Return where each series lies along one of the fit's dimensions; -1 is new to a pool."""
    present = dim in series.sizes
    order = _by_other_labels(fitted.series, series, dim)
    order = fitted.series.locate(series, dim) if order is None else order
    if order is None:
        alone = fitted.series.sizes[dim] == 1 and not present
        order = np.full(series.sizes.get(dim, 1), 0 if alone else -1)
    if (order < 0).any() and dim not in fitted.pool:
        raise ValueError(
            f"`data` does not match the {fitted.series.sizes[dim]} fitted series along {dim!r}. "
            "Pass series that were fitted, with their labels, or fit one model with `pool=`."
        )
    return xr.Variable([dim], order) if present else xr.Variable((), order[0])


def _by_other_labels(known: Dimensions, given: Dimensions, dim: Hashable) -> Integers | None:
    """Match along a dimension that has no index by its other coordinates, such as station names."""
    if dim in known.coords and dim in given.coords:
        return None
    names = [n for n, v in known.coords.items() if v.dims == (dim,) and n in given.coords]
    names = [name for name in names if given.coords[name].dims in ((), (dim,))]
    if not names:
        return None
    here, there = (
        pd.MultiIndex.from_arrays(list(map(each.labels, names))) for each in (known, given)
    )
    order = here.get_indexer(there) if here.is_unique else np.array([-1])
    return order if (order >= 0).all() and len(order) == given.sizes.get(dim, 1) else None


def _member(fitted: Fitted, place: np.ndarray) -> Member | None:
    """Return the fitted series at `place`. Any member of a pool stands in for a newcomer."""
    if (place >= 0).all():
        member = fitted.members[
            np.ravel_multi_index(place, fitted.series.shape) if len(place) else 0
        ]
        if member is not None or not fitted.pool:
            return member
    kept = [at for at, dim in zip(place, fitted.series.dims, strict=True) if dim not in fitted.pool]
    estimate = fitted.estimates[np.ravel_multi_index(kept, fitted.models.shape) if kept else 0]
    return None if estimate is None else Member(estimate, 0)
