"""The jumps of each series, as a table."""

from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.errors import EmptySeriesError
from xspectral._chunked.arrays import padded
from xspectral._chunked.batches import for_each_pool
from xspectral._chunked.fitting.cleaning import jumps_of
from xspectral._chunked.record import Source
from xspectral._labelled.estimation.matching import pair
from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.units import as_coordinate, attach
from xspectral._model.nonstationarity import Jumps


def jumps(fitted: Fitted, data: Any) -> xr.Dataset:
    schema, series = fitted.schema, fitted.series
    if data is None and fitted.options.adaptive:
        found = [(member and member.fit.jumps) or Jumps() for member in fitted.members]
    else:
        observations, members = pair(fitted, data, "find jumps")
        series = observations.series
        with schema.explaining():
            alone = [[number] for number in range(series.size)]
            found = for_each_pool(_find, observations.records, alone, members)
    found = [each.likely for each in found]
    series.require_free("jump")
    table = padded([np.array([j.before, j.after, j.size, j.error, j.p_value]) for j in found])
    count = table.shape[-1]
    before, after, size, error, p_value = table.swapaxes(0, 1).reshape(5, *series.shape, count)
    dims = (*series.dims, "jump")
    change = schema.underlying.unit.difference
    half = (after - before) / 2
    return series.dataset(
        {
            "location": schema.axis.variable(dims, before + half, "location of the jump"),
            "location_error": attach(dims, half, "distance to the nearest point", schema.lag_unit),
            "size": attach(dims, size, f"jump in {schema.underlying.long_name}", change),
            "size_error": attach(dims, error, "standard error of the jump", change),
            "p_value": attach(dims, p_value, "chance that a record without jumps has one so clear"),
        },
        [as_coordinate("jump", attach("jump", np.arange(count), "number along the record"))],
    )


def _find(sources: list[Source], member: Member | None) -> Jumps:
    try:
        return jumps_of(*member, sources[0]) if member else Jumps()
    except EmptySeriesError:
        return Jumps()
