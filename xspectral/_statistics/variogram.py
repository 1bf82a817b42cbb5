"""The empirical variogram: every pair of points, binned by its lag.

A bin holds the lags from its lower edge up to its upper one, which only the last bin includes.
A lag that equals an edge to within rounding counts as equal to it, whatever the coordinate's
offset and unit. Totals have a row for each bin: its pairs, their lags and their differences.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from xspectral._base.compiled import compiled, inlined
from xspectral._base.points import Floats, Points
from xspectral._statistics.summary import ROUNDING, TIE, read_only

Estimator = Literal["classical", "cressie-hawkins"]

_DENSE = 8
"""Pairs for each point and bin, above which running sums beat visiting every pair."""
_GUESSES = 1024


class Bins(NamedTuple):
    edges: Floats
    estimator: Estimator = "classical"


@dataclass(frozen=True)
class BinnedStretch:
    """The pairs within a stretch, and the points near enough to its ends to pair with others."""

    bins: Bins
    totals: Floats
    head: Points
    tail: Points


def scan(x: Floats, values: Floats, bins: Bins) -> BinnedStretch:
    """Bin the pairs of rising points."""
    points = Points(x, values)
    return _stretch(bins, _totals(points, len(x), 0, bins), points, points)


def join(before: BinnedStretch, after: BinnedStretch) -> BinnedStretch:
    """Combine consecutive stretches."""
    bins, border = before.bins, len(before.tail)
    across = _totals(Points.concatenate([before.tail, after.head]), border, border, bins)
    heads, tails = [before.head, after.head], [before.tail, after.tail]
    totals = before.totals + after.totals + across
    return _stretch(bins, totals, Points.concatenate(heads), Points.concatenate(tails))


def semivariances(totals: Floats, estimator: Estimator) -> Floats:
    """Return half the mean squared difference, or Cressie and Hawkins' robust estimate of it."""
    counts = np.where(totals[:, 0] > 0, totals[:, 0], np.nan)
    means = totals[:, 2] / counts
    return means / 2 if estimator == "classical" else means**4 / (2 * (0.457 + 0.494 / counts))


def _reach(location: float, bins: Bins) -> float:
    return bins.edges[-1] * (1 + 2 * TIE) + 2 * ROUNDING * abs(location)


def _stretch(bins: Bins, totals: Floats, head: Points, tail: Points) -> BinnedStretch:
    """Copy the points within reach of each end. Views would keep the whole stretch in memory."""
    stop = np.searchsorted(head.x, head.x[0] + _reach(head.x[0], bins), "right")
    start = np.searchsorted(tail.x, tail.x[-1] - _reach(tail.x[-1], bins))
    return BinnedStretch(bins, totals, head[np.arange(stop)], tail[np.arange(start, len(tail))])


def _totals(points: Points, firsts: int, seconds: int, bins: Bins) -> Floats:
    """Bin the pairs i < j that have i < `firsts` and j ≥ `seconds`."""
    x, y, robust = read_only(points.x), read_only(points.y), bins.estimator != "classical"
    edges = bins.edges * np.append(np.full(len(bins.edges) - 1, 1 - TIE), 1 + TIE)
    totals = np.zeros((len(edges), 3))  # Row 0 takes the lags below the first edge.
    while (start := _visit_pairs(x, y, firsts, seconds, robust, edges, totals)) < firsts:
        # Running sums stay precise because they start afresh within two reaches.
        reach = _reach(x[start], bins)
        stop, end = np.searchsorted(x, x[start] + reach * np.array([1, 2]), "right").tolist()
        stop, near = min(stop, firsts), slice(start, end)
        _sum_runs(x[near], y[near], stop - start, seconds - start, edges, totals)
        x, y, firsts, seconds = x[stop:], y[stop:], firsts - stop, seconds - stop
    return totals[1:]


@inlined
def _below(first: float, second: float, edges: Floats, edge: int) -> bool:
    """Tell whether a pair's lag falls short of an edge, or does not pass the last one."""
    slack = ROUNDING * abs(first)
    return second - first + (slack if edge < len(edges) - 1 else -slack) < edges[edge]


@compiled
def _visit_pairs(
    x: Floats, y: Floats, firsts: int, seconds: int, robust: bool, edges: Floats, totals: Floats
) -> int:
    """Add the pairs of each point, until one has too many to visit. Return that one."""
    last, end, most = len(edges) - 1, 0, len(x) if robust else _DENSE * len(edges)
    # Looking up a first guess at the bin leaves the processor no branch to mispredict.
    guesses, scale, row = np.empty(_GUESSES, np.int64), _GUESSES / edges[last], 0
    for slot in range(_GUESSES):
        while row < last and slot / scale > edges[row]:
            row += 1
        guesses[slot] = row
    for i in range(firsts):
        while end < len(x) and _below(x[i], x[end], edges, last):
            end += 1
            if end - max(i + 1, seconds) > most:
                return i
        slack = ROUNDING * abs(x[i])
        for j in range(max(i + 1, seconds), end):
            lag, difference = x[np.uint64(j)] - x[i], y[np.uint64(j)] - y[i]
            row = guesses[np.uint64(min(int(lag * scale), _GUESSES - 1))]
            while lag + slack >= edges[np.uint64(row)] and row < last:
                row += 1
            place = np.uint64(row)
            totals[place, 0] += 1.0
            totals[place, 1] += lag
            totals[place, 2] += np.sqrt(abs(difference)) if robust else difference * difference
    return firsts


@compiled
def _sum_runs(
    x: Floats, y: Floats, firsts: int, seconds: int, edges: Floats, totals: Floats
) -> None:
    """Add the pairs of a dense cluster a bin at a time, by Σ (b - a)² = Σ b² - 2a Σ b + n a²."""
    running, level = np.zeros((len(x) + 1, 3)), y[len(y) // 2]
    for j in range(len(x)):
        running[j + 1, 0] = running[j, 0] + (x[j] - x[0])
        running[j + 1, 1] = running[j, 1] + (y[j] - level)
        running[j + 1, 2] = running[j, 2] + (y[j] - level) ** 2
    ends = np.zeros(len(edges), np.int64)
    for i in range(firsts):
        low, value = max(i + 1, seconds), y[i] - level
        for row in range(len(edges)):
            high = max(ends[row], low)
            while high < len(x) and _below(x[i], x[high], edges, row):
                high += 1
            count, total = high - low, running[high, 1] - running[low, 1]
            squares = running[high, 2] - running[low, 2]
            totals[row, 0] += count
            totals[row, 1] += max(running[high, 0] - running[low, 0] - count * (x[i] - x[0]), 0.0)
            totals[row, 2] += max(squares - value * (2 * total - count * value), 0.0)
            ends[row] = low = high
