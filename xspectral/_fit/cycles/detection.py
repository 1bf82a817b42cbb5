"""The search for sinusoids: fit the periodogram's maxima, and look again at what is left."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats
from xspectral._fit.cycles.periodogram import (
    MOST_ORDINATES,
    OVERSAMPLING,
    Periodogram,
    grids_between,
    level_at,
    periodograms,
)
from xspectral._fit.cycles.significance import Trials
from xspectral._fit.cycles.sinusoids import (
    Equations,
    Sinusoids,
    Solution,
    fit_sinusoids,
    phantoms,
)
from xspectral._fit.cycles.transform import Grid
from xspectral._fit.cycles.whitening import Whitened
from xspectral._statistics import sample

_PER_ROUND, _MOST_MAXIMA = 24, 8192
_FEWEST_POINTS = 2**14  # A shorter record gets as many ordinates, since they cost little.
_DYNAMIC_RANGE = 300  # Maxima further under the highest are likely its echoes, and can wait.
_SIDELOBES = 3.0  # In cycles a record: how far from a new sinusoid the next must be, in one round.
_RESOLVED = 0.6  # Likewise from one that is fitted already. Closer ones cannot be told apart.
_CONSPICUOUS = 2.5  # Times the bar. The top of a broad peak does not reach so high.
_ORDERS = np.arange(2, 13)  # Of the harmonics that are tried.
_ECHOES = 8
_SHARPENED = 8  # Maxima of an averaged periodogram that are sharpened though not significant.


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
    """Whether the model is only rough, so that a sinusoid must stand far above its surroundings."""

    @cached_property
    def grids(self) -> list[Grid]:
        count = max(summary.count for summary in self.record.sampling.summaries)
        most = min(self.ordinates * max(count, _FEWEST_POINTS), MOST_ORDINATES)
        if self.rough and self.record.sampled:  # So high a sinusoid shows in its echoes too.
            most //= _ECHOES
        return grids_between(self.record, self.low, self.high, most)

    def trials(self, omega: Any) -> Trials:
        return Trials.at(omega, self.low, self.high, self.record.degrees, self.record.spread)

    def bar(self, omega: Any) -> Any:
        """Return the height that a sinusoid must pass."""
        return self._factor * self.trials(omega).threshold(self.chance)

    def known_bar(self, omega: Floats) -> Floats:
        """Return the height that suffices with no search: for a harmonic, or for one that is held."""
        return (1 + self.bar(omega)) / 2

    @property
    def _factor(self) -> float:
        return _CONSPICUOUS if self.rough else 1.0

    def holds(self, omega: Floats) -> np.ndarray:
        return (omega >= self.low) & (omega <= self.high)

    def scan(self, sinusoids: Sinusoids) -> list[Periodogram]:
        return periodograms(self.record, sinusoids, self.grids, self.blocks)

    def extend(
        self, solution: Solution, spectra: list[Periodogram]
    ) -> tuple[Solution, list[Periodogram]]:
        """Add sinusoids for as long as some pass the bar.

        `spectra` are of what the solution leaves.
        """
        for _ in range(self.rounds):
            held = len(solution.sinusoids)
            omega, level = self.candidates(solution.sinusoids, spectra)
            known = self._harmonics(solution, omega[:1], spectra)
            searched = self.clear(omega, solution.sinusoids.joined(known))
            # Among gaps a sinusoid lifts its surroundings, so the best is judged once it is gone.
            bars = (self.bar(omega) * np.append(1, level[1:]))[searched]
            omega = np.append(known, omega[searched])
            if held >= self.most or not len(omega):
                break
            equations = Equations.of(self.record, solution.sinusoids.joined(omega))
            chosen = equations.select(held, np.append(self.known_bar(known), bars))[: self.most]
            if len(chosen) == held:
                break
            trial = self.pruned(equations.keeping(chosen).solve())
            if self.rough:
                return trial, spectra
            after = self.scan(trial.sinusoids)
            new = self.clear(trial.sinusoids.omega, solution.sinusoids)
            bars = self.bar(trial.sinusoids.omega) * level_at(after, trial.sinusoids.omega)
            harmonic = ~self.clear(trial.sinusoids.omega, trial.sinusoids[:0].joined(known))
            if not ((trial.height > bars) | harmonic)[new].any():
                break
            solution, spectra = replace(trial, gain=solution.gain + trial.gain), after
        return solution, spectra

    def _harmonics(self, held: Solution, best: Floats, spectra: list[Periodogram]) -> Floats:
        """Return the multiples of the given, the held and the `best` new frequency that show."""
        given = 2 * np.pi / np.array(self.record.sampling.options.trend.periods)
        omega = np.outer(_ORDERS, np.concatenate([given, held.sinusoids.omega, best])).ravel()
        omega = omega[self.holds(omega) & self.clear(omega, held.sinusoids)]
        height = sum(np.interp(omega, s.grid.omega, s.power, 0, 0) for s in spectra) + 0 * omega
        if not len(omega := omega[height > _lowered(self.known_bar(omega))]):
            return omega
        omega = omega[_apart(omega, -np.arange(len(omega)), self.record.cycle, _PER_ROUND)]
        return omega if self.slow_aliases else omega[~self.record.sampling.looks_slow(omega)]

    def pruned(self, solution: Solution) -> Solution:
        """Settle the sinusoids, and drop those that the others have made needless."""
        while True:
            if not solution.settled:
                better = fit_sinusoids(self.record, solution.sinusoids)
                solution = replace(better, gain=solution.gain + better.gain)
            omega, height = solution.sinusoids.omega, solution.height
            # Two sinusoids that have run together hide each other, so only the weaker goes.
            weakest = ~_within(omega, -height, _SIDELOBES * self.record.cycle)
            needless = weakest & (height < self.known_bar(omega))
            needless |= _within(omega, height, _RESOLVED / 2 * self.record.cycle)
            if not needless.any() and len(omega):
                needless = phantoms(self.record, solution)
            if not needless.any():
                return solution
            solution = replace(solution[~needless], settled=False)

    def candidates(
        self, sinusoids: Sinusoids, spectra: list[Periodogram], at_least: int = 0
    ) -> tuple[Floats, Floats]:
        """Return the best maxima that pass the bar, or `at_least` so many, and the level by each.

        Only the first need not pass the bar times that level, unless the model is rough.
        """
        record, found = self.record, [np.empty((3, 0))]
        coarse = [s for s in spectra if s.grid.step > record.cycle / 1.9]
        zooms = [grid for spectrum in coarse for grid in self._zooms(spectrum)]
        resolved = [spectrum for spectrum in spectra if not any(spectrum is c for c in coarse)]
        lowest = 1 if at_least else _lowered(self.bar(self.low))
        for spectrum in resolved + periodograms(record, sinusoids, zooms, self.blocks):
            omega, height = spectrum.maxima(lowest)
            beside = coarse[0] if record.segments > 1 and spectrum.grid in zooms else spectrum
            omega, height = omega[:_MOST_MAXIMA], height[:_MOST_MAXIMA]
            if not at_least:
                omega, height = np.array([omega, height])[:, height > _lowered(self.bar(omega))]
            found.append(np.array([omega, height, beside.level(omega)]))
        table = np.hstack(found)
        if not table.size:
            return table[0], table[2]
        omega, height, level = table[:, self.clear(table[0], sinusoids)]
        bar = _lowered(self.bar(omega))
        passing = height > np.maximum(bar * level, height.max(initial=0) / _DYNAMIC_RANGE)
        order = np.argsort(bar - height)
        order = order[passing[order] | (np.arange(len(order)) < max(at_least, not self.rough))]
        kept = order[
            _apart(omega[order], (height - bar)[order], _SIDELOBES * record.cycle, _PER_ROUND)
        ]
        if not self.slow_aliases:
            kept = kept[~record.sampling.looks_slow(omega[kept])]
        return omega[kept], level[kept]

    def clear(self, omega: Floats, sinusoids: Sinusoids) -> np.ndarray:
        """Say which frequencies are clear of the sinusoids, the lines and the given periods."""
        record = self.record
        given = 2 * np.pi / np.array(record.problem.options.trend.periods)
        _, lines, widths, _ = record.model.lines.T
        centres = np.concatenate([sinusoids.omega, given, lines])
        cycles = np.repeat([_RESOLVED, 1, 1], [len(sinusoids), len(given), len(lines)])
        reach = cycles * record.cycle
        reach[len(sinusoids) + len(given) :] += np.minimum(widths, record.cycle)
        return (np.abs(omega[:, None] - centres) > reach).all(axis=1)

    def _zooms(self, spectrum: Periodogram) -> list[Grid]:
        """Return grids that resolve the highest maxima of a periodogram that does not."""
        record, grid = self.record, spectrum.grid
        bar = self._factor * Trials(spectrum.degrees, grid.size / 2).threshold(self.chance)
        if grid.segments > 1:
            omega, height = spectrum.maxima(np.quantile(spectrum.power, 0.998))
            height /= spectrum.level(omega)
            reach, most = 2 * grid.step, int(np.sum(height > bar)) + _SHARPENED
        else:
            omega, height = spectrum.maxima(bar)
            if self.rough:
                omega, height = np.array([omega, height])[:, height > bar * spectrum.level(omega)]
            # What shows of a sinusoid in a sample may be an echo, as far off as one run resolves.
            run = 2 * np.pi / (sample.RUN * record.sampling.typical_step)
            reach, most = max(8 * grid.step, 1.5 * run * record.sampled), _SHARPENED
        step = record.cycle / OVERSAMPLING
        size = int(2 * reach / step) + 2
        most = int(np.clip(2 * MOST_ORDINATES // size, 1, min(most, 2 * _PER_ROUND)))
        return [
            Grid(
                max(centre - reach, self.low) + start * step,
                step,
                min(size - start, MOST_ORDINATES),
            )
            for centre in omega[_apart(omega, height, reach, most)]
            for start in range(0, min(size, 8 * MOST_ORDINATES), MOST_ORDINATES - 2)
        ]


def _within(omega: Floats, height: Floats, distance: float) -> Any:
    """Say which sinusoids have a higher one within a distance."""
    return ((np.abs(omega - omega[:, None]) < distance) & (height > height[:, None])).any(axis=1)


def _lowered(bar: Any) -> Any:
    """The expectation is approximate, so a maximum a little short of the bar is tried too."""
    return 1 + 0.85 * (bar - 1)


def _apart(omega: Floats, height: Floats, distance: float, most: int) -> list[int]:
    """Choose the highest maxima, none within `distance` of a higher one that is chosen."""
    chosen: list[int] = []
    left = np.argsort(-height)
    while len(left) and len(chosen) < most:
        chosen.append(left[0])
        left = left[np.abs(omega[left] - omega[left[0]]) > distance]
    return chosen
