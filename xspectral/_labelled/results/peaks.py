"""The peaks of each spectrum, as a table."""

from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.batches import for_each_pool
from xspectral._chunked.fitting import cycles
from xspectral._chunked.record import Source
from xspectral._labelled.estimation.matching import pair
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.units import as_coordinate, attach
from xspectral._model.interface import Estimate


def peaks(fitted: Fitted, data: Any) -> xr.Dataset:
    models, lag = fitted.models, fitted.schema.lag_unit
    models.require_free("peak")
    found = find(fitted, data)
    count = max(table.shape[1] for table in found)
    padded = np.full((3, len(found), count), np.nan)
    for number, table in enumerate(found):
        padded[:, number, : table.shape[1]] = table
    omega, variance, p_value = padded.reshape(3, *models.shape, count)
    dims = (*models.dims, "peak")
    return models.dataset(
        {
            "frequency": attach(dims, omega / (2 * np.pi), "frequency", lag**-1),
            "period": attach(dims, 2 * np.pi / omega, "period", lag),
            "variance": attach(dims, variance, "variance of the peak", fitted.variance_unit),
            "p_value": attach(dims, p_value, "chance that the background gives so high a peak"),
        },
        [as_coordinate("peak", attach("peak", np.arange(count), "rank by significance"))],
    )


def find(fitted: Fitted, data: Any) -> list[Floats]:
    """Return rows of ω, variance and p-value for each model."""
    observations, _ = pair(fitted, data, "find peaks")
    if list(observations.series.sizes.items()) != list(fitted.series.sizes.items()) or (
        observations.series.names() != fitted.series.names()
    ):
        raise ValueError("To find peaks, `data` must hold the series that were fitted, in order.")
    pools = [pool[fitted.places[pool] >= 0].tolist() for pool in fitted.series.pools(fitted.pool)]
    with fitted.schema.explaining():
        return for_each_pool(
            _find, observations.records, [p or [0] for p in pools], fitted.estimates
        )


def _find(sources: list[Source], estimate: Estimate | None) -> Floats:
    if estimate is None:
        return np.empty((3, 0))
    found = cycles.find_peaks(estimate, sources)
    return np.array([found.omega, found.variance, found.p_value], float)
