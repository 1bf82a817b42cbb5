"""Counting the points that are dropped for a reason that the user may not know of."""

from typing import Any, NamedTuple

import numpy as np

from xspectral._base.points import Floats, Integers

INVALID = np.uint64(0x7FF8_0000_0000_00CF).view(np.float64)
"""A NaN that says why it is one, as R's NA does: the value lay outside its declared range.

It is missing to all other code, and lets the first pass count such values with no further read.
"""


class Losses(NamedTuple):
    """Counts for each column of a `Record`."""

    invalid: Integers
    missing: Integers
    """Of points that have a location and a value, but nothing in this column."""


def count_losses(x: Floats, y: Floats, *others: Floats | None) -> Any:
    """Return the two rows of `Losses` as an array, which adds up over chunks."""
    counts = np.zeros((2, 2 + len(others)), np.int64)
    for place, column in enumerate((x, y, *others)):
        if column is not None and np.isnan(column.min(initial=0.0)):
            rows = np.flatnonzero(np.isnan(column))
            invalid = np.abs(column[rows]).view(np.uint64) == INVALID.view(np.uint64)
            lost = ~(invalid | np.isnan(x[rows]) | np.isnan(y[rows]))
            counts[:, place] = invalid.sum(), lost.sum()
    return counts
