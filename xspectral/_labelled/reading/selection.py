"""Which variable to fit, against which coordinate, along which dimension."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.arrays import kind_of, plain
from xspectral._labelled.reading.axis import read_axis
from xspectral._labelled.units import Unit, strip

Labelled = xr.DataArray | xr.Dataset

_CORNER = 64
_FEWEST_TO_SHOW_ORDER = 5


def variables_of(obj: Labelled) -> Any:
    """Return every named variable of a Dataset, or the coordinates of a DataArray."""
    if isinstance(obj, xr.Dataset):
        return obj.variables
    if isinstance(obj, xr.DataArray):
        return obj.coords.variables
    raise TypeError(
        f"Expected an xarray DataArray or Dataset, not {type(obj).__name__}. Wrap arrays with "
        "`xr.DataArray(y, coords={'x': x})`, or a DataFrame with `.to_xarray()`."
    )


def look_up(obj: Labelled, name: Hashable, option: str) -> xr.Variable:
    variables = variables_of(obj)
    if not isinstance(name, Hashable):
        raise TypeError(f"`{option}` takes the name of a variable, not a {type(name).__name__}.")
    if name in variables:
        return variables[name]
    if name in obj.dims:
        raise ValueError(_no_coordinate([name], list(variables)))
    remedy = f"Choose from {quoted(variables)}" if variables else "Add it with `assign_coords`"
    raise ValueError(f"{option}={name!r} is not in the data. {remedy}.")


def choose_values(obj: Labelled, name: Hashable | None, taken: Collection[Any]) -> xr.DataArray:
    """Return the variable called `name`, or else the only numeric one that has no other role."""
    variables = variables_of(obj)
    if isinstance(obj, xr.DataArray) and name in (None, obj.name):
        return obj
    if name is not None:
        look_up(obj, name, "variable")
        return obj[name]
    assert isinstance(obj, xr.Dataset)
    free = [key for key in obj.data_vars if key not in taken and variables[key].ndim]
    # Where none is numeric, reading the only one will say what is wrong with it.
    candidates = [key for key in free if _kind(variables[key]) == "number"] or free
    if len(candidates) != 1:
        raise ValueError(
            f"There are several variables to fit: {quoted(candidates)}. "
            f"Name one as the first argument, such as {candidates[0]!r}."
            if candidates
            else "The Dataset has no data variable to fit. Add one, or name a coordinate."
        )
    return obj[candidates[0]]


def choose_coordinate(
    obj: Labelled, values: xr.DataArray, taken: Collection[Any], dims: Collection[Hashable]
) -> Hashable:
    """Return the name of the only coordinate that could place the values along one of `dims`."""
    free = {
        name: variable
        for name, variable in variables_of(obj).items()
        if name not in taken and (values is obj or name != values.name)
        if set(variable.dims) & set(dims)
    }
    # One with further dimensions is an ensemble of alternative locations, and is the last resort.
    fitting = {name: v for name, v in free.items() if set(v.dims) <= set(values.dims)}
    ensembles = [name for name in free if name in obj.coords and name not in fitting]
    free = fitting
    usable = [name for name in free if _kind(free[name]) != "text"]
    # `DataFrame.to_xarray()` numbers the rows, and row numbers are seldom what is meant.
    counted = "index" in usable and len(usable) > 1 and free["index"].dtype.kind == "i"
    candidates = (
        [name for name in usable if name in values.coords and not (counted and name == "index")]
        or [name for name in usable if _kind(free[name]) == "date"]
        or (usable if counted else [name for name in free if name in values.coords])
    )
    candidates = [name for name in candidates if free[name].size > 1] or candidates or ensembles
    if not candidates:
        raise ValueError(_no_coordinate(list(dims), usable))
    if len(candidates) > 1:
        raise ValueError(
            f"{values.name or 'The data'!r} has several possible coordinates: "
            f"{quoted(candidates)}. Name one with `coord=`."
        )
    return candidates[0]


def choose_dimension(name: Hashable, coordinate: xr.Variable, dims: Collection[Any]) -> Hashable:
    """Return which of `dims` each series runs along.

    For a coordinate that varies by series, that is the longest, unless the coordinate keeps
    rising or falling only along another.
    """
    candidates = [dim for dim in reversed(coordinate.dims) if dim in dims]
    if not candidates:
        raise ValueError(
            f"The coordinate {name!r} has dimensions {coordinate.dims}, so it does not run along "
            f"{quoted(dims)}. Choose another with `coord=`, or check `by`, `pool` and `dim`. "
            "To pool the series of each label, fit each group of `groupby` with `pool=`."
        )
    candidates.sort(key=lambda dim: -coordinate.sizes[dim])
    rivals = [dim for dim in candidates if coordinate.sizes[dim] >= _FEWEST_TO_SHOW_ORDER]
    if len(rivals) < 2:
        return candidates[0]
    corner = coordinate[(slice(_CORNER),) * coordinate.ndim]
    places = np.asarray(read_axis(str(name), corner, "day", Unit())[1])
    return next((d for d in rivals if _is_ordered(places, corner.get_axis_num(d))), rivals[0])


def _is_ordered(places: Any, axis: Any) -> bool:
    with np.errstate(invalid="ignore"):
        signs = np.sign(np.diff(places, axis=axis))
    return bool(np.abs(np.nansum(signs, axis=axis)).sum() > 0.8 * np.isfinite(signs).sum())


def _kind(variable: xr.Variable) -> str:
    if variable.dtype.kind in "biufc":
        return "number"
    return kind_of(plain(strip(variable)[0]))


def _no_coordinate(dims: list[Hashable], others: list[Hashable]) -> str:
    choose = f"Name one of {quoted(others)} with `coord=`, or add" if others else "Add"
    return (
        f"The dimension {quoted(dims)} has no coordinate, so the values have no locations. "
        f"{choose} one with `assign_coords`."
    )
