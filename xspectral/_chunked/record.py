"""One series as it arrives, and the first pass that turns it into rising pieces.

Each chunk is cleaned and sorted on its own. Chunks that do not overlap then only need putting in
order, so a rising or falling record is never shuffled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.delayed import Delayed

from xspectral._base.errors import DataError
from xspectral._base.points import Floats, Points
from xspectral._chunked.arrays import is_lazy
from xspectral._chunked.losses import Losses, count_losses
from xspectral._chunked.tasks import Job, apply, each, evaluate
from xspectral._statistics.summary import Summary, in_order, merge, summarise, tidy

PIECE_POINTS = 2**20
"""Small chunks are joined, and records in memory are cut, into pieces of about this size."""
SORT_LIMIT = 20_000_000
"""The most points of a chunked record that are sorted in one task."""

Column = Floats | dask.array.Array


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
        return load(self.record)

    @property
    def losses(self) -> Losses | None:
        """Those of the survey, if that was made and did not fail."""
        return self.survey.losses if "survey" in vars(self) else None


class _Outline(NamedTuple):
    """A chunk's summary, and what is needed to move the points at its first location."""

    summary: Summary
    at_start: int
    second_location: float


class _Chunk(NamedTuple):
    outline: _Outline
    points: Points | Delayed


def load(record: Record) -> Points | Delayed:
    """Return all the valid points in order, computing nothing if the record is lazy."""
    if not record.lazy:
        return tidy(*record.columns)
    return apply(_join, -np.inf, np.inf, *(apply(tidy, *job) for job in _chunk_columns(record)))


def survey(record: Record) -> Survey:
    """Read the record once; or twice, if its chunks overlap and it has to be sorted."""
    jobs = _chunk_columns(record) if record.lazy else [record.columns]
    stretches = (
        [apply(tidy, *job) for job in jobs] if record.lazy else _sorted_stretches(record, [])
    )
    chunks, counts = _read(stretches, each(count_losses, jobs))
    if record.lazy and _overlap(chunks):
        chunks, _ = _read(_sorted_stretches(record, chunks))
    summary = replace(merge([c.outline.summary for c in chunks]), x_precision=record.x_precision)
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
    count = sum(chunk.outline.summary.count for chunk in chunks)
    if count > SORT_LIMIT:
        raise DataError(
            f"is neither rising nor falling, and its {count:,} points are more than the "
            f"{SORT_LIMIT:,} that can be sorted while chunked. Sort it with `sortby` and save it, "
            "or load it into memory.",
            "coordinate",
        )
    whole = load(record)
    starts = range(0, len(whole) if isinstance(whole, Points) else count, PIECE_POINTS)
    return [apply(_cut, whole, start, start + PIECE_POINTS) for start in starts]


def _read(stretches: list[Points | Delayed], also: Any = None) -> tuple[list[_Chunk], Any]:
    """Return the stretches that hold any point, by position, and `also` from the same read."""
    outlines, also = evaluate(each(_outline, [(stretch,) for stretch in stretches]), also)
    chunks = [_Chunk(*pair) for pair in zip(outlines, stretches, strict=True)]
    filled = [chunk for chunk in chunks if chunk.outline.summary.count]
    return sorted(filled, key=lambda c: (c.outline.summary.start, c.outline.summary.stop)), also


def _outline(points: Points) -> _Outline:
    at_start = int(np.searchsorted(points.x, points.x[0], "right")) if len(points) else 0
    second_location = float(points.x[at_start]) if at_start < len(points) else np.nan
    return _Outline(summarise(points), at_start, second_location)


def _overlap(chunks: list[_Chunk]) -> bool:
    return any(b.outline.summary.start < a.outline.summary.stop for a, b in pairwise(chunks))


def _pieces(chunks: list[_Chunk]) -> tuple[Piece, ...]:
    """Join chunks. Points that repeat a piece's last location go to it, from whichever chunk."""
    pieces: list[Piece] = []
    members: list[Points | Delayed] = []
    offset, count, start, stop = 0, 0, np.nan, np.nan
    for (summary, at_start, second_location), points in chunks:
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


def _cut(points: Points, low: int, high: int) -> Points:
    return points[low:high]


def _join(start: float, stop: float, *stretches: Points) -> Points:
    """Return the points of sorted stretches from `start` to `stop` inclusive, in order."""
    parts = [
        s[np.searchsorted(s.x, start) : np.searchsorted(s.x, stop, "right")] for s in stretches
    ]
    return parts[0] if len(parts) == 1 else in_order(Points.concatenate(parts))
