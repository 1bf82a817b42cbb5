"""Small operations on arrays that may or may not be lazy."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask.array
import numpy as np
from numpy.typing import DTypeLike, NDArray

from xspectral._base.points import Integers
from xspectral._chunked.tasks import each, evaluate

VALUE_LIMIT = 2**27
"""The most values that are computed in memory, or in one chunk: a gibibyte of each output."""


def require_room(count: float, what: str, remedy: str) -> None:
    if count > VALUE_LIMIT:
        raise ValueError(
            f"{what} would hold {count:,.0f} values in memory, and the limit is {VALUE_LIMIT:,}. "
            + remedy
        )


def is_lazy(data: object) -> bool:
    return isinstance(data, dask.array.Array)


def blockwise(function: Callable[[Any], Any], data: Any, dtype: DTypeLike = float) -> Any:
    """Apply an elementwise function: at once in memory, and otherwise lazily."""
    if not is_lazy(data):
        return function(data)
    return data.map_blocks(function, meta=np.empty((0,) * data.ndim, dtype))


def computed(*arrays: Any) -> tuple[Any, ...]:
    """Compute those arrays that are lazy, in one pass."""
    return dask.compute(*arrays)


def reshaped(data: Any, shape: tuple[int, ...]) -> Any:
    """Reshape, keeping the chunks where only a leading axis of one comes or goes."""
    if not is_lazy(data) or data.shape == shape:
        return data.reshape(shape)
    if not data.size:
        return dask.array.empty(shape, dtype=data.dtype)
    if shape == (1, *data.shape):
        return data[None]
    return data[0] if data.shape == (1, *shape) else data.reshape(shape)


def padded(rows: Sequence[Any], fill: float = np.nan, least: int = 0) -> Any:
    """Stack arrays in memory, filling out their last axes to one length."""
    longest = max(least, *(row.shape[-1] for row in rows))
    stacked = np.full((len(rows), *rows[0].shape[:-1], longest), fill)
    for own, row in zip(stacked, rows, strict=True):
        own[..., : row.shape[-1]] = row
    return stacked


def evenly_chunked(data: Any, axes: Iterable[int]) -> Any:
    """Give all chunks but the last one size along these axes, as Zarr requires."""
    return data.rechunk({axis: max(data.chunks[axis]) for axis in axes}) if is_lazy(data) else data


def first_filled(data: Any, filled: Callable[[Any], bool]) -> tuple[NDArray[Any], Any]:
    """Return the first block that is `filled` (or the last), and an array to use for `data`.

    A 1-D array keeps that one block in memory, so that looking at it costs no further read.
    """
    if not is_lazy(data):
        return data, data
    for index in np.ndindex(data.numblocks):
        kept = data.blocks[index].persist()
        if filled(block := kept.compute()):
            break
    if data.ndim > 1:
        return block, data
    before = [data.blocks[: index[0]]] if index[0] else []
    after = [data.blocks[index[0] + 1 :]] if index[0] + 1 < data.npartitions else []
    return block, dask.array.concatenate([*before, kept, *after])


def runs(labels: Any) -> tuple[NDArray[Any], Integers]:
    """Return the label and length of each run of equal labels, reading one chunk at a time."""
    blocks = labels.to_delayed() if is_lazy(labels) else [labels]
    (parts,) = evaluate(each(_runs, [(block,) for block in blocks]))
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def distinct(labels: Any, most: int) -> NDArray[Any]:
    """Return the labels that occur, apart from None and NaN. Each chunk stops at over `most`."""
    blocks = labels.to_delayed().ravel() if is_lazy(labels) else [labels]
    (parts,) = evaluate(each(_distinct, [(block, most) for block in blocks]))
    return np.array(list(dict.fromkeys(label for part in parts for label in part)), object)


def _distinct(labels: NDArray[Any], most: int) -> list[Any]:
    found = dict.fromkeys(labels.ravel().tolist())
    return [label for label in found if label is not None and (label == label) is True][: most + 1]


def _runs(labels: NDArray[Any]) -> tuple[NDArray[Any], Integers]:
    starts = np.flatnonzero(np.append(len(labels) > 0, labels[1:] != labels[:-1]))
    return labels[starts], np.diff(starts, append=len(labels))
