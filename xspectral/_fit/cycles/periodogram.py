"""The periodogram of what a fit leaves unexplained, under the record's own sampling.

With r = K⁻¹y, |Σ r_j exp(iωx_j)|² over its expectation is the score statistic for a line at ω. It
is exponential with mean 1 where the model holds, however red the spectrum or irregular the
sampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.cycles.sinusoids import Sinusoids
from xspectral._fit.cycles.transform import Grid, on_grid
from xspectral._fit.cycles.whitening import Stretch, Whitened

OVERSAMPLING = 4
"""Ordinates to one cycle a record. More would place a maximum better, at a cost in time."""
# A short window follows a narrow fault of the model, and a long one sees a slight fault.
_FLANKS = np.array([[-192], [-48], [-12], [12], [48], [192]])
# In standard errors. Fewer would hide true peaks, and more would admit false ones.
_MISFIT = 2.5


@dataclass(frozen=True)
class Periodogram:
    """Power over its expectation, averaged over the series."""

    grid: Grid
    power: Floats
    degrees: int
    """How many independent exponentials each ordinate averages."""
    duration: float
    """The length of an even, stationary record whose ordinates would be as independent."""
    knots: Floats
    information: Floats
    """At the knots. A line of variance v adds v * information / 2 to the power."""

    @property
    def share(self) -> float:
        """Of an independent ordinate, for each frequency of the grid."""
        return min(self.grid.step * self.duration / (2 * np.pi), 1)

    def information_at(self, omega: Any) -> Floats:
        return np.exp(np.interp(np.log(omega), np.log(self.knots), np.log(self.information)))

    def at(self, omega: Floats) -> Floats:
        """Return the power at any frequencies. It is zero beyond the grid."""
        return np.interp(omega, self.grid.omega, self.power, 0, 0)

    def maxima(self, above: float) -> Floats:
        """Return the frequencies and heights of the local maxima, each from a parabola."""
        power = self.power
        index = np.flatnonzero(power[1:-1] > above) + 1
        index = index[(power[index] > power[index - 1]) & (power[index] >= power[index + 1])]
        left, middle, right = power[index - 1], power[index], power[index + 1]
        offset = (right - left) / (2 * (2 * middle - left - right))
        omega = self.grid.first + self.grid.step * (index + offset)
        return np.array([omega, middle + offset * (right - left) / 4])

    def level(self, omega: Floats) -> Floats:
        """Return the mean power beside each frequency, if on either side it is clearly above 1.

        A peak must pass its surroundings as well as the model, which cannot follow a filter's
        edge. Cube roots are averaged, which are nearly normal, and which other peaks barely lift.
        """
        each, variance = 1 / self.share, 1 / (9 * self.degrees)
        # The nearest ordinate on each side belongs to the peak itself.
        near = (omega - self.grid.first) / self.grid.step + each * np.sign(_FLANKS)
        ends = np.rint([near, near + each * _FLANKS]).clip(0, self.grid.size).astype(int)
        count = np.maximum(np.abs(ends[1] - ends[0]), 1)
        mean = np.abs(self._root_sums[ends[1]] - self._root_sums[ends[0]]) / count
        raised = mean > 1 - variance + _MISFIT * np.sqrt(variance * each / count)
        return np.max(mean / (1 - variance), axis=0, where=raised, initial=1) ** 3

    @cached_property
    def _root_sums(self) -> Floats:
        return np.append(0, np.cumsum(np.cbrt(self.power)))


def default_range(record: Whitened) -> tuple[float, float]:
    """From the fewest cycles that show a repeat, to short of the Nyquist frequency of the steps."""
    fewest = 3 if record.degrees == 1 else 1.5
    # At the Nyquist frequency itself, the sine vanishes on a regular record.
    return fewest * record.cycle, np.pi / record.sampling.typical_step - record.cycle


def periodograms(
    record: Whitened, sinusoids: Sinusoids, grids: Sequence[Grid], blocks: int
) -> list[Periodogram]:
    """Return those of what the sinusoids leave.

    Expectations are taken on `blocks` of each level.
    """
    if not grids:
        return []
    knots = knots_between(record, min(g.first for g in grids), max(g.last for g in grids))
    powers, places = [np.zeros(grid.size) for grid in grids], [np.log(g.omega) for g in grids]
    count, informations, durations = len(record.problem.points), [], []
    sums = record.sums(partial(_transforms, sinusoids, grids, knots, blocks))
    for series, (information, duration, *transforms) in enumerate(sums):
        inflation = record.inflation(knots, information, series)
        expected = np.log(count * information * inflation + 1e-300)
        for grid, power, place, sum_ in zip(grids, powers, places, transforms, strict=True):
            squares = sum_ if grid.segments > 1 else sum_.real**2 + sum_.imag**2
            power += squares * np.exp(-np.interp(place, np.log(knots), expected))
        informations.append(information / inflation)
        durations.append(duration)
    common, duration = (knots, np.mean(informations, axis=0)), sum(durations) / count
    return [
        Periodogram(g, power, record.degrees * g.segments, duration / g.segments, *common)
        for g, power in zip(grids, powers, strict=True)
    ]


def level_at(spectra: Sequence[Periodogram], omega: Floats) -> Floats:
    """Return `Periodogram.level` from whichever of the rising periodograms holds each frequency."""
    level = np.ones(len(omega))
    for spectrum in spectra:
        inside = (omega >= spectrum.grid.first) & (omega <= spectrum.grid.last)
        if inside.any():
            level[inside] = spectrum.level(omega[inside])
    return level


def _transforms(
    sinusoids: Sinusoids, grids: Sequence[Grid], knots: Floats, blocks: int, stretch: Stretch
) -> list[Any]:
    whitener = stretch.regression.whitener
    _, left, weighted = stretch.regression.residual(sinusoids.residual(stretch))
    errors = whitener.by_point(whitener.errors(left))
    information = sum(terms.sum(axis=0) for _, terms in whitener.wave_information(knots, blocks))
    sums: list[Any] = [information, _duration(stretch.x, errors)]
    for grid in grids:
        transform = on_grid(stretch.x, weighted, grid)
        sums.append(np.abs(transform) ** 2 if grid.segments > 1 else transform)
    return sums


def knots_between(record: Whitened, low: float, high: float) -> Floats:
    """Return frequencies that resolve the expectation."""
    knots = [log_spaced(low, high, int(2 * np.log2(high / low)) + 2)]
    # Past the Nyquist frequency, the slow part of the spectrum returns as dips.
    nyquist = np.pi / record.sampling.typical_step
    if high > nyquist:
        knots.append(np.linspace(max(low, nyquist), high, 128))
    for frequency, width in [*record.model.lines[:, 1:3], *((at, 0) for at in record.given)]:
        offsets = log_spaced((width + 1 / record.span) / 2, frequency / 4, 10)
        knots += [frequency + np.concatenate([-offsets, [0], offsets])]
    return np.unique(np.concatenate(knots).clip(low, high))


def log_spaced(first: float, last: float, count: int) -> Floats:
    """As `np.geomspace`, whose checks take ten times as long as its work."""
    return first * (last / first) ** (np.arange(count) / (count - 1))


def _duration(x: Floats, error: Floats) -> float:
    """Return (∫v)² / ∫v², where v is the squared prediction error per unit length."""
    segments, x = min(max(len(x) // 32, 1), 256), x - x.min()
    width = x.max() / segments or 1.0
    sums = np.bincount(np.minimum(x / width, segments - 1).astype(int), error**2) + 1e-30
    return float(width * sums.sum() ** 2 / (sums @ sums))
