"""Where the next quasi-periodic peak may lie. A sinusoid is one that has no width.

A peak can hide as high ordinates, as a crowd of sinusoids, or as a rise of the bands to meet it.
So candidates are scored against the spectrum as a stiff prior would have it: on the bands if they
are as wide as those, and else on the periodogram, in windows that double in width.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Flags, Floats, Integers
from xspectral._fit.cycles.periodogram import Periodogram
from xspectral._fit.cycles.sinusoids import Solution, fit_sinusoids
from xspectral._fit.cycles.whitening import Whitened
from xspectral._fit.spectrum.parameters import Line
from xspectral._fit.spectrum.prior import Penalty, Prior
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import Optimum, State
from xspectral._fit.spectrum.search import credence
from xspectral._linear.quadratic import solve
from xspectral._model.bands import SPACING, band_layout

_STIFF = 0.15  # A roughness. No larger bends are taken for granted, since a peak causes them.
_NARROWEST = 1.5  # A half-width, in radians in the record. Anything narrower is a sinusoid.
_SLOWEST = 12  # Cycles in the record. Fewer leave too few ordinates to show a peak's width.
_BROAD = 0.18  # The half-width of a peak that the bands can show, over its frequency.
_SPREADS = np.array([1.5, 0.25, 0.5, 1.5])  # Of its log variance, frequency, width and core.
_FOOTPRINT = 0.8  # In bands: the standard deviation of the rise that it gives their log weights.
_BELOW = 6.0  # It draws the knee to its flank. That starts again this many times lower.
# Standard errors of a rise, and the evidence that its peak then needs. Where the rise is beyond
# chance, the peak need only describe it better than bends do.
_RISES, _BARS = (2.5, 3.4), (3.5, 0.0)
_HIDDEN = 1.3  # The least rise that is a peak, or that hides a sinusoid from its own search.
_MARGIN = 2.5  # Over chance, in log-likelihood: one record in a hundred then tries a false peak.
_MOST_PEAKS = 8
_CROWDED = 8  # Sinusoids. Among so many, a hump of the bands is made of weak ones.


class Proposal(NamedTuple):
    """Where a trial starts, and the log marginal likelihood that it must add."""

    state: State
    solution: Solution
    bar: float


@dataclass(frozen=True)
class Proposer:
    """The tests of one fit, whose last step gives the likelihood as a quadratic."""

    problem: Problem
    optimum: Optimum
    record: Whitened
    solution: Solution
    spectra: list[Periodogram]
    """Of what the sinusoids leave."""

    def proposals(self) -> Iterator[Proposal]:
        """Yield those to try in turn."""
        if len(self.record.model.lines) >= _MOST_PEAKS:
            return
        if len(self.solution.sinusoids) < _CROWDED and (broad := self._on_bands()):
            yield broad
        if narrow := self._on_periodogram():
            yield narrow

    def _on_bands(self) -> Proposal | None:
        """Put a peak where the bands most want to rise."""
        state, problem, penalty = self.optimum.scored, self.problem, self._penalty
        bands, free = state.prior.slots.log_weights, state.prior.free
        place = np.arange(2, free - 1.9, 0.5)
        omega = band_layout(free, 0)[0][1] * np.exp(SPACING * (place - 1))
        _, centres, widths, _ = state.covariance.lines.T
        clear = ~(np.abs(omega[:, None] - centres) < 2 * widths).any(axis=1)
        clear &= omega * problem.span > 2 * np.pi * _SLOWEST
        if not (clear := clear & (omega * problem.sampling.scales.step < np.pi)).any():
            return None
        rises = np.zeros((len(state.parameters), len(place)))
        rises[bands] = np.exp(-(((np.arange(free)[:, None] - place) / _FOOTPRINT) ** 2) / 2)
        # The slope and curvature of the marginal likelihood in each rise's size.
        pushed = penalty.curvature @ rises
        steps = self._solved(np.column_stack([self._slope, pushed]))
        slope = penalty.gradient @ rises + steps[:, 0] @ pushed
        curvature = np.maximum(np.sum(pushed * (rises - steps[:, 1:]), axis=0), 1e-9)
        if not ((score := clear * slope / np.sqrt(curvature)) > _RISES[0]).any():
            return None
        score *= np.sqrt(worth := credence(problem, self.optimum, omega))
        if not score[best := score.argmax()] > _RISES[0]:
            return None
        # The peak takes over from the bands the variance that they had risen by.
        parameters, centre = state.parameters.copy(), omega[best]
        rise = min(slope[best] / curvature[best], 3) * rises[bands, best]
        parameters[bands] -= rise * max(1 - _STIFF / state.prior.roughness, 0)
        variance = np.exp(parameters[bands]) @ np.expm1(rise)
        log_knee = min(state.prior.log_knee, np.log(centre / _BELOW))
        state = state.at(parameters, replace(self._stiff, log_knee=log_knee, memory=0.0))
        peak = np.array([[variance, centre, _BROAD * centre, 0.3 / centre]])
        bar = np.interp(score[best], _RISES, _BARS) / worth[best]
        return Proposal(self._with_peaks(state, peak, _SPREADS), self.solution, bar)

    def _on_periodogram(self) -> Proposal | None:
        """Put peaks in the best windows that lie apart."""
        state, problem = self.optimum.scored, self.problem
        record, solution = self.record, self.solution
        parameters, bands = state.parameters.copy(), state.prior.slots.log_weights
        # The noise is held. Else the bands would give way to a nugget that they are not given.
        curvature = (self.optimum.information + self._penalty.curvature)[bands, bands]
        parameters[bands] += np.minimum(solve(curvature, self._slope[bands]), 0)
        state, known = state.at(parameters, self._stiff), record.model.lines
        stiff = replace(record, model=problem.model_of(state.covariance))
        found = [
            _windows(own, record, stiff, solution) for own in self.spectra if own.grid.size > 4
        ]
        if not any(own.size for own in found):
            return None
        gain, bar, reach, *columns = np.hstack(found)
        lines, chosen = np.transpose(columns), list[int]()
        # Beside a peak, another for a small part of its variance would cost more than it shows.
        slight = _overlap(lines, known) & (lines[:, :1] < known[:, 0] / 5)
        left = np.flatnonzero(~slight.any(axis=1))
        pure = lines[:, Line.WIDTH] == 0
        while len(left) and len(chosen) < _MOST_PEAKS - len(known):
            chosen.append(best := left[gain[left].argmax()])
            # A sinusoid is tried alone.
            left = left[~(_overlap(lines[left], lines[[best]])[:, 0] | pure[left] | pure[best])]
        replaced = {k: np.abs(solution.sinusoids.omega - lines[k, 1]) < reach[k] for k in chosen}
        chosen = [k for k in chosen if self._plausible(lines[k], solution[replaced[k]])]
        if not chosen:
            return None
        lines, gone = lines[chosen], np.any([replaced[k] for k in chosen], axis=0)
        saved, solution = _cost(solution.height[gone], record.degrees).sum(), solution[~gone]
        if lines[0, Line.WIDTH]:
            state = self._with_peaks(state, lines / problem.line_units)
        else:
            solution = fit_sinusoids(stiff, solution.sinusoids.joined(lines[:, Line.FREQUENCY]))
            saved = -_cost(solution.height[-1:], record.degrees).sum()
        worth = credence(problem, self.optimum, lines[0, Line.FREQUENCY] / problem.cutoff)
        return Proposal(state, solution, float(bar[chosen[0]] / worth - record.degrees * saved))

    def _plausible(self, peak: Floats, replaced: Solution) -> bool:
        """Refuse a peak that holds a slow signal's alias, or whose wings the sinusoids lack."""
        variance, centre, width, _ = peak
        if self.record.sampling.looks_slow(centre + width * np.linspace(-1, 1, 5)).any():
            return False
        if not replaced.sinusoids:
            return True
        spectrum = next(own for own in self.spectra if centre <= own.grid.last)
        widths, omega = width * np.array([[0.25], [0.5], [1]]), spectrum.grid.omega
        top = variance * spectrum.information_at(centre) / (spectrum.duration * widths)
        power = spectrum.power[near := np.abs(omega - centre) < 8 * width]
        around, own = (
            1 + top / (1 + ((at - centre) / widths) ** 2)
            for at in (omega[near], replaced.sinusoids.omega)
        )
        gain = spectrum.share * (power - power / around - np.log(around)).sum(axis=1)
        saved = _cost(replaced.height, spectrum.degrees) - replaced.height / own
        return bool(np.max(gain + saved.sum(axis=1)) > 0)

    def _with_peaks(self, state: State, peaks: Floats, spreads: Floats | None = None) -> State:
        prior, span = state.prior, self.problem.span
        for peak in peaks:
            prior = prior.with_line(peak, span, spreads)
        lower, widths = prior.lower.copy(), prior.slots.of_lines(Line.WIDTH)
        lower[widths] = np.minimum(np.log(_NARROWEST / span), prior.upper[widths])
        return state.at(np.append(state.parameters, np.log(peaks)), replace(prior, lower=lower))

    @cached_property
    def _stiff(self) -> Prior:
        prior = self.optimum.scored.prior
        return replace(prior, roughness=min(prior.roughness, _STIFF))

    @cached_property
    def _penalty(self) -> Penalty:
        return self._stiff.penalty(self.optimum.scored.parameters)

    @property
    def _slope(self) -> Floats:
        """The gradient under the stiff prior."""
        return self.optimum.score.gradient - self._penalty.gradient

    def _solved(self, gradients: Floats) -> Floats:
        state, steps = self.optimum.scored, np.zeros(gradients.shape)
        varying = (state.prior.lower < state.parameters) & (state.parameters < state.prior.upper)
        curvature = (self.optimum.information + self._penalty.curvature)[varying][:, varying]
        steps[varying] = solve(curvature, gradients[varying])
        return steps


