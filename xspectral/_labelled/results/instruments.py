"""The offset and the noise of each instrument, as a table."""

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.units import as_coordinate, attach
from xspectral._model.interface import Estimate


def instruments(fitted: Fitted) -> xr.Dataset:
    schema, models = fitted.schema, fitted.models
    if schema.instrument is None:
        raise ValueError(
            "The fit has no instruments. Name their labels with `instrument=` in `fit_yz`."
        )
    models.require_free("instrument")
    labels = np.array(schema.instrument.levels)
    labels = labels.astype(schema.instrument_type) if schema.instrument_type else labels
    order, none = np.argsort(labels), np.full((5, len(labels)), np.nan)
    table = np.array(
        [_columns(each) if each and each.values else none for each in fitted.estimates]
    )
    count, *columns = np.moveaxis(table[..., order], 1, 0).reshape(5, *models.shape, -1)
    change, dims = schema.underlying.unit.difference, (*models.dims, "instrument")
    described = {
        "offset": ("offset from the least noisy instrument", change),
        "offset_error": ("standard error of the offset", change),
        "nugget": ("variance of the noise", fitted.variance_unit),
        "nugget_error": ("standard error of the nugget", fitted.variance_unit),
    }
    variables = {"count": attach(dims, np.nan_to_num(count).astype(np.int64), "number of points")}
    for (name, label), column in zip(described.items(), columns, strict=True):
        variables[name] = attach(dims, np.where(count > 0, column, np.nan), *label)
    coordinate = attach("instrument", labels[order], schema.instrument.long_name)
    return models.dataset(variables, [as_coordinate("instrument", coordinate)])


def _columns(estimate: Estimate) -> Floats:
    own = estimate.values.instruments if estimate.values else None
    assert own is not None
    # Each instrument's own error is that for a known signal. The common part is the fit's.
    error = np.hypot(own.nugget_error * (own.excess > 0), estimate.diagnostics["nugget_error"])
    nugget = estimate.model.nugget + own.excess
    return np.array([own.count, own.offset, own.offset_error, nugget, error])
