"""CF's ragged arrays: many profiles, tracks or stations, end to end along one dimension."""

from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from xspectral._base.points import Integers
from xspectral._chunked.arrays import runs
from xspectral._labelled.reading.arrays import numbers
from xspectral._labelled.reading.selection import Labelled, variables_of

_REMEDY = "Selecting from a ragged array breaks it: select from the fit, or give `by=` the labels."


class Ragged(NamedTuple):
    """How the samples are shared out among the instances."""

    name: Hashable
    """Of the variable that counts the samples of each instance, or gives each sample its index."""
    sample_dim: Hashable
    instance_dim: Hashable

    def runs(self, obj: Labelled) -> tuple[Integers, Integers, int]:
        """Return the instance, or -1, and the length of each run of samples; then how many."""
        variable, samples = variables_of(obj)[self.name], obj.sizes[self.sample_dim]
        data = numbers(variable.data, repr(self.name))
        if variable.dims == (self.sample_dim,):
            codes, lengths = runs(np.where(np.isnan(data), -1, data))
            count = obj.sizes.get(self.instance_dim, int(codes.max(initial=-1)) + 1)
            if codes.max(initial=-1) >= count or (codes % 1).any():
                raise ValueError(
                    f"The ragged array's index {self.name!r} reaches {codes.max():g}, but must "
                    f"number the {count} entries of {self.instance_dim!r} from 0. {_REMEDY}"
                )
            return np.maximum(codes, -1).astype(np.int64), lengths, count
        lengths = np.nan_to_num(np.asarray(data)).astype(np.int64)
        spare = samples - int(lengths.sum())
        if spare < 0 or (lengths < 0).any() or (spare and self._filled(obj, spare)):
            raise ValueError(
                f"The ragged array's counts {self.name!r} add up to {lengths.sum():,}, but "
                f"{self.sample_dim!r} has {samples:,} samples. {_REMEDY}"
            )
        return np.append(np.arange(len(lengths)), -1), np.append(lengths, spare), len(lengths)

    def _filled(self, obj: Any, spare: int) -> bool:
        """Tell whether the last samples hold anything. CF lets a file keep unused room there."""
        dim = self.sample_dim
        rest = variables_of(obj.isel({dim: slice(-spare, None)}))
        return any(_holds_anything(v) for name, v in rest.items() if dim in v.dims and name != dim)


def _holds_anything(column: Any) -> bool:
    """Integers have no NaN. Unused ones are zero, a declared fill value, or NetCDF's own."""
    if column.dtype.kind not in "iu":
        return column.dtype.kind in "fmM" and bool(column.notnull().any())
    limits = np.iinfo(column.dtype)
    netcdf = [limits.min + 1, limits.min + 2] if limits.min else [limits.max - 1, limits.max]
    declared = [np.ravel(column.attrs.get(key, 0)) for key in ("_FillValue", "missing_value")]
    fills = np.concatenate([np.array([0, *netcdf], column.dtype), *declared])
    return not np.isin(column.data, fills).all()


def ragged_arrays(obj: Labelled) -> list[Ragged]:
    found = []
    for name, variable in variables_of(obj).items():
        if variable.ndim == 1 and (dim := variable.attrs.get("sample_dimension")) in obj.dims:
            found.append(Ragged(name, dim, variable.dims[0]))
        elif variable.ndim == 1 and (dim := variable.attrs.get("instance_dimension")):
            found.append(Ragged(name, variable.dims[0], dim))
    return found


def ragged_along(obj: Labelled, dims: Collection[Hashable]) -> Ragged | None:
    return next((each for each in ragged_arrays(obj) if each.sample_dim in dims), None)


def describing_instances(obj: Labelled) -> list[Hashable]:
    """Name the variables of a ragged array that are no samples: counts, indices and positions."""
    found = ragged_arrays(obj)
    dims = {each.instance_dim for each in found}
    own = [name for name, v in variables_of(obj).items() if v.ndim == 1 and v.dims[0] in dims]
    return [each.name for each in found] + own
