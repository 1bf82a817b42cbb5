"""The intervals that values are means or sums over: from `block`, or from CF's cell bounds."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import blockwise, is_lazy
from xspectral._labelled.messages import warn
from xspectral._labelled.reading.arrays import kind_of, plain
from xspectral._labelled.reading.axis import Axis
from xspectral._labelled.reading.companions import companion, name_of
from xspectral._labelled.reading.selection import Labelled, look_up, variables_of
from xspectral._labelled.units import is_quantity, strip

Recipe = float | str | tuple[str, str]
"""How to find them in other data: one width, or the name of the widths, bounds or two ends."""


@dataclass(frozen=True)
class GivenIntervals:
    """One width, a width for each value, or a start and an end for each."""

    given: Any
    recipe: Recipe | None = None
    """None for one width, which is read in the unit of the axis."""
    summed: bool = False
    declared: bool = False
    """Whether they are CF's bounds, which fall along a falling coordinate."""

    def recipe_on(self, axis: Axis) -> Recipe:
        return self.recipe or float(_checked(axis.lengths(self.given, "`block`"), False).item())

    def placed(self, axis: Axis, x: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
        """Return the centres and the widths on an axis, given the coordinate there."""
        if self.recipe is None:
            same = partial(np.full_like, fill_value=self.recipe_on(axis))
            return x, xr.Variable(x.dims, blockwise(same, x.data))
        if isinstance(self.given, tuple):
            start, stop = (xr.Variable(e.dims, axis.positions(e, "`block`")) for e in self.given)
            x, width = (start + stop) / 2, abs(stop - start) if self.declared else stop - start
        else:
            width = xr.Variable(self.given.dims, _lengths(axis, self.given))
        return x, width.copy(data=blockwise(partial(_checked, summed=self.summed), width.data))


def interval_names(obj: Labelled, block: Any) -> list[Hashable]:
    """Name the variables of `block` and any cell bounds, so that they get no other role."""
    named = [name_of(each, "") for each in (block if isinstance(block, tuple) else [block])]
    return [*named, *filter(None, map(_bounds_name, variables_of(obj).values()))]


def given_intervals(
    obj: Labelled, values: xr.DataArray, block: Any, dim: Hashable
) -> GivenIntervals | None:
    """Read `block`. One width of zero stands for points."""
    if isinstance(block, tuple) and len(block) == 2:
        ends = tuple(companion(obj, values, end, "block", dim) for end in block)
        if not all(end.ndim for end in ends):
            raise ValueError("`block=(start, end)` takes a start and an end for each value.")
        return GivenIntervals(
            ends, (name_of(block[0], "block_start"), name_of(block[1], "block_end"))
        )
    name = name_of(block, "block")
    if isinstance(block, str) and (block in variables_of(obj) or not re.match(r"[\d.P]", block)):
        block = look_up(obj, block, "block")
    if not np.ndim(strip(block)[0]):
        bare = plain(strip(block)[0])
        return None if kind_of(bare) == "number" and bare == 0 else GivenIntervals(block)
    if (both := _both_ends(block, values)) is not None:
        return GivenIntervals(
            tuple(companion(obj, values, end, "block", dim) for end in both), name
        )
    return GivenIntervals(companion(obj, values, block, "block", dim), name)


def declared_intervals(
    obj: Labelled, values: xr.DataArray, coord: Hashable, dim: Hashable, usable: bool
) -> GivenIntervals | None:
    """Read the bounds of the coordinate, if the values' `cell_methods` make them means or sums."""
    coordinate = variables_of(obj)[coord]
    method, name = cell_method(values, coordinate, coord, dim), _bounds_name(coordinate)
    if method not in ("mean", "sum") or name is None:
        return None
    said = f"{values.name or 'Each value'!r} is a {method} over the cell bounds {name!r}"
    if name not in variables_of(obj) or not usable:
        cause, remedy = "the data do not carry", "Fit the Dataset that holds them, or give `block`"
        if not usable:
            cause, remedy = "the closed form cannot use", "Leave out `refine=False`"
        warn(
            f"{said}, which {cause}, so the values are taken for points. {remedy}; or pass "
            "`block=0` to keep them as points."
        )
        return None
    found = given_intervals(obj, values, name, dim)
    if found is None or not isinstance(found.given, tuple):
        raise ValueError(f"{said}, which have no two ends for each. Give `block`, or `block=0`.")
    return replace(found, summed=method == "sum", declared=True)


def cell_method(values: xr.DataArray, coordinate: xr.Variable, *names: Hashable) -> str | None:
    """Return the last method that `cell_methods` applies along the coordinate."""
    own = {*map(str, names), coordinate.attrs.get("standard_name")}
    text = re.sub(r"\(.*?\)", "", str(values.attrs.get("cell_methods", "")))
    found = re.findall(r"((?:[^\s:]+:\s*)+)(\w+)", text)
    methods = [method for axes, method in found if own & set(re.split(r"[:\s]+", axes))]
    return methods[-1].lower() if methods else None


def _bounds_name(variable: xr.Variable) -> Hashable | None:
    name = variable.attrs.get("bounds", variable.encoding.get("bounds"))
    return name if isinstance(name, str) else None


def _both_ends(block: Any, values: xr.DataArray) -> tuple[Any, Any] | None:
    """Split an array that has one more dimension than it should, of length two."""
    if not isinstance(block, xr.DataArray | xr.Variable):
        block = block if is_quantity(block) else plain(block)
        paired = block.ndim == 2 and block.shape[1] == 2 and block.shape != values.shape
        return (block[:, 0], block[:, 1]) if paired else None
    extra = [dim for dim in block.dims if dim not in values.dims]
    if len(extra) != 1 or block.sizes[extra[0]] != 2:
        return None
    return block.isel({extra[0]: 0}), block.isel({extra[0]: 1})


def _lengths(axis: Axis, widths: xr.Variable) -> Any:
    data = plain(strip(widths)[0])
    if not is_lazy(data):
        return axis.lengths(widths, "`block`")
    if kind_of(data) == "duration":
        return blockwise(partial(axis.lengths, what="`block`"), data)
    return axis.label.differences(widths, "`block`")


def _checked(widths: Floats, summed: bool) -> Floats:
    bad = (widths < 0) | np.isinf(widths) | (summed & (widths == 0))
    if (bad := bad | (np.isnan(widths) & (widths.ndim == 0))).any():
        raise ValueError(
            f"`block` holds an interval of width {widths[bad].flat[0]:g}. Each must be finite, and "
            "must not end before it starts. Give (start, end) in that order, or mask that value."
        )
    return widths.copy()  # The input may change.
