"""Peaks of the spectrum, with p-values against its smooth background."""

from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.periodogram import Periodogram, periodogram, summit
from xspectral._estimators.refinement.covariance import Covariance
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.statistics.sample import RUN
from xspectral._model.refined import RefinedModel

_MOST = 24
_LISTED = 0.05  # Beyond the best, candidates are listed only if their p-value is below this.
_BLOCKS = 64


class Peaks(NamedTuple):
    """Most significant first."""

    omega: Floats
    variance: Floats
    p_value: Floats
    """The chance that the background alone gives so high a peak, at any frequency searched."""


def find_peaks(problem: Problem, model: RefinedModel) -> Peaks:
    """Test the model's lines against its background, and search what they leave for more.

    A line's echoes in the sampling window vanish once it is in the model, so they are not listed.
    """
    covariance = problem.covariance_of(model)
    remaining = _periodogram(problem, covariance)
    if not len(remaining.omega):
        return Peaks(*np.empty((3, 0)))
    lines = covariance.lines
    whole = _periodogram(problem, covariance.background) if len(lines) else remaining
    # A record that is sampled in runs resolves no more than one run does without echoes.
    in_runs = any(len(sample.points) < sample.count for sample in problem.samples)
    duration = RUN * problem.typical_step * problem.cutoff if in_runs else whole.duration
    resolution = 2 * np.pi / duration
    rows = []
    for variance, omega, width, _ in lines:
        near = np.abs(whole.omega - omega) <= width + max(resolution / 2, np.ptp(whole.omega[:2]))
        rows.append((omega, variance, whole.power[near].max(initial=0)))

    power, omega = remaining.power, remaining.omega
    index = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
    index = index[np.argsort(-power[index])[: 64 * _MOST]]
    taken = [(frequency, 3 * width + resolution) for frequency, width in problem.dips(covariance)]
    for i, offset, height in zip(index, *summit(power, index), strict=True):
        if rows and (len(rows) == _MOST or _log_chance(whole, height) > np.log(_LISTED)):
            break
        if all(abs(omega[i] - frequency) > reach for frequency, reach in taken):
            variance = 2 * (height - 1) / remaining.expected[i]
            rows.append((omega[i] + offset * (omega[1] - omega[0]), variance, height))
            taken.append((omega[i], 2 * resolution))

    frequency, variance, height = np.reshape(sorted(rows, key=lambda row: -row[2]), (-1, 3)).T
    chance = -np.expm1(-np.exp(_log_chance(whole, height)))
    return Peaks(frequency * problem.cutoff, variance * problem.scale**2, chance)


def _periodogram(problem: Problem, covariance: Covariance) -> Periodogram:
    likelihood = problem.likelihood(problem.blocks)
    return periodogram(problem, likelihood, covariance, likelihood.score(covariance), _BLOCKS)


def _log_chance(spectrum: Periodogram, height: Floats) -> Floats:
    """Return the log of the number of peaks above `height` that chance would give.

    This is Rice's count of upcrossings for a χ² process, as Baluev (2008) uses it. It cannot exceed
    the number of ordinates that were looked at times the chance of each.
    """
    from scipy.special import gammaln

    degrees, total = spectrum.series, spectrum.series * np.maximum(height, 1)
    crossings = np.ptp(spectrum.omega) * spectrum.spread / np.sqrt(np.pi)
    trials = np.minimum(crossings * np.sqrt(total), len(spectrum.omega))
    return np.log(trials) + (degrees - 1) * np.log(total) - total - gammaln(degrees)
