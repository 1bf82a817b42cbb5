"""The answers for a series that has no spectrum because its values are all the same."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._chunked.arrays import blockwise
from xspectral._chunked.record import Column, Source
from xspectral._model.local import gaps, too_wide
from xspectral._statistics.screening import FEWEST_POINTS


def constant_answers(
    source: Source, at: Column, factors: Sequence[float], max_gap: float | None = None
) -> list[Any]:
    """Return its value times each of the `factors`, or NaN if its data are not constant."""
    summary = source.survey.summary
    flat = summary.count >= FEWEST_POINTS and summary.lowest.value == summary.highest.value
    points = source.points() if flat and max_gap is not None else None
    points = points if points is None or isinstance(points, Points) else points.compute()

    def level(own: Floats) -> Floats:
        known = np.isfinite(own) & flat
        if points is not None and max_gap is not None:
            known[known] = ~too_wide(gaps(points.x, own[known]), max_gap)
        return np.where(known, summary.lowest.value, np.nan)

    levels = blockwise(level, at)
    return [levels * factor + 0.0 for factor in factors]
