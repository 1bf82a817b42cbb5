"""A surveyed record as overlapping sections, one for each piece."""

import numpy as np
from dask.delayed import Delayed

from xspectral._base.points import Floats, Points
from xspectral._chunked.record import Piece, Survey
from xspectral._chunked.tasks import apply
from xspectral._linear.section import Section


def borders_of(survey: Survey) -> Floats:
    """Return the locations at which one section hands over to the next."""
    return np.array([piece.start for piece in survey.pieces[1:]])


def sections_of(survey: Survey, margin: int, slack: float = 0.0) -> list[Section | Delayed]:
    """Give each piece `margin` more points on each side, counted from `slack` beyond its ends."""
    pieces, total = survey.pieces, survey.summary.count
    bounds = np.concatenate([[-np.inf], borders_of(survey), [np.inf]])
    offsets = np.array([*(piece.offset for piece in pieces), total])
    # The index in the record at which each section starts, and at which it stops.
    starts = offsets[np.searchsorted(bounds, bounds[:-1] - slack, "right") - 1] - margin
    stops = offsets[np.searchsorted(bounds, bounds[1:] + slack)] + margin
    extents = zip(starts.clip(0), stops.clip(max=total), bounds[:-1], bounds[1:], strict=True)
    sections = []
    for start, stop, low, high in extents:
        first, last = np.searchsorted(offsets, [start, stop - 1], "right") - 1
        parts = [_slice(piece, start, stop) for piece in pieces[first : last + 1]]
        sections.append(apply(_joined, total, int(start), float(low), float(high), *parts))
    return sections


def _slice(piece: Piece, start: int, stop: int) -> Points | Delayed:
    low, high = int(max(start - piece.offset, 0)), int(min(stop - piece.offset, piece.count))
    return piece.points if high - low == piece.count else apply(_copied, piece.points, low, high)


def _copied(points: Points, low: int, high: int) -> Points:
    """Copy a margin, since a view would keep its whole piece in memory."""
    return points[np.arange(low, high)]


def _joined(total: int, offset: int, low: float, high: float, *parts: Points) -> Section:
    return Section(Points.concatenate(parts), total, offset, low, high)
