"""What one read of a record tells: its extent, spacing, moments and extremes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.errors import Role
from xspectral._base.hashing import mixed
from xspectral._base.points import Floats, Integers, Points
from xspectral._model.interface import SeriesFit

ROUNDING = 4 * float(np.finfo(float).eps)
"""How far arithmetic may have moved a coordinate, relative to its size."""
TIE = 1e-9
"""Lags that agree to this fraction are taken as equal."""
_GAPS_KEPT = 8
_SEEDS = 1024  # With more, rounding would change a seed more often.


class Gap(NamedTuple):
    """Two consecutive locations."""

    start: float
    stop: float

    @property
    def width(self) -> float:
        return self.stop - self.start


class Extreme(NamedTuple):
    """The least or greatest value, how often it occurs, and the nearest other value."""

    value: float
    repeats: int
    neighbour: float
    """Infinite if all values are equal."""


@dataclass(frozen=True)
class Summary:
    """Of the valid points of a stretch. The defaults describe an empty one."""

    count: int = 0
    locations: int = 0
    """How many of the locations are distinct."""
    start: float = np.nan
    stop: float = np.nan
    average: float = np.nan
    variance: float = np.nan
    tilt: float = np.nan
    """The covariance of the values with their indices."""
    lowest: Extreme = Extreme(np.inf, 0, np.inf)  # noqa: RUF009
    highest: Extreme = Extreme(-np.inf, 0, -np.inf)  # noqa: RUF009
    widest_gaps: tuple[Gap, ...] = ()
    """The few longest steps, longest first."""
    infinite: tuple[Role, ...] = ()
    """The variables that hold an infinity."""
    error_variance: float = 0.0
    """The mean known measurement variance."""
    negative_errors: int = 0
    x_precision: float = 0.0
    covariate_peaks: tuple[tuple[float, int], ...] = ()
    """The greatest value of each covariate and of its negative, and the first row that has it."""

    @property
    def landmarks(self) -> tuple[int, ...]:
        """The rows that a sample needs, to show the effect of a covariate that is brief."""
        return tuple(row for _, row in self.covariate_peaks)

    @property
    def fingerprint(self) -> Floats:
        """Two sizes, in the values' unit, that other data on the same grid will not share."""
        return np.array([np.sqrt(self.variance), self.tilt / self.count])

    def was_fitted(self, fitted: SeriesFit) -> bool:
        """Tell whether these are the data that a series was fitted to."""
        span, spread = self.stop - self.start, np.sqrt(self.variance)
        rounding = 1e-12 * (spread + abs(fitted.average))
        prints = self.fingerprint if fitted.fingerprint is None else fitted.fingerprint
        return bool(
            self.count == fitted.count
            and abs(self.start - fitted.start) + abs(self.stop - fitted.stop) <= 1e-12 * span
            and abs(self.average - fitted.average) <= rounding
            and np.abs(self.fingerprint - prints).max() <= rounding + 1e-9 * spread
        )

    @property
    def centre(self) -> float:
        return (self.start + self.stop) / 2

    @cached_property
    def giant_gaps(self) -> tuple[Gap, ...]:
        """The few gaps that are each longer than all the rest of the record."""
        candidates = self.widest_gaps[: (self.locations - 1) // 4]
        for number in range(len(candidates), 0, -1):
            rest = self._length_without(candidates[:number])
            if candidates[number - 1].width > rest * (1 + 1e-6):
                return candidates[:number]
        return ()

    @cached_property
    def step(self) -> float:
        """The mean distance between locations, without the giant gaps."""
        if self.locations < 2:
            return np.nan
        gaps = self.giant_gaps
        return self._length_without(gaps) / (self.locations - 1 - len(gaps))

    def _length_without(self, gaps: tuple[Gap, ...]) -> float:
        # Subtracting the gaps from the span would lose the rest to rounding.
        ends = [self.start, *sorted(end for gap in gaps for end in gap), self.stop]
        return sum(stop - start for start, stop in zip(ends[::2], ends[1::2], strict=True))


def mean_step(summaries: Sequence[Summary]) -> float:
    """Return the mean distance between locations, over several records."""
    steps = [summary.locations - 1 for summary in summaries]
    return sum(n / sum(steps) * s.step for n, s in zip(steps, summaries, strict=True) if n > 0)


def read_only(values: Floats) -> Floats:
    """Return a view of one array type, so that a loop compiles once and input is not copied."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


def tidy(x: Floats, y: Floats, error_variance: Floats | None, *covariates: Floats) -> Points:
    """Drop the points that hold a NaN, and sort the rest. Tidy input is not copied."""
    points = Points(x, y, error_variance, np.column_stack(covariates) if covariates else None)
    columns = [x, y, *covariates] + ([] if error_variance is None else [error_variance])
    # The least of an array is NaN if any element is, and needs no temporary.
    holed = [np.isnan(column) for column in columns if np.isnan(column.min(initial=0.0))]
    return in_order(points[~np.logical_or.reduce(holed)] if holed else points)


def in_order(points: Points) -> Points:
    """Sort by location, in contiguous arrays. The order of the rows leaves no trace."""
    x = points.x
    if len(x) and x[0] > x[-1]:
        points, x = points[::-1], x[::-1]
    if not (x[1:] > x[:-1]).all():
        if (x[1:] < x[:-1]).any():
            points = points[np.argsort(x)]
        points = _with_ties_in_order(points)
    columns = vars(points).values()
    contiguous: list[Any] = [None if c is None else np.ascontiguousarray(c) for c in columns]
    return Points(*contiguous)


def _with_ties_in_order(points: Points) -> Points:
    repeated = np.flatnonzero(points.x[1:] == points.x[:-1])
    if not len(repeated):
        return points
    involved = np.zeros(len(points), bool)
    involved[repeated] = involved[repeated + 1] = True
    tied = points[involved]
    keys = [] if tied.covariates is None else list(tied.covariates.T)
    keys += [] if tied.error_variance is None else [tied.error_variance]
    order = np.arange(len(points))
    by_value = np.lexsort([*keys, tied.y, tied.x])
    order[involved] = order[involved][by_value][_shuffled(tied.x, tied.y[by_value])]
    return points[order]


def _shuffled(x: Floats, y: Floats) -> Integers:
    """Shuffle the rising values at each location, or else they would pass for a smooth signal.

    The seed is where their mean lies in their range, which no offset or unit changes.
    """
    starts = np.flatnonzero(np.append(True, x[1:] != x[:-1]))
    counts = np.diff(starts, append=len(x))
    with np.errstate(all="ignore"):
        rise = y - np.repeat(y[starts], counts)
        share = np.add.reduceat(rise, starts) / (counts * rise[starts + counts - 1])
    # The share of rounded values is a simple fraction, which must not lie between two seeds.
    seeds = (_SEEDS * np.nan_to_num(share, posinf=0) + np.sqrt(0.5)).astype(np.uint64)
    ranks = (np.arange(len(x)) - np.repeat(starts, counts)).astype(np.uint64)
    return np.lexsort([mixed(ranks * np.uint64(_SEEDS) + np.repeat(seeds, counts)), x])


def summarise(points: Points) -> Summary:
    """Summarise points that are in order."""
    if not len(points):
        return Summary()
    x, y, errors = points.x, points.y, points.error_variance
    gaps, low, high = np.zeros((_GAPS_KEPT, 2)), float(y.min()), float(y.max())
    with np.errstate(all="ignore"):  # Infinities are reported by name, in `infinite`.
        average = float(y.mean())
        error_variance = 0.0 if errors is None else float(errors.mean())
    repeated = _scan_steps(read_only(x), gaps)
    squares, tilt, lows, above, highs, below = _scan_values(read_only(y), average, low, high)
    reaches: dict[Role, float] = {
        "coordinate": max(-x[0], x[-1]),
        "values": max(-low, high),
        "error": abs(error_variance),
        "covariates": 0.0 if points.covariates is None else np.abs(points.covariates).max(),
    }
    signed = () if points.covariates is None else (*points.covariates.T, *-points.covariates.T)
    return Summary(
        count=len(x),
        locations=len(x) - repeated,
        start=float(x[0]),
        stop=float(x[-1]),
        average=average,
        variance=squares / len(x),
        tilt=tilt / len(x),
        lowest=Extreme(low, lows, above),
        highest=Extreme(high, highs, below),
        widest_gaps=tuple(Gap(start, stop) for start, stop in gaps.tolist() if stop > start),
        infinite=tuple(role for role, reach in reaches.items() if not reach < np.inf),
        error_variance=error_variance,
        negative_errors=0 if errors is None else int(np.count_nonzero(errors < 0)),
        covariate_peaks=tuple((float(column.max()), int(column.argmax())) for column in signed),
    )


def merge(summaries: Sequence[Summary]) -> Summary:
    """Summarise consecutive stretches together."""
    return reduce(_joined, [summary for summary in summaries if summary.count] or [Summary()])


def _joined(before: Summary, after: Summary) -> Summary:
    count, border = before.count + after.count, Gap(before.stop, after.start)
    first, second, rise = before.count / count, after.count / count, after.average - before.average
    gaps = [gap for gap in (*before.widest_gaps, border, *after.widest_gaps) if gap.width > 0]
    later = [(value, before.count + row) for value, row in after.covariate_peaks]
    peaks = zip(before.covariate_peaks, later, strict=True)
    return Summary(
        count=count,
        locations=before.locations + after.locations - (border.width == 0),
        start=before.start,
        stop=after.stop,
        average=before.average + second * rise,
        variance=first * before.variance + second * (after.variance + first * rise * rise),
        tilt=first * before.tilt + second * (after.tilt + rise * before.count / 2),
        lowest=_merge_extremes([before.lowest, after.lowest], min),
        highest=_merge_extremes([before.highest, after.highest], max),
        widest_gaps=tuple(sorted(gaps, key=lambda gap: -gap.width)[:_GAPS_KEPT]),
        infinite=tuple(sorted({*before.infinite, *after.infinite})),
        error_variance=first * before.error_variance + second * after.error_variance,
        negative_errors=before.negative_errors + after.negative_errors,
        covariate_peaks=tuple(max(both, key=lambda peak: peak[0]) for both in peaks),
    )


def _merge_extremes(extremes: list[Extreme], outermost: Callable[..., float]) -> Extreme:
    value = outermost(extreme.value for extreme in extremes)
    others = [e.neighbour if e.value == value else e.value for e in extremes]
    return Extreme(value, sum(e.repeats for e in extremes if e.value == value), outermost(others))


@compiled
def _scan_steps(x: Floats, widest: Floats) -> int:
    """Fill the rows of `widest` with the ends of the longest steps, and count the steps of zero."""
    repeated, last, narrowest = 0, len(widest) - 1, 0.0
    for i in range(len(x) - 1):
        step = x[i + 1] - x[i]
        repeated += step == 0
        if step > narrowest:
            place = last
            while place > 0 and widest[place - 1, 1] - widest[place - 1, 0] < step:
                widest[place, 0], widest[place, 1] = widest[place - 1, 0], widest[place - 1, 1]
                place -= 1
            widest[place, 0], widest[place, 1] = x[i], x[i + 1]
            narrowest = widest[last, 1] - widest[last, 0]
    return repeated


@compiled
def _scan_values(
    y: Floats, average: float, low: float, high: float
) -> tuple[float, float, int, float, int, float]:
    """Return the sums behind the variance and the tilt, and each extreme's count and neighbour."""
    squares, tilt, lows, above, highs, below = 0.0, 0.0, 0, np.inf, 0, -np.inf
    for i in range(len(y)):
        value = y[i]
        squares += (value - average) * (value - average)
        tilt += (value - average) * (i - (len(y) - 1) / 2)
        if value < above:
            lows += value == low
            above = above if value == low else value
        if value > below:
            highs += value == high
            below = below if value == high else value
    return squares, tilt, lows, above, highs, below
