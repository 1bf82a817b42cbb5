"""Telling an ensemble, the same values at alternative locations, from independent series."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np

from xspectral._chunked.arrays import computed, is_lazy
from xspectral._chunked.record import Source


def ensemble_records(sources: Sequence[Source]) -> int:
    """Count the distinct records if every series has, row by row, another's values. Else give 0."""
    if len(sources) < 2:
        return 0
    # Members may lack a location for some rows, so their summaries need not agree in full.
    # A shared extreme is enough to rule out independent series, and spares them a further read.
    extremes = [(s.survey.summary.lowest.value, s.survey.summary.highest.value) for s in sources]
    seen = Counter(extreme for pair in extremes for extreme in set(pair))
    if 2 * sum(seen[low] == seen[high] == 1 for low, high in extremes) > len(sources):
        return 0
    prints = np.sort(computed(*(_fingerprint(source.record.y) for source in sources)))
    twins = np.isclose(prints[1:], prints[:-1], rtol=1e-12, atol=0)
    repeated = (np.append(twins, False) | np.append(False, twins)).all()
    return int(len(sources) - twins.sum()) if repeated else 0


def _fingerprint(values: Any) -> Any:
    rows = (
        dask.array.arange(len(values), chunks=values.chunks)
        if is_lazy(values)
        else np.arange(len(values))
    )
    return np.nansum(values * np.cos(rows))
