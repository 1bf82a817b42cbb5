"""Two labelled inputs as records on one axis, whose series go in pairs."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
import xarray as xr

from xspectral._base.points import Integers
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.axis import Axis
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.reading.records import Observations, read
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.selection import Labelled
from xspectral._labelled.reading.validity import valid_places

_KINDS = {"number": "numbers", "date": "dates", "duration": "durations"}


def read_pair(
    objs: Sequence[Labelled], requests: Sequence[Request]
) -> tuple[list[Observations], list[Integers]]:
    """Read two inputs. Their series are matched by label and broadcast, on the first one's axis.

    Also return, for each series, which of its input's it is. Broadcasting repeats them.
    """
    both = [read(obj, request, keep=True) for obj, request in zip(objs, requests, strict=True)]
    broadcast, originals = on_joint_rows(objs, both)
    for k, obj in enumerate(broadcast):
        if obj is not objs[k]:
            both[k] = read(obj, replace(requests[k], dim=both[k].dim), keep=True)
        groups = len(both[k].records.table.groups)
        originals[k] = (groups * originals[k][:, None] + np.arange(groups)).ravel()
    require_same_series(*both)
    return [both[0], _on_axis(both[1], both[0])], originals


def on_joint_rows(
    objs: Sequence[Labelled], alone: Sequence[Observations]
) -> tuple[list[Labelled], list[Integers]]:
    """Return the inputs with the same series in the same order, and which of its own each is."""
    rows = _joint_rows(*alone)
    parts = [_broadcast(obj, own, rows) for obj, own in zip(objs, alone, strict=True)]
    return [obj for obj, _ in parts], [originals for _, originals in parts]


def require_same_series(first: Observations, second: Observations) -> None:
    same = first.series.dims == second.series.dims and all(
        np.array_equal(first.series.locate(second.series, dim), np.arange(size))  # type: ignore[arg-type]
        for dim, size in first.series.sizes.items()
    )
    if not same:
        raise ValueError(
            f"{_name(first)} has the series {dict(first.series.sizes)} and {_name(second)} has "
            f"{dict(second.series.sizes)}, with other labels. Keep those that both have."
        )


def _rows(observations: Observations) -> Dimensions:
    """Return the dimensions of the series, less those of `by`."""
    return observations.series.without([key.name for key in observations.schema.keys])


def _joint_rows(first: Observations, second: Observations) -> Dimensions:
    for one, other in ((first, second), (second, first)):
        if clashes := [dim for dim in _rows(one).dims if dim in other.along.dims]:
            raise ValueError(
                f"{_name(other)} runs along {quoted(clashes)}, but {_name(one)} has a series for "
                "each entry of that dimension. Choose one with `dim=`, or `rename` the other."
            )
    own, others = _rows(first), _rows(second)
    extra = others.without([dim for dim in others.dims if dim in own.sizes])
    labelled = [(each, dim) for each in (own, extra) for dim in each.dims if dim in each.coords]
    coords = {dim: each.coords[dim] for each, dim in labelled}
    return Dimensions({**own.sizes, **extra.sizes}, xr.Dataset(coords=coords).coords)


def _broadcast(
    obj: Labelled, observations: Observations, rows: Dimensions
) -> tuple[Labelled, Integers]:
    """Return the input on the joint `rows`, and which of its own rows each is."""
    own = _rows(observations)
    originals = xr.Variable(own.dims, np.arange(own.size).reshape(own.shape))
    for dim in own.dims:
        order = own.locate(rows, dim)
        if order is None or (order < 0).any() or own.sizes[dim] != rows.sizes[dim]:
            raise ValueError(
                f"The two records have different series along {dim!r}. Keep those that both have "
                "with `xr.align`, or `rename` one dimension to fit every combination."
            )
        if (order != np.arange(len(order))).any():
            obj, originals = obj.isel({dim: order}), originals.isel({dim: order})
    if own.dims != rows.dims:
        new = {dim: size for dim, size in rows.sizes.items() if dim not in own.sizes}
        labels = {dim: rows.coords[dim] for dim in new if dim in rows.coords}
        if isinstance(obj, xr.Dataset):
            name = next(key for key in obj.variables if str(key) == observations.schema.values.name)
            values = obj[name].expand_dims(new).transpose(*rows.dims, ...)
            obj = obj.assign({name: values.variable}).assign_coords(labels)
        else:
            obj = obj.drop_vars(list(new), errors="ignore").expand_dims(new)
            obj = obj.transpose(*rows.dims, ...).assign_coords(labels)
    return obj, originals.set_dims(dict(rows.sizes)).transpose(*rows.dims).values.ravel()


def _on_axis(second: Observations, first: Observations) -> Observations:
    """Count the second record's locations in the unit of the first's, and from its origin."""
    own, wanted = second.schema.axis, first.schema.axis
    what_counts = attrgetter("kind", "origin", "calendar", "label.unit")
    if what_counts(own) == what_counts(wanted):
        return second
    if own.kind != wanted.kind:
        raise ValueError(
            f"The coordinate of {_name(first)} holds {_KINDS[wanted.kind]}, and that of "
            f"{_name(second)} holds {_KINDS[own.kind]}. Convert one, so that both are of one kind."
        )
    label = replace(own.label, unit=wanted.label.unit or own.label.unit)
    axis = Axis(label, wanted.kind, wanted.origin, wanted.calendar)
    x = valid_places(axis, second.coordinate, own.label.name)
    return second.on_axis(axis, xr.Variable(second.coordinate.dims, x))


def _name(observations: Observations) -> str:
    return repr(observations.schema.values.name)
