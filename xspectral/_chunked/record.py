"""One series as it arrives, and the first pass that turns it into rising pieces.

Each chunk is cleaned and sorted on its own. Chunks that do not overlap then only need putting in
order, so a rising or falling record is never shuffled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from operator import getitem
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.delayed import Delayed

from xspectral._base.errors import DataError
from xspectral._base.points import Floats, Integers, Points
from xspectral._chunked.arrays import is_lazy
from xspectral._chunked.tasks import Job, apply, each, evaluate
from xspectral._statistics.summary import Summary, in_order, merge, summarise, tidy

PIECE_POINTS = 2**20
"""Small chunks are joined, and records in memory are cut, into pieces of about this size."""
SORT_LIMIT = 20_000_000
"""The most points of a chunked record that are sorted in one task."""

Column = Floats | dask.array.Array
INVALID = np.uint64(0x7FF8_0000_0000_00CF).view(np.float64)
"""A NaN that says why it is one, as R's NA does: the value lay outside its declared range.

It is missing to all other code, and lets the first pass count such values with no further read.
"""


@dataclass(frozen=True, eq=False)
class Record:
    """1-D float64 arrays of one length, in memory or lazy, in any order. NaN is missing."""

    x: Column
    y: Column
    error_variance: Column | None = None
    """A negative entry stands for a negative standard error, which screening refuses."""
    covariates: tuple[Column, ...] = ()
    x_precision: float = 0.0
    """The relative epsilon of the coordinate's own dtype, if that is coarser than float64."""

    @property
    def columns(self) -> tuple[Any, ...]:
        return self.x, self.y, self.error_variance, *self.covariates

    @property
    def lazy(self) -> bool:
        return any(map(is_lazy, self.columns))


@dataclass(frozen=True, eq=False)
class Piece:
    """A stretch of the rising record. It is never empty, and shares no location with another."""

    offset: int
    """How many valid points come before it."""
    count: int
    start: float
    stop: float
    points: Points | Delayed
    """The arrays are contiguous, and may be read-only views of the input."""


class Losses(NamedTuple):
    """Counts for each column of a `Record`."""

    invalid: Integers
    missing: Integers
    """Of points that have a location and a value, but nothing in this column."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What the first pass learns."""

    summary: Summary
    pieces: tuple[Piece, ...]
    losses: Losses | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """A record that remembers its survey, and what was last found in it under a fit."""

    record: Record
    found: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def survey(self) -> Survey:
        return survey(self.record)

    def points(self) -> Points | Delayed:
        """Return all the valid points in order, computing nothing if the record is lazy."""
        if not self.record.lazy:
            return tidy(*self.record.columns)
        chunks = (apply(tidy, *job) for job in _chunk_columns(self.record))
        return apply(_join, -np.inf, np.inf, *chunks)

    @property
    def losses(self) -> Losses | None:
        """Those of the survey, if that was made and did not fail."""
        return self.survey.losses if "survey" in vars(self) else None


class _Chunk(NamedTuple):
    """A chunk with its summary, and what is needed to move the points at its first location."""

    summary: Summary
    at_start: int
    second_location: float
    points: Points | Delayed


def survey(record: Record) -> Survey:
    """Read the record once; or twice, if its chunks overlap and it has to be sorted."""
    jobs = _chunk_columns(record) if record.lazy else [record.columns]
    stretches = (
        [apply(tidy, *job) for job in jobs] if record.lazy else _sorted_stretches(record, [])
    )
    chunks, counts = _read(stretches, each(_count_losses, jobs))
    if record.lazy and any(b.summary.start < a.summary.stop for a, b in pairwise(chunks)):
        chunks, _ = _read(_sorted_stretches(record, chunks))
    summary = replace(merge([c.summary for c in chunks]), x_precision=record.x_precision)
    losses = np.sum(counts, axis=0)
    return Survey(summary, _pieces(chunks), Losses(*losses) if losses.any() else None)


