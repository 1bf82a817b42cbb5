"""Cross-validation, aligned with the input."""

from functools import partial
from typing import Any

import xarray as xr

from xspectral._chunked.arrays import evenly_chunked, reshaped
from xspectral._chunked.batches import Call, for_each_series
from xspectral._chunked.kriging import validation
from xspectral._labelled.estimation.matching import pair
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.reading.options import scalar
from xspectral._labelled.results.places import own_targets
from xspectral._labelled.units import attach

_OF_POINTS = {
    "prediction": "{} predicted from the other points",
    "variance": "variance of the prediction's error",
    "residual": "standardised residual",
    "outlier": "whether the point is a gross outlier",
    "linear": "{} interpolated linearly from the other points",
}
_OF_SERIES = {
    "rmse": "root mean square error",
    "coverage": "share of points inside their 95% interval",
    "skill": "skill against linear interpolation",
}


def cross_validate(fitted: Fitted, gap: Any, data: Any) -> xr.Dataset:
    width = scalar(gap, "gap", fitted.schema.axis.lengths, inclusive=True)
    observations, members = pair(fitted, data, "cross-validate")
    schema = observations.schema
    points, series, targets = observations.points, observations.series, own_targets(observations)
    calls = [
        Call(member, [shape] * len(_OF_POINTS) + [(1,)] * len(_OF_SERIES))
        for member, shape in zip(members, targets.shapes(), strict=True)
    ]
    with schema.explaining():
        validate = partial(validation.cross_validate, gap=width or None)
        outputs = for_each_series(validate, observations.records, None, calls)
    results = dict(zip(validation.Validation._fields, outputs, strict=True))

    unit = schema.values.unit
    units = {"prediction": unit, "linear": unit, "rmse": unit.difference}
    units["variance"] = unit.difference**2
    variables = {}
    for name, long_name in _OF_POINTS.items():
        values = xr.Variable(targets.dims, targets.arrange(results[name])).transpose(*points.dims)
        variables[name] = attach(
            points.dims,
            values.data == 1 if name == "outlier" else values.data,
            long_name.format(schema.values.long_name),
            units.get(name),
        )
    for key in schema.keys:
        series = _beside_points(series, key.name)
    for name, long_name in _OF_SERIES.items():
        scores = evenly_chunked(reshaped(results[name], series.shape), range(len(series.dims)))
        variables[name] = attach(series.dims, scores, long_name, units.get(name))
    return points.dataset(variables, [series.coords] if schema.by else [])


def _beside_points(series: Dimensions, by: str) -> Dimensions:
    """Rename the dimension of labels, whose name the points' own labels may have."""
    sizes = {f"{dim}_group" if dim == by else dim: size for dim, size in series.sizes.items()}
    coords = series.coords.to_dataset()
    renamed = coords.rename({by: f"{by}_group"}) if by in coords.dims else coords
    return Dimensions(sizes, renamed.coords)
