"""Bounded parts of a record of any size, for drawing."""

from typing import Any

import dask.array
import numpy as np

from xspectral._base.points import Points
from xspectral._chunked.arrays import computed, is_lazy
from xspectral._chunked.record import Survey
from xspectral._chunked.tasks import each, evaluate


def excerpt(survey: Survey, stride: int, most: int) -> Points:
    """Return every `stride`-th point; if those exceed `most`, the first of them in each piece."""
    share = most / survey.summary.count
    jobs = [
        (piece.points, -piece.offset % stride, stride, int(np.ceil(share * piece.count)))
        for piece in survey.pieces
    ]
    (parts,) = evaluate(each(_thin, jobs))
    return Points.concatenate(parts)


def thinned_and_flagged(columns: list[Any], flags: Any, most: int, also: Any) -> tuple[Any, ...]:
    """Compute about `most` evenly spread rows of the columns, the flagged rows, and `also`."""
    if is_lazy(flags):
        columns = [dask.array.asarray(column).rechunk(flags.chunks) for column in columns]
    stride = max(len(flags) // most, 1)
    return computed([c[::stride] for c in columns], [c[flags] for c in columns], also)


def _thin(points: Points, first: int, stride: int, count: int) -> Points:
    # An index array makes a copy, so that the piece itself can be freed.
    return points[np.arange(first, len(points), stride)[:count]]
