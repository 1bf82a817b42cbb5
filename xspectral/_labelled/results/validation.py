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


def cross_validate(fitted: Fitted, gap: Any, data: Any) -> xr.Dataset:
    width = scalar(gap, "gap", fitted.schema.axis.lengths, inclusive=True)
    observations, members = pair(fitted, data, "cross-validate")
    schema = observations.schema
    points, series, targets = observations.points, observations.series, own_targets(observations)
    name, unit = schema.values.long_name, schema.values.unit
    of_points = {
        "prediction": (f"{name} predicted from the other points", unit),
        "variance": ("variance of the prediction's error", unit.difference**2),
        "residual": ("standardised residual", None),
        "outlier": ("whether the point is a gross outlier", None),
        "linear": (f"{name} interpolated linearly from the other points", unit),
    }
    of_series = {
        "rmse": ("root mean square error", unit.difference),
        "coverage": ("share of points inside their 95% interval", None),
        "skill": ("skill against linear interpolation", None),
    }
    shapes = ([shape] * len(of_points) + [(1,)] * len(of_series) for shape in targets.shapes())
    validate = partial(validation.cross_validate, gap=width or None)
    calls = list(map(Call, members, shapes))
    with schema.explaining():
        outputs = for_each_series(validate, observations.records, None, calls)
    results = dict(zip(validation.Validation._fields, outputs, strict=True))

    variables = {}
    for key, label in of_points.items():
        values = xr.Variable(targets.dims, targets.arrange(results[key])).transpose(*points.dims)
        data = values.data == 1 if key == "outlier" else values.data
        variables[key] = attach(points.dims, data, *label)
    for by in schema.keys:
        series = _beside_points(series, by.name)
    for key, label in of_series.items():
        scores = evenly_chunked(reshaped(results[key], series.shape), range(len(series.dims)))
        variables[key] = attach(series.dims, scores, *label)
    return points.dataset(variables, [series.coords] if schema.by else [])


def _beside_points(series: Dimensions, by: str) -> Dimensions:
    """Rename the dimension of labels, whose name the points' own labels may have."""
    sizes = {f"{dim}_group" if dim == by else dim: size for dim, size in series.sizes.items()}
    coords = series.coords.to_dataset()
    renamed = coords.rename({by: f"{by}_group"}) if by in coords.dims else coords
    return Dimensions(sizes, renamed.coords)
