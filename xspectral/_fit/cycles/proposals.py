"""Candidate lines, from score tests against the spectrum as a stiff prior would have it.

The bands rise to meet a broad peak, and a slow sinusoid too, and so would hide both. A peak as wide
as the bands is tested on them, and a narrower one on the periodogram, in windows that double in
width.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats
from xspectral._fit.cycles.periodogram import Periodogram, log_spaced, maximum
from xspectral._fit.cycles.whitening import Whitened
from xspectral._fit.spectrum.parameters import Line
from xspectral._fit.spectrum.prior import Penalty
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import Optimum, State
from xspectral._fit.spectrum.search import credence
from xspectral._linear.quadratic import solve
from xspectral._model.bands import SPACING, band_layout

NARROWEST = 1.5
"""A half-width, in radians in the record. Anything narrower is a sinusoid or nothing."""
_STIFF_BEND = 0.15  # The tests take no larger bends for granted, since a peak is what causes them.
_SLIGHT = 0.2  # Of a line's variance. Another for less, beside it, would cost more than it shows.

_WIDTH, _CORE = 0.18, 0.3  # Of a broad peak: over its frequency, and in radians.
_SPREADS = np.array([1.5, 0.25, 0.5, 1.5])  # Of its log variance, frequency, width and core.
_FOOTPRINT = 0.8  # In bands: the standard deviation of the rise that it gives their log weights.
_FEWEST_CYCLES = 12  # In the record. Fewer leave too few ordinates under a peak to show its width.
_BELOW = 6.0  # A peak draws the knee to its flank. That starts again this many times lower.
# Standard errors of a rise, and the evidence that its line then needs. Where the rise is beyond
# chance, the line need only describe it better than bends do.
_RISES, _BARS = (2.5, 3.4), (3.5, 0.0)

_BROADEST = 0.2  # A window, over its frequency.
_MARGIN = 2.5  # Over chance, in log-likelihood: one record in a hundred then tries a false line.
_HIDDEN = 1.3  # A sinusoid needs no trial, unless the bands have risen this much to meet it.
_MOST_TOGETHER = 4
_KNOTS = 96


class Proposal(NamedTuple):
    """Where a trial of new lines starts, and the log marginal likelihood that they must add."""

    state: State
    bar: float


def with_lines(problem: Problem, state: State, lines: Floats) -> State:
    """Add narrow lines that are given in the record's units."""
    for line in lines / problem.line_units:
        state = state.with_line(line, problem.span)
    return _wandering(problem, state)


def _wandering(problem: Problem, state: State) -> State:
    """Keep the lines from shrinking to less than the record can resolve."""
    lower, widths = state.prior.lower.copy(), state.prior.slots.of_lines(Line.WIDTH)
    lower[widths] = np.minimum(np.log(NARROWEST / problem.span), state.prior.upper[widths])
    return state.at(state.parameters, replace(state.prior, lower=lower))


