"""The search for sinusoids: fit the periodogram's maxima, and look again at what is left."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xspectral._base.points import Flags, Floats
from xspectral._fit.cycles.periodogram import OVERSAMPLING, Periodogram, level_at, periodograms
from xspectral._fit.cycles.significance import threshold
from xspectral._fit.cycles.sinusoids import Equations, Sinusoids, Solution, fit_sinusoids
from xspectral._fit.cycles.transform import Grid
from xspectral._fit.cycles.whitening import Whitened
from xspectral._statistics import sample

SIDELOBES = 3.0
"""In cycles a record: how far from a new sinusoid the next must be, in one round."""
FEW = 8
"""How many of the highest maxima get a closer look, where each look is costly."""
_RESOLVED = 0.6  # In cycles a record. Closer sinusoids cannot be told apart.
_PER_ROUND = 24
# Of one grid. The fewest cost little; the most bound the memory, and coarsen a long record's grid.
_FEWEST_ORDINATES, _MOST_ORDINATES = 2**16, 2**20
_NEARLY = 0.85  # Of a bar's excess. The expectation is approximate, so such a maximum is tried.
_ORDERS = np.arange(2, 13)  # Of the harmonics that are tried.


@dataclass(frozen=True)
class CycleSearch:
    """A range of angular frequencies, and how thoroughly to look in it."""

    record: Whitened
    low: float
    high: float
    chance: float
    """The p-value under which a sinusoid is taken."""
    most: int
    blocks: int
    """Of each level, for the periodogram's expectation."""
    ordinates: int
    """The most for each point."""
    rounds: int
    slow_aliases: bool = True
    """Whether to try the frequencies that look like far slower ones."""
    rough: bool = False
    """Whether the model is only rough, so that even the best must pass its surroundings."""

    @cached_property
    def grids(self) -> list[Grid]:
        """They cover the range. If it is too wide to resolve, only its lowest frequencies are."""
        record, low, high = self.record, self.low, self.high
        count = max(summary.count for summary in record.sampling.summaries)
        most = min(self.ordinates * max(count, _FEWEST_ORDINATES // OVERSAMPLING), _MOST_ORDINATES)
        if self.rough and record.sampled:  # So high a sinusoid shows in its echoes too.
            most = _FEWEST_ORDINATES
        step = record.cycle / OVERSAMPLING
        size = int((high - low) / step + 1e-6) + 1
        if size <= 2 * most:
            return [Grid(low, step * max(size / most, 1), min(size, most))] if size > 0 else []
        slow = Grid(low, step, _FEWEST_ORDINATES if record.sampling.sampled else most)
        size = min(int(size / record.segments / 2), most)
        step = (high - slow.last) / size
        return [slow, Grid(slow.last + step, step, size, record.segments)]

    def breadth(self, omega: Any) -> Any:
        """Return the breadth of search that peaks at some frequencies are held to.

        Half of the false alarms are shared evenly among the frequencies, and half among the
        octaves. Otherwise a slow cycle would be held to the count of all the fast ones.
        """
        low, high = self.low, max(self.high, self.low * (1 + 1e-9))
        density = 1 / (high - low) + 1 / (np.maximum(omega, low) * np.log(high / low))
        return 2 * self.record.sampling.spread / density

    def bar(self, omega: Any) -> Any:
        """Return the height that a sinusoid must pass."""
        return threshold(self.chance, self.record.degrees, self.breadth(omega))

    def known_bar(self, omega: Floats) -> Floats:
        """Return the height that suffices with no search: for a harmonic, or one that is held."""
        return (1 + self.bar(omega)) / 2

    def holds(self, omega: Floats) -> Flags:
        return (omega >= self.low) & (omega <= self.high)

    def scan(self, sinusoids: Sinusoids) -> list[Periodogram]:
        return periodograms(self.record, sinusoids, self.grids, self.blocks)

    def extend(
        self, solution: Solution, spectra: list[Periodogram]
    ) -> tuple[Solution, list[Periodogram]]:
        """Add sinusoids for as long as some pass the bar. `spectra` are of what is left."""
        for _ in range(self.rounds):
            held = solution.sinusoids
            found = self.candidates(held, spectra)
            known = self._harmonics(held, found[:1], spectra)
            found = found[self._clear(found, known)]
            if len(held) >= self.most or not len(found) + len(known):
                break
            # Among gaps a sinusoid lifts its surroundings, so the best is judged once it is gone.
            bars = self.bar(found) * np.append(1, level_at(spectra, found[1:]))
            equations = Equations.of(self.record, held.joined(np.append(known, found)))
            chosen = equations.select(len(held), np.append(self.known_bar(known), bars))
            if len(chosen) == len(held):
                break
            trial = self.pruned(equations.keeping(chosen[: self.most]).solve())
            if self.rough:
                return trial, spectra
            omega, after = trial.sinusoids.omega, self.scan(trial.sinusoids)
            passing = trial.height > self.bar(omega) * level_at(after, omega)
            if not (passing | ~self._clear(omega, known))[self._clear(omega, held.omega)].any():
                break
            solution, spectra = trial, after
        return solution, spectra

    def pruned(self, solution: Solution, doubted: bool = False) -> Solution:
        """Settle the sinusoids, and drop those that the others have made needless.

        Those that are `doubted` must pass the bar of a search again.
        """
        bar = self.bar if doubted else self.known_bar
        while len(solution.sinusoids):
            if not solution.settled:
                solution = fit_sinusoids(self.record, solution.sinusoids)
            omega, height = solution.sinusoids.omega, solution.height
            apart = np.abs(omega - omega[:, None]) / self.record.cycle
            # Two sinusoids that have run together hide each other, so only the weaker goes.
            needless = ((apart < _RESOLVED / 2) & (height > height[:, None])).any(axis=1)
            weakest = ~((apart < SIDELOBES) & (height < height[:, None])).any(axis=1)
            needless |= weakest & (height < bar(omega))
            if not needless.any():
                break
            solution = replace(solution[~needless], settled=False)
        return solution

    def candidates(self, held: Sinusoids, spectra: list[Periodogram], at_least: int = 0) -> Floats:
        """Return the maxima that nearly pass the bar, or `at_least` so many, the best first.

        All but the best must pass the bar times their level, and it too if the model is rough.
        """
        record, found = self.record, [np.empty((2, 0))]
        for spectrum in spectra:
            resolved = [spectrum]
            if spectrum.grid.step > record.cycle / 1.9:
                resolved = periodograms(record, held, self._zooms(spectrum), self.blocks)
            found += [
                own.maxima(1 if at_least else _nearly(self.bar(self.low))) for own in resolved
            ]
        omega, height = np.hstack(found)
        if not len(omega):
            return omega
        bar = _nearly(self.bar(omega))
        order = np.argsort(bar - height)[: np.sum(height > bar) + at_least * _PER_ROUND]
        order = order[self._clear(omega[order], held.omega)]
        passing = height[order] > bar[order] * level_at(spectra, omega[order])
        passing[: max(at_least, not self.rough)] = True
        return self._tried(omega[order[passing]], SIDELOBES)

    def _harmonics(self, held: Sinusoids, best: Floats, spectra: list[Periodogram]) -> Floats:
        """Return the multiples of the given, the held and the `best` new frequency that show."""
        omega = np.outer(_ORDERS, np.concatenate([self.record.given, held.omega, best])).ravel()
        if not len(omega):
            return omega
        height = sum(spectrum.at(omega) for spectrum in spectra)
        omega = omega[height > _nearly(self.known_bar(omega))]
        return self._tried(omega[self._clear(omega, held.omega)], 1)

    def _tried(self, omega: Floats, cycles: float) -> Floats:
        """Return the first frequencies that lie so many `cycles` a record apart."""
        omega = _apart(omega, cycles * self.record.cycle, _PER_ROUND)
        if self.slow_aliases or not len(omega):
            return omega
        return omega[~self.record.sampling.looks_slow(omega)]

    def _clear(self, omega: Floats, others: Floats) -> Flags:
        """Say which frequencies are clear of some others, the lines and the given periods."""
        if not len(omega):
            return np.empty(0, bool)
        record, (_, lines, widths, _) = self.record, self.record.model.lines.T
        apart = np.abs(omega[:, None] - np.concatenate([others, record.given, lines]))
        reach = np.ones(apart.shape[1])
        reach[: len(others)] = _RESOLVED
        reach[len(reach) - len(lines) :] += np.minimum(widths / record.cycle, 1)
        return (apart > reach * record.cycle).all(axis=1)

    def _zooms(self, spectrum: Periodogram) -> list[Grid]:
        """Return grids that resolve the highest maxima of a periodogram that does not."""
        record, grid, averaged = self.record, spectrum.grid, spectrum.grid.segments > 1
        bar = threshold(self.chance, spectrum.degrees, grid.size / 2)
        # A sinusoid too weak for an average of stretches may yet pass in the whole record.
        omega, height = spectrum.maxima(np.quantile(spectrum.power, 0.998) if averaged else bar)
        if averaged or self.rough:
            height /= spectrum.level(omega)
        passing = int(np.sum(height > bar))
        # What shows of a sinusoid in a sample may be an echo, as far off as one run resolves.
        run = 2 * np.pi / (sample.RUN * record.sampling.typical_step)
        reach = 2 * grid.step if averaged else max(8 * grid.step, 1.5 * run * record.sampled)
        step = record.cycle / OVERSAMPLING
        size = int(2 * reach / step) + 2
        most = min(passing, _PER_ROUND) + FEW if averaged else min(passing, FEW)
        centres = _apart(omega[np.argsort(-height)], reach, min(most, _MOST_ORDINATES // size + 1))
        return [
            Grid(first + start * step, step, min(size - start, _MOST_ORDINATES))
            for first in np.maximum(centres - reach, self.low)
            for start in range(0, min(size, FEW * _MOST_ORDINATES), _MOST_ORDINATES - 2)
        ]


def _nearly(bar: Any) -> Any:
    return 1 + _NEARLY * (bar - 1)


def _apart(omega: Floats, distance: float, most: int) -> Floats:
    """Choose frequencies in their order, none within `distance` of one that is chosen."""
    chosen: list[float] = []
    while len(omega) and len(chosen) < most:
        chosen.append(omega[0])
        omega = omega[np.abs(omega - omega[0]) > distance]
    return np.array(chosen)
