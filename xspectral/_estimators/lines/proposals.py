"""Candidate lines, of any width, from the periodogram of what a fit leaves unexplained."""

from collections.abc import Iterator

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.periodogram import Periodogram, periodogram, summit
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum, State

_BROADEST = 0.2  # Of a line's frequency. The bands can follow anything broader.
_MARGIN = 2.5  # Over chance, in log-likelihood: one record in a hundred then gains a false line.
_ABSORBED = 1 / 8  # Among few cycles, the bands take up most of a peak, real or not.
_RAGGED = 0.6  # Bends this large may be the bands' attempt at a line.


def propose(problem: Problem, fitted: Optimum, most: int) -> Floats:
    """Return at most `most` lines, the best first."""
    state, score = fitted.scored, fitted.score
    likelihood = problem.likelihood(problem.blocks)
    if fitted.blocks is not problem.blocks:
        score = likelihood.score(state.covariance)
    spectrum = periodogram(problem, likelihood, state.covariance, score, blocks=6)
    if not len(spectrum.omega):
        return np.empty((0, 4))
    # Bands that have risen to meet a line hide it, so their rise counts in its favour.
    ragged = state.prior.bend > _RAGGED
    favour = 3 * _prominence(state, spectrum.omega) if ragged else np.zeros(len(spectrum.omega))
    found = np.hstack([np.empty((5, 0)), *_candidates(spectrum, favour, problem.span)])
    return _separated(found[0], found[1:].T, most)


def _candidates(spectrum: Periodogram, favour: Floats, span: float) -> Iterator[Floats]:
    """Yield, for ever wider windows, the lines that promise more than chance would.

    Each column holds the log-likelihood by which a line clears that bar, and then the line.
    """
    omega, power, width = spectrum.omega, spectrum.power, 0.0
    log_range = np.log(omega[-1] / omega[0])
    while len(power) > 2:
        # Each window holds this many independent ordinates.
        ordinates = np.hypot(1, width * spectrum.duration / (2 * np.pi))
        index = np.flatnonzero((power > 2) & (omega > width / _BROADEST))
        height, step = power[index], omega[1] - omega[0]
        gain = ordinates * spectrum.series * (height - 1 - np.log(height)) + favour[index]
        # The bar rises with the number of places tried. Each octave has an equal share of the
        # false alarms, so a slow cycle is not held to the count of all the fast ones.
        places = np.minimum(omega[index] * log_range * _ABSORBED, omega[-1]) * span / (2 * np.pi)
        gain -= np.maximum(np.log(places / ordinates), 3) + _MARGIN
        if (chosen := gain > 0).any():
            centre = omega[index[chosen]] + step * summit(power, index[chosen])[0]
            expected = np.interp(centre, spectrum.omega, spectrum.expected)
            variance = 2 * (height[chosen] - 1) * ordinates / expected
            half_width = np.full(len(centre), width / 3 + 1 / span)
            yield np.array([gain[chosen], variance, centre, half_width, 1 / centre])
        power = (power[:-2:2] + 2 * power[1:-1:2] + power[2::2]) / 4
        omega, favour, width = omega[1:-1:2], favour[1:-1:2], 3 * step


def _prominence(state: State, omega: Floats) -> Floats:
    """Return how far the log weights at these frequencies stand above those an octave away."""
    weights = state.parameters[1 : state.prior.free]
    octaves = np.arange(1 - len(weights), 1) / 2
    here, above, below = (np.interp(np.log2(omega) + k, octaves, weights) for k in (0, 1, -1))
    return np.maximum(here - np.maximum(above, below), 0)


def _separated(gain: Floats, lines: Floats, most: int) -> Floats:
    """Keep the best lines that do not overlap, and are too strong to be echoes of the first."""
    kept: list[Floats] = []
    left = np.flatnonzero(gain >= gain.max(initial=0) / 5 - 4)
    while len(left) and len(kept) < most:
        kept.append(best := lines[left[gain[left].argmax()]])
        left = left[np.abs(lines[left, 1] - best[1]) > 5 * (lines[left, 2] + best[2])]
    return np.reshape(kept, (-1, 4))