def _chunk_columns(record: Record) -> list[Job]:
    """Cut the columns of a lazy record wherever any of them is cut."""
    lazy = [column for column in record.columns if isinstance(column, dask.array.Array)]
    edges = np.unique(np.concatenate([[0], *(np.cumsum(column.chunks[0]) for column in lazy)]))
    bounds = list(pairwise(edges.tolist())) or [(0, 0)]

    # Optimised apart, the columns would each repeat the work that they share, such as one read.
    sizes = tuple(high - low for low, high in bounds)
    joined = dask.array.concatenate([column.rechunk((sizes,)) for column in lazy])
    # Of empty columns, dask keeps a single block, which `resize` repeats.
    blocks = iter(np.resize(joined.to_delayed(), (len(lazy), len(bounds))))

    def cut(column: Any) -> Sequence[Any]:
        if isinstance(column, dask.array.Array):
            return next(blocks)
        return [None if column is None else column[low:high] for low, high in bounds]

    return list(zip(*map(cut, record.columns), strict=True))


def _sorted_stretches(record: Record, chunks: list[_Chunk]) -> list[Points | Delayed]:
    count = sum(chunk.summary.count for chunk in chunks)
    if count > SORT_LIMIT:
        raise DataError(
            f"is neither rising nor falling, and its {count:,} points are more than the "
            f"{SORT_LIMIT:,} that can be sorted while chunked. Sort it with `sortby` and save it, "
            "or load it into memory.",
            "coordinate",
        )
    whole = Source(record).points()
    starts = range(0, len(whole) if isinstance(whole, Points) else count, PIECE_POINTS)
    return [apply(getitem, whole, slice(start, start + PIECE_POINTS)) for start in starts]


def _read(stretches: list[Points | Delayed], also: Any = None) -> tuple[list[_Chunk], Any]:
    """Return the stretches that hold any point, by position, and `also` from the same read."""
    outlines, also = evaluate(each(_outline, [(stretch,) for stretch in stretches]), also)
    chunks = [_Chunk._make((*own, points)) for own, points in zip(outlines, stretches, strict=True)]
    filled = [chunk for chunk in chunks if chunk.summary.count]
    return sorted(filled, key=lambda c: (c.summary.start, c.summary.stop)), also


def _outline(points: Points) -> tuple[Summary, int, float]:
    at_start = int(np.searchsorted(points.x, points.x[0], "right")) if len(points) else 0
    second_location = float(points.x[at_start]) if at_start < len(points) else np.nan
    return summarise(points), at_start, second_location


def _pieces(chunks: list[_Chunk]) -> tuple[Piece, ...]:
    """Join chunks. Points that repeat a piece's last location go to it, from whichever chunk."""
    pieces: list[Piece] = []
    members: list[Points | Delayed] = []
    offset, count, start, stop = 0, 0, np.nan, np.nan
    for summary, at_start, second_location, points in chunks:
        arriving, first = summary.count, summary.start
        if members and count + arriving > PIECE_POINTS:
            if first == stop:
                members.append(points)
                count, arriving, first = count + at_start, arriving - at_start, second_location
                if not arriving:
                    continue
            pieces.append(Piece(offset, count, start, stop, apply(_join, start, stop, *members)))
            members, offset, count = [], offset + count, 0
        if not members:
            start = first
        members.append(points)
        count, stop = count + arriving, summary.stop
    if members:
        pieces.append(Piece(offset, count, start, stop, apply(_join, start, stop, *members)))
    return tuple(pieces)


def _join(start: float, stop: float, *stretches: Points) -> Points:
    """Return the points of sorted stretches from `start` to `stop` inclusive, in order."""
    parts = [
        s[np.searchsorted(s.x, start) : np.searchsorted(s.x, stop, "right")] for s in stretches
    ]
    return parts[0] if len(parts) == 1 else in_order(Points.concatenate(parts))


def _count_losses(x: Floats, y: Floats, *others: Floats | None) -> Any:
    """Return the two rows of `Losses` as an array, which adds up over chunks."""
    counts = np.zeros((2, 2 + len(others)), np.int64)
    for place, column in enumerate((x, y, *others)):
        if column is not None and np.isnan(column.min(initial=0.0)):
            rows = np.flatnonzero(np.isnan(column))
            invalid = np.abs(column[rows]).view(np.uint64) == INVALID.view(np.uint64)
            lost = ~(invalid | np.isnan(x[rows]) | np.isnan(y[rows]))
            counts[:, place] = invalid.sum(), lost.sum()
    return counts
