"""How a record departs from one variance and Gaussian errors.

    y(x) = trend + jumps + signal + noise + spikes

The signal and the noise each have a local scale, which multiplies their variance. The process of
those scales is part of the model. Their values belong to the data, and are found again from them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from xspectral._base.points import Floats, Integers, Points

GAUSSIAN = 63.0
"""The degrees of freedom that stand for errors without heavy tails."""
_COMMON_SPIKES = 0.025  # Any more, and a 95% interval that left them out would plainly miss.
_STAND_IN = 9.0
"""The noise of a spike's replacement, over the variance of predicting it. More would blind the
means of groups that hold it, and less would count its neighbours twice."""


@dataclass(frozen=True)
class ScaleProcess:
    """The logarithms of the factors on the signal's variance and on the nugget, in that order.

    They wander from point to point as an Ornstein-Uhlenbeck process. Given them, errors are
    Student's.
    """

    mean: Floats
    deviation: Floats
    correlation: float
    persistence: float
    """The number of points over which their correlation falls by a factor of e."""
    degrees_of_freedom: float

    @property
    def covariance(self) -> Floats:
        correlations = np.array([[1, self.correlation], [self.correlation, 1]])
        return correlations * np.outer(self.deviation, self.deviation)


@dataclass(frozen=True)
class Nonstationarity:
    """What the fit found, and what it takes to find the same in other data."""

    resolution: float = 0.0
    """The step that the values are rounded to. A change of that size is never a spike or a jump."""
    beds: bool = False
    """Whether the jumps include the edges of thin beds, as those of a saved fit may."""
    spike_share: float = 0.0
    spike_variance: float = 0.0
    """The mean square of the spikes."""
    scales: ScaleProcess | None = None

    @property
    def expected_spikes(self) -> tuple[float, float]:
        """Their share and variance in new observations. Rare ones are not forecast."""
        common = self.spike_share > _COMMON_SPIKES
        return (self.spike_share, self.spike_variance) if common else (0.0, 0.0)


class _EventColumns:
    """Fields that each have an entry for every event."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, chosen: object) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))

    def then(self, *others: Self) -> Self:
        each = zip(*(vars(own).values() for own in (self, *others)), strict=True)
        return type(self)(*map(np.concatenate, each)) if others else self


@dataclass(frozen=True)
class Spikes(_EventColumns):
    """Points that stand apart. They may be gross errors, or the far tail of the noise."""

    rows: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    """Their rising indices among the record's points."""
    location: Floats = field(default_factory=lambda: np.empty(0))
    value: Floats = field(default_factory=lambda: np.empty(0))
    expected: Floats = field(default_factory=lambda: np.empty(0))
    variance: Floats = field(default_factory=lambda: np.empty(0))
    """What the other points predict of each value, and the variance of that."""
    apart: Floats = field(default_factory=lambda: np.empty(0))
    chance: Floats = field(default_factory=lambda: np.empty(0))
    """How surely each is either, and how surely an error."""

    @property
    def likely(self) -> Spikes:
        """Those that are counted and flagged."""
        return self[self.chance > 0.5]

    @property
    def sizes(self) -> Floats:
        return self.value - self.expected

    def among(self, offset: int, count: int) -> Spikes:
        """Return those of `count` points that follow `offset` others, indexed from the first."""
        own = self[slice(*np.searchsorted(self.rows, [offset, offset + count]))]
        return replace(own, rows=own.rows - offset)

    def at(self, rows: Integers) -> Spikes:
        """Return those among some rising rows of the record, by their place in them."""
        if not len(self) or self.rows[-1] <= rows[-1] == len(rows) - 1:  # No row is missing.
            return self
        places = np.minimum(np.searchsorted(rows, self.rows), len(rows) - 1)
        return replace(self, rows=places)[rows[places] == self.rows]

    def replaced(self, points: Points, most: float = _STAND_IN) -> Points:
        """Draw each towards what was expected, and give it up to `most` times that variance."""
        if not len(self):
            return points
        y, known, doubt = points.y.copy(), points.known.copy(), 1 - self.chance
        y[self.rows] = self.expected + doubt * self.sizes
        known[self.rows] += self.variance * self.chance / (doubt + 1 / most)
        return replace(points, y=y, error_variance=known)


@dataclass(frozen=True)
class Jumps(_EventColumns):
    """Offsets in rising order. Each is equally likely anywhere between two neighbouring points."""

    before: Floats = field(default_factory=lambda: np.empty(0))
    after: Floats = field(default_factory=lambda: np.empty(0))
    size: Floats = field(default_factory=lambda: np.empty(0))
    error: Floats = field(default_factory=lambda: np.empty(0))
    p_value: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def likely(self) -> Jumps:
        """Those that are listed. The others are shrunk to next to nothing."""
        return self[self.p_value < 0.5]

    def at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the sum of the jumps surely passed, and the size and chance of one in doubt."""
        passed = np.searchsorted(self.after, x, "right")
        level = np.append(0.0, np.cumsum(self.size))[passed]
        before, after = np.append(self.before, np.inf)[passed], np.append(self.after, 0.0)[passed]
        chance = np.divide(x - before, after - before, out=np.zeros(len(x)), where=x > before)
        return level, np.append(self.size, 0.0)[passed], chance

    def mean(self, x: Floats) -> Floats:
        level, size, chance = self.at(x)
        return level + size * chance

    def over(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of their sum, averaged from each `low` to its `high`."""
        first, last = np.searchsorted(self.after, low, "right"), np.searchsorted(self.before, high)
        counts = np.maximum(last - first, 0)
        block = np.repeat(np.arange(len(low)), counts)
        jump = np.arange(len(block)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        # The share of the block that lies past the jump, were that at either end of its step.
        ends = (high[block] - [self.after[jump], self.before[jump]]) / (high - low)[block]
        inside, beyond = np.clip(ends, 0, 1), np.maximum(ends - 1, 0)
        share, square = (
            np.diff(inside**k / k + beyond, axis=0)[0] / np.diff(ends, axis=0)[0] for k in (2, 3)
        )
        size = self.size[jump]
        mean = np.append(0.0, np.cumsum(self.size))[first] + np.bincount(
            block, size * share, len(low)
        )
        variance = np.bincount(block, size**2 * np.maximum(square - share**2, 0), len(low))
        return mean, variance.astype(float)


@dataclass(frozen=True)
class Events:
    """The spikes and jumps of one series."""

    spikes: Spikes = field(default_factory=Spikes)
    jumps: Jumps = field(default_factory=Jumps)

    def __bool__(self) -> bool:
        return bool(self.spikes or self.jumps)

    @cached_property
    def trimmed(self) -> Events:
        """The same, with every point that stands apart taken for an error."""
        return replace(self, spikes=replace(self.spikes, chance=self.spikes.apart))

    @property
    def errors(self) -> Events:
        """The same without the points that are surely real."""
        return replace(self, spikes=self.spikes[self.spikes.chance > 0])

    @classmethod
    def joined(cls, *stretches: Events) -> Events:
        """Join those of consecutive stretches."""
        spikes, jumps = [own.spikes for own in stretches], [own.jumps for own in stretches]
        return cls(Spikes.then(*spikes), Jumps.then(*jumps))

    def cleaned(self, points: Points, rows: Integers | int = 0, most: float = _STAND_IN) -> Points:
        """Take them out of the points at some `rows` of the record, or from one row on."""
        spikes = self.spikes
        own = spikes.at(rows) if isinstance(rows, np.ndarray) else spikes.among(rows, len(points))
        points = own.replaced(points, most)
        return replace(points, y=points.y - self.jumps.mean(points.x)) if self.jumps else points