@dataclass(frozen=True)
class Proposer:
    """The tests of one fit, whose last step gives the likelihood as a quadratic."""

    problem: Problem
    optimum: Optimum

    def broad(self) -> Proposal | None:
        """Put a wide line where the bands most want to rise."""
        state, problem = self.optimum.scored, self.problem
        bands, free = state.prior.slots.log_weights, state.prior.free
        place = np.arange(2, free - 1.9, 0.5)
        omega = band_layout(free, 0)[0][1] * np.exp(SPACING * (place - 1))
        trial = np.column_stack([omega, omega, _WIDTH * omega, _CORE / omega])
        _, centres, widths, _ = state.covariance.lines.T
        clear = ~(np.abs(omega[:, None] - centres) < 2 * widths).any(axis=1)
        clear &= omega * problem.span > 2 * np.pi * _FEWEST_CYCLES
        if not (clear := clear & (omega * problem.sampling.scales.step < np.pi)).any():
            return None
        rises = np.zeros((len(state.parameters), len(place)))
        rises[bands] = np.exp(-(((np.arange(free)[:, None] - place) / _FOOTPRINT) ** 2) / 2)

        # The slope and curvature of the marginal likelihood in each rise's size.
        pushed = self._penalty.curvature @ rises
        slope = (self._penalty.gradient + self._penalty.curvature @ self._stiffening) @ rises
        curvature = np.maximum(np.sum(pushed * (rises - self._solved(pushed)), axis=0), 1e-9)
        score = clear * slope * np.sqrt(credence(problem, self.optimum, omega) / curvature)
        if not score[best := score.argmax()] > _RISES[0]:
            return None

        # The line takes over from the bands the variance that they had risen by.
        parameters, line = state.parameters.copy(), trial[best]
        rise = min(slope[best] / curvature[best], 3) * rises[bands, best]
        parameters[bands] -= rise * np.clip(1 - _STIFF_BEND / state.prior.roughness, 0, 1)
        line[Line.VARIANCE] = np.exp(parameters[bands]) @ np.expm1(rise)
        log_knee = min(state.prior.log_knee, np.log(omega[best] / _BELOW))
        prior = replace(state.prior, log_knee=log_knee, memory=0.0)
        prior = prior.with_line(line, problem.span, _SPREADS)
        start = _wandering(problem, state.at(np.append(parameters, np.log(line)), prior))
        return Proposal(start, float(np.interp(score[best], _RISES, _BARS)))

    def narrow(self, record: Whitened, spectra: list[Periodogram]) -> Proposal | None:
        """Put lines at the best maxima that lie apart, and are no echoes of the very best."""
        state, found = self.optimum.scored, [np.empty((6, 0))]
        parameters, bands = state.parameters.copy(), state.prior.slots.log_weights
        parameters[bands] += np.minimum(self._stiffening[bands], 0)
        lowered = state.at(parameters, state.prior)
        stiff = replace(record, model=self.problem.model_of(lowered.covariance))
        for spectrum in spectra:
            knots = log_spaced(spectrum.grid.first, spectrum.grid.last, _KNOTS)
            lines = record.lines(knots)
            lift = (record.background(knots) + lines) / (stiff.background(knots) + lines)
            lift = np.interp(spectrum.grid.omega, knots, lift)
            log_range = np.log(spectra[-1].grid.last / spectra[0].grid.first)
            found += _maxima(spectrum, lift, record.span, log_range)
        gain, bar, *columns = np.hstack(found)
        lines, known, kept = np.transpose(columns), record.model.lines, list[int]()
        slight = (_overlap(lines, known) & (lines[:, :1] < _SLIGHT * known[:, 0])).any(axis=1)
        left = np.flatnonzero(~slight & (gain >= gain[~slight].max(initial=0) / 5 - 4))
        while len(left) and len(kept) < _MOST_TOGETHER:
            kept.append(left[gain[left].argmax()])
            left = left[~_overlap(lines[left], lines[kept]).any(axis=1)]
        kept = [k for k in kept if not record.sampling.looks_slow(lines[k, 1:2])[0]]
        if not kept:
            return None
        return Proposal(
            with_lines(self.problem, lowered, lines[kept]), float(bar[kept[0]] + _MARGIN)
        )

    @cached_property
    def _penalty(self) -> Penalty:
        state = self.optimum.scored
        return replace(state.prior, roughness=min(state.prior.roughness, _STIFF_BEND)).penalty(
            state.parameters
        )

    @cached_property
    def _stiffening(self) -> Floats:
        """The step to the optimum under the stiff prior."""
        return self._solved(self.optimum.score.gradient - self._penalty.gradient)

    def _solved(self, gradients: Floats) -> Floats:
        state, steps = self.optimum.scored, np.zeros(gradients.shape)
        varying = (state.prior.lower < state.parameters) & (state.parameters < state.prior.upper)
        curvature = (self.optimum.information + self._penalty.curvature)[np.ix_(varying, varying)]
        steps[varying] = solve(curvature, gradients[varying])
        return steps


def _maxima(spectrum: Periodogram, lift: Floats, span: float, log_range: float) -> Iterator[Floats]:
    """Yield, for ever wider windows, the lines that promise more than chance would.

    Each column holds the log-likelihood by which a line clears its bar, the bar, and the line.
    """
    omega, power, width = spectrum.grid.omega, spectrum.power * lift, 0.0
    resolution = max(2 * np.pi / spectrum.duration, spectrum.grid.step)
    while len(power) > 2:
        # Each window holds this many independent ordinates.
        ordinates, step = np.hypot(1, width / resolution), omega[1] - omega[0]
        wanted = (power > 2) & (omega > width / _BROADEST)
        index = np.flatnonzero(wanted if width > resolution / 2 else wanted & (lift > _HIDDEN))
        # The bar is the log of the number of places tried. Each octave has an equal share of the
        # false alarms, so that a slow cycle is not held to the count of all the fast ones.
        places = np.minimum(omega[index] * log_range, omega[-1]) * span / (2 * np.pi)
        height, bar = power[index], np.log(np.maximum(places / ordinates, np.exp(3)))
        gain = ordinates * spectrum.degrees * (height - 1 - np.log(height)) - bar - _MARGIN
        if (chosen := gain > 0).any():
            at = index[chosen]
            centre = omega[at] + step * maximum(power, at)[0]
            variance = (
                2 * (power[at] - 1) * ordinates / (lift[at] * spectrum.information_at(centre))
            )
            half_width = np.full(len(centre), width / 3 + 1 / span)
            yield np.array([gain[chosen], bar[chosen], variance, centre, half_width, 1 / centre])
        power = (power[:-2:2] + 2 * power[1:-1:2] + power[2::2]) / 4
        omega, lift, width = omega[1:-1:2], lift[1:-1:2], 3 * step


def _overlap(lines: Floats, others: Floats) -> np.ndarray:
    return np.abs(lines[:, 1:2] - others[:, 1]) < 4 * (lines[:, 2:3] + others[:, 2])
