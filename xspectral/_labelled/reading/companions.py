"""Variables that go with the values: labels, standard errors and covariates."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspectral._labelled.reading.arrays import plain
from xspectral._labelled.reading.dimensions import Dimensions, align
from xspectral._labelled.reading.selection import Labelled, look_up
from xspectral._labelled.units import is_quantity


def companion(
    obj: Labelled, values: xr.DataArray, given: Any, option: str, dim: Hashable | None = None
) -> xr.Variable:
    """Return a name, array or number as a variable that broadcasts against `values`."""
    if isinstance(given, str):
        given = look_up(obj, given, option)
    elif isinstance(given, xr.DataArray):
        given = align(given, Dimensions(values.sizes, values.coords), f"`{option}`").variable
    elif not isinstance(given, xr.Variable):
        # xarray needs an array, which a Quantity of a plain registry may not hold.
        data = (
            type(given)(plain(given.magnitude), given.units) if is_quantity(given) else plain(given)
        )
        shape = np.shape(data)
        dims = values.dims if len(shape) > 1 else (dim or values.dims[-1],)[: len(shape)]
        if len(dims) != len(shape):
            raise ValueError(f"`{option}` has shape {shape}, and the values have {values.shape}.")
        given = xr.Variable(dims, data)
    if any(values.sizes.get(name) != size for name, size in given.sizes.items()):
        raise ValueError(
            f"`{option}` has sizes {dict(given.sizes)}, which do not fit those of the values, "
            f"{dict(values.sizes)}. Give one for each value."
        )
    return given


def name_of(argument: Any, default: str) -> str:
    name = argument if isinstance(argument, str) else getattr(argument, "name", None)
    return default if name is None else str(name)


def columns_of(argument: Any) -> Any:
    """Return a DataFrame as a mapping of its columns, and anything else as it is."""
    return dict(argument.items()) if isinstance(argument, pd.DataFrame) else argument


def named_covariates(covariates: Any) -> dict[str, Any]:
    """Name the covariates, which come as one name or array, as several, or as a mapping."""
    covariates = columns_of(covariates)
    if isinstance(covariates, Mapping):
        return {str(name): covariate for name, covariate in covariates.items()}
    if not isinstance(covariates, list | tuple) or any(isinstance(c, Real) for c in covariates):
        covariates = [] if covariates is None else [covariates]
    named = {name_of(c, f"covariate_{k}"): c for k, c in enumerate(covariates, start=1)}
    if len(named) < len(covariates):
        raise ValueError("Two of the `covariates` have the same name. Drop one, or rename it.")
    return named