def _windows(
    spectrum: Periodogram, record: Whitened, stiff: Whitened, solution: Solution
) -> Floats:
    """Return a column for each window in which Whittle's likelihood gains more than by chance.

    It holds the gain by which its peak clears the bar, the bar, how far from its centre it replaces
    the sinusoids, and the peak. Each is tried both beside the sinusoids and in their place.
    """
    grid, sinusoids, omega = spectrum.grid, solution.sinusoids.omega, spectrum.grid.omega
    lines = record.lines(omega)
    lift = (record.background(omega) + lines) / (stiff.background(omega) + lines)
    inside = (sinusoids >= grid.first) & (sinusoids <= grid.last)
    cells = np.rint((sinusoids[inside] - grid.first) / grid.step).astype(int)
    # Close sinusoids hide each other's heights, but not their variances.
    heights = np.maximum(
        solution.height, solution.variance * spectrum.information_at(sinusoids) / 2
    )
    of_sinusoids = heights[inside] * lift[cells], _cost(heights[inside], record.degrees)
    parts = [
        spectrum.share * spectrum.power * lift,
        *(np.bincount(cells, w, grid.size) for w in of_sinusoids),
    ]
    sums = np.hstack([np.zeros((3, 1)), np.cumsum(parts, axis=1)])

    start, stop = _spans(grid.size)
    centre, width = grid.first + grid.step * (start + stop - 1) / 2, grid.step * (stop - start)
    power, height, cost = sums.take(stop, axis=1) - sums.take(start, axis=1)
    ordinates, pure = spectrum.share * (stop - start), stop - start == stop[0]
    # A sinusoid shows in the top of its window alone.
    power[pure] = (ordinates * (spectrum.power * lift)[(start + stop) // 2])[pure]
    levels = np.maximum(np.array([power, power + height]) / ordinates, 1)
    beside, instead = power - ordinates * (1 + np.log(levels))
    # The bar is the log of the number of places tried. Each octave has an equal share of the
    # false alarms, so that a slow cycle is not held to the count of all the fast ones.
    places = np.minimum(centre * np.log(grid.last / record.cycle), grid.last) / width
    bar, replacing = np.log(2 * places) + _MARGIN, instead + cost > beside
    gain = spectrum.degrees * np.maximum(beside, instead + cost) - bar
    if not (gain > 0).any():
        return np.empty((3 + len(Line), 0))
    lift = lift[(start + stop) // 2]
    wide = (width < 2 * _BROAD * centre) & (centre > _SLOWEST * record.cycle) & (ordinates > 1.5)
    # Among clusters, a wider window would hold the same few ordinates again and again.
    wide &= width * record.sampling.scales.step < np.pi * record.sampling.cutoff
    # A peak stands above the windows beside it too. A rise that goes on is left to the bands.
    flanks = [start, stop] + (stop - start) * np.array([[[-2], [1]], [[-1], [2]]])
    around = np.diff(sums[0].take(flanks, mode="clip"), axis=0)[0].max(axis=0) / ordinates
    wide &= np.where(replacing, levels[1], levels[0]) > _HIDDEN * np.maximum(around, 1)
    own = np.flatnonzero((gain > 0) & np.where(pure, (lift > _HIDDEN) & (height == 0), wide))
    centre, width, replacing = centre[own], width[own], replacing[own]
    excess = (levels[1 * replacing, own] - 1) * ordinates[own]
    variance = 2 * excess / (lift[own] * spectrum.information_at(centre))
    peaks = variance, centre, ~pure[own] * width / 3, 1 / centre
    return np.array([gain[own], bar[own], replacing * width / 2, *peaks])[:, variance > 0]


@lru_cache(maxsize=2)
def _spans(size: int) -> tuple[Integers, Integers]:
    """Return the starts and stops of windows of 4, 8, 16, ... cells, each a quarter further on."""
    widths = 2 ** np.arange(2, size.bit_length())
    starts = [np.arange(0, size - width + 1, width // 4) for width in widths]
    return np.concatenate(starts), np.concatenate(list(map(np.add, starts, widths)))


def _cost(height: Floats, degrees: int) -> Floats:
    """Return what each sinusoid's coefficients and frequency cost a series in log evidence."""
    height = np.maximum(height, 1)
    return np.log(height) + 1 + np.log(2 * np.pi * np.sqrt(degrees * height)) / degrees


def _overlap(lines: Floats, others: Floats) -> Flags:
    return np.abs(lines[:, 1:2] - others[:, 1]) < 4 * (lines[:, 2:3] + others[:, 2])
