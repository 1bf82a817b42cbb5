"""The observations that a stretch of targets is kriged from.

Points are first averaged in runs over which the signal hardly changes beside the noise. A
neighbourhood holds every run of its core, and ever fewer of those further away, which loses
information but is never wrong. It is enlarged until its last third no longer lowers the kriging
variance at a few probes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from xspectral._base.points import Flags, Floats, Integers
from xspectral._linear.measurements import Measurements
from xspectral._linear.system import System, project, unexplained
from xspectral._model.kernel import Kernel, semivariogram_matrix

REACH = 2**14
"""The most points that a neighbourhood covers on either side of its core."""
_LONGEST_RUN = 128
_LOSS = 0.025  # How much signal an average may blur, over the variance of its noise.
_MOST_RUNS = 1280


def _by_importance() -> Integers:
    """Return steps outwards from a core, in runs: -1 is the first to its left, 0 to its right.

    Every other one is the nearest that is left, so any last third shows what the next would add.
    The rest are ever sparser with distance. Multiples of the golden ratio spread those evenly, and
    in step with no cycle.
    """
    distance = np.arange(1, REACH + 1)
    lot = distance * (np.sqrt(5) - 1) / 2 % 1
    turn = np.argsort(np.argsort(distance * (lot + 1 / 200)))
    nearest = distance[np.argsort(np.minimum(distance, turn + 1.5))[: _MOST_RUNS // 2]]
    return np.column_stack([-nearest, nearest - 1]).ravel()


_STEPS = _by_importance()


class Effort(NamedTuple):
    """The size of a neighbourhood, and when that suffices."""

    size: int
    """How many runs lie around the core."""
    tolerance: float
    """The share of a probe's variance that the last third of them may explain."""

    def attempts(self) -> Iterator[Effort]:
        """Yield itself, and then ever more runs. The last attempt always suffices."""
        size = self.size
        while size < _MOST_RUNS:
            yield Effort(size, self.tolerance)
            size += size // 2
        yield Effort(_MOST_RUNS, np.inf)

    @property
    def late(self) -> int:
        """How many runs make up the last third."""
        return self.size // 3

    def suffices(self, system: System, to_probes: Floats, late: Any, gap: Any = 0.0) -> Any:
        """Say whether the last `late` observations lower each probe's variance little enough.

        `gap` is the share of the core that one step takes up.
        """
        probes, count = project(system, to_probes), system.x.shape[-1]
        gain = np.square(probes.loadings[..., count - late :]).sum(axis=-1)
        left = np.maximum(unexplained(system, probes), 100 * system.rounding)
        # What is left to gain is understated across a gap, and overstated by many runs.
        allowed = self.tolerance * (1 / (1 + 8 * gap) + self.size / 200)
        return ~(gain > allowed * left).any(axis=-1)


@dataclass(frozen=True)
class RunMeans:
    """Observations, cut into runs that can each be averaged at next to no loss."""

    data: Measurements
    bounds: Integers
    """The row at which each run starts, and then the number of rows."""
    means: Measurements
    step_variance: float
    """How much the signal varies within a step. Less noise than that is no advantage."""

    @classmethod
    def of(cls, kernel: Kernel, data: Measurements, offset: int) -> Self:
        """Join the points, which follow `offset` others, in pairs, and those pairs again.

        Runs start at the record's multiples of their length, so they do not depend on its chunks.
        Means over intervals are left single.
        """
        begins, length = np.ones(len(data.x) + 1, bool), 1
        starts, precision = np.arange(len(data.x)), 1 / np.maximum(data.noise, 1e-300)
        sums = precision
        while len(starts) and length < _LONGEST_RUN and data.width is None:
            aligned = (starts[:-1] + offset) & length == 0
            left = np.flatnonzero(aligned & (np.diff(starts) == length))
            starts, sums = starts[left], sums[left] + sums[left + 1]
            change = _roughness(kernel, data.x[starts + 2 * length - 1] - data.x[starts])
            lossless = change <= _LOSS / sums
            starts, sums = starts[lossless], sums[lossless]
            begins[starts + length] = False
            length *= 2
        bounds = np.flatnonzero(begins)
        means = data if begins.all() else _averaged(data, precision, bounds)
        return cls(data, bounds, means, _roughness(kernel, np.ones(1) / kernel.scale)[0])

    def holding(self, rows: Any) -> Any:
        """Return the run that holds each row."""
        return np.searchsorted(self.bounds, rows, "right") - 1

    def around(self, first: Any, after: Any, size: int) -> Integers:
        """Return `size` runs around those from `first` to `after`, with the most important first.

        One that is far more precise than the nearest moves forward.
        """
        steps = _STEPS[: 8 * size]
        runs = steps + np.where(steps < 0, first, after)
        noise = self.means.noise.take(runs, mode="clip") + self.step_variance
        usual = np.sort(noise[..., :8])[..., 4:5]
        near = self.in_reach(runs, *self.bounds.take([first, after], mode="clip"))
        factor = np.where(near & (16 * noise < usual), np.sqrt(noise / usual), 1.0)
        order = np.argsort(np.arange(len(steps)) * factor, kind="stable")
        return np.take_along_axis(runs, order[..., :size], -1)

    def in_reach(self, runs: Integers, start: Any, stop: Any) -> Flags:
        """Say which runs exist, and begin within `REACH` of the rows from `start` to `stop`."""
        rows = self.bounds.take(runs, mode="clip")
        return (
            (runs >= 0)
            & (rows >= start - REACH)
            & (rows < np.minimum(stop + REACH, self.bounds[-1]))
        )

    def unbroken(self, runs: Integers) -> tuple[float, float]:
        """Return the ends of the stretch around the first of some runs in which none is missing."""
        held, x = np.unique(runs), self.data.x
        stretch = held - np.arange(len(held))
        own = held[stretch == stretch[held == runs[0]]]
        start, stop = self.bounds[own[0]], self.bounds[own[-1] + 1]
        return x[start] if start else -np.inf, x[stop - 1] if stop < len(x) else np.inf


def _averaged(data: Measurements, precision: Floats, bounds: Integers) -> Measurements:
    """Return one observation for each run: its mean, weighted by precision."""
    starts, run = bounds[:-1], np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    total = np.bincount(run, precision)
    weights, x = precision / total[run], data.x[starts]
    columns = np.empty((len(data.columns), len(x)))
    for mean, column in zip(columns, data.columns, strict=True):
        mean[:] = np.bincount(run, weights * column)
    return Measurements(x + np.bincount(run, weights * (data.x - x[run])), 1 / total, columns)


def _roughness(kernel: Kernel, lags: Floats) -> Floats:
    """Return the semivariogram, without the dips that spectral lines make in it."""
    background = semivariogram_matrix(kernel._replace(tables=kernel.tables[:1]), np.zeros(1), lags)
    turns = np.minimum((kernel.frequencies[1:, None] * lags) ** 2 / 2, 2.0)
    return background[0] + np.abs(kernel.sills[1:]) @ turns
