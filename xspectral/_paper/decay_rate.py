"""The decay rate γ = α + 1, from the slope α of the log variogram at small lags.

By default each location is paired with the next two, so the lags are the smallest that the record
has, be it regular or clustered, and the cost is linear. Totals are laid out as the variogram's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.points import Floats, Points
from xspectral._statistics.summary import read_only

_NEIGHBOURS = 2
_OCTAVES, _OCTAVES_BELOW_STEP = 64, 30
_FEWEST_PAIRS, _LEAST_SHARE = 8, 1 / 32
_LEAST_RANGE = 1.8


class Slope(NamedTuple):
    """α, its standard error, and the largest mean lag behind it. All NaN if lags are too few."""

    value: float = np.nan
    error: float = np.nan
    max_lag: float = np.nan


@dataclass(frozen=True)
class NeighbourStretch:
    """The pairs of neighbours within a stretch, by octave of lag, and its outermost locations."""

    step: float
    totals: Floats
    head: Floats
    """A column for each location, with the rows that `_locations` returns."""
    tail: Floats


def scan(points: Points, step: float) -> NeighbourStretch:
    """Bin the pairs of neighbouring locations, in a record whose mean step is `step`."""
    rows = _locations(points)
    head = np.array([row[:_NEIGHBOURS] for row in rows])
    tail = np.array([row[-_NEIGHBOURS:] for row in rows])
    return NeighbourStretch(step, _totals(*rows, step=step), head, tail)


def join(before: NeighbourStretch, after: NeighbourStretch) -> NeighbourStretch:
    """Combine consecutive stretches that share no location."""
    border = np.hstack([before.tail, after.head])
    across = _totals(*border, step=before.step, border=before.tail.shape[1])
    return NeighbourStretch(
        before.step,
        before.totals + after.totals + across,
        np.hstack([before.head, after.head])[:, :_NEIGHBOURS],
        np.hstack([before.tail, after.tail])[:, -_NEIGHBOURS:],
    )


def edges_up_to(max_lag: float) -> Floats:
    """Return bin edges, two an octave, that leave out only repeated locations."""
    return max_lag * np.append(2.0**-_OCTAVES_BELOW_STEP, 2.0 ** np.arange(-10, 0.1, 0.5))


def regress(totals: Floats, noise: float, wanted: float = np.inf) -> Slope:
    """Regress log u_m on log h_m, from the smallest lags up until they hold `wanted` pairs."""
    available = min(totals[:, 0].sum(), wanted)
    least = max(_LEAST_SHARE * available, min(_FEWEST_PAIRS, available / 4), 1)
    groups: list[tuple[float, float, float]] = []
    pending, used = np.zeros(3), 0.0
    for row in totals[totals[:, 0] > 0]:
        pending = pending + row
        count, lags, squares = pending
        if count < least:
            continue
        pending = np.zeros(3)
        if squares > 2 * noise * count:
            groups.append((count, lags / count, squares / (2 * count)))
            used += count
            if used >= wanted and groups[-1][1] >= _LEAST_RANGE * groups[0][1]:
                break
    return _least_squares(*np.transpose(groups), noise=noise) if len(groups) > 1 else Slope()


def _least_squares(counts: Floats, lags: Floats, observed: Floats, *, noise: float) -> Slope:
    contrast = np.log(lags) - np.log(lags).mean()
    weights, logs = contrast / (contrast @ contrast), np.log(observed - noise)
    logs -= logs.mean()
    slope = weights @ logs
    # Var u_m ≈ 2 u_m² / N_m, unless the points stray further than that from the line.
    variances = 2 / counts * (observed / (observed - noise)) ** 2
    scatter = np.sum((logs - slope * contrast) ** 2) / max(len(lags) - 2, 1)
    error = np.sqrt(weights**2 @ np.maximum(variances, scatter))
    return Slope(float(slope), float(error), float(lags[-1]))


def _locations(points: Points) -> tuple[Floats, Floats, Floats]:
    """Return each distinct location, its mean value, and its variance beyond the known errors."""
    x, y, errors = points.x, points.y, points.error_variance
    distinct = x[1:] != x[:-1]
    if distinct.all():
        return x, y, np.zeros(len(x)) if errors is None else -errors
    starts = np.append(0, np.flatnonzero(distinct) + 1)
    counts = np.diff(starts, append=len(x))
    means = np.add.reduceat(y, starts) / counts
    excess = (y - np.repeat(means, counts)) ** 2 - (0.0 if errors is None else errors)
    return x[starts], means, np.add.reduceat(excess, starts) / counts


def _totals(x: Floats, y: Floats, excess: Floats, *, step: float, border: int = 0) -> Floats:
    """Bin the pairs of neighbours: all of them, or those that straddle a `border`."""
    # Edges at irrational multiples of the step never tie with the lags of a regular record.
    scale = np.sqrt(2) * 2.0**_OCTAVES_BELOW_STEP / step
    x, y, excess = read_only(x), read_only(y), read_only(excess)
    totals = np.zeros((_OCTAVES, 3))
    for offset in range(1, _NEIGHBOURS + 1):
        near = slice(max(border - offset, 0), border + offset if border else None)
        _add_pairs(x[near], y[near], excess[near], offset, scale, totals)
    totals[0] = 0.0  # These locations differ only by rounding.
    return totals


@compiled
def _add_pairs(
    x: Floats, y: Floats, excess: Floats, offset: int, scale: float, totals: Floats
) -> None:
    for first in range(len(x) - offset):
        i, j = np.uint64(first), np.uint64(first + offset)
        lag = x[j] - x[i]
        octave = (int(np.float64(lag * scale).view(np.int64)) >> 52) - 1023  # The exponent's bits.
        row = np.uint64(min(max(octave, 0), _OCTAVES - 1))
        totals[row, 0] += 1.0
        totals[row, 1] += lag
        totals[row, 2] += (y[j] - y[i]) ** 2 + excess[i] + excess[j]
