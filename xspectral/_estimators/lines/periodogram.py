"""The periodogram of what a fit leaves unexplained, under the record's own sampling.

With r = K⁻¹y, |Σ r_j exp(iωx_j)|² over its expectation is the score statistic for a line at ω. It
is exponential with mean 1 where the model holds, however red the spectrum or uneven the sampling.
"""

from dataclasses import dataclass

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._estimators.refinement.covariance import Covariance
from xspectral._estimators.refinement.likelihood import Likelihood, Score
from xspectral._estimators.refinement.problem import Problem

_LARGEST_FFT = 2**22
_FEWEST_CYCLES = 3
_SLICE = 2**14


@dataclass(frozen=True)
class Periodogram:
    """Power on an even grid of frequencies, in cutoffs, averaged over the series."""

    omega: Floats
    power: Floats
    expected: Floats
    """What the power was divided by. A line of variance v adds v * expected / 2 to it."""
    series: float
    """How many exponentials each ordinate averages, in effect."""
    duration: float
    """The length of an even, stationary record whose ordinates would be as independent."""
    spread: float
    """The standard deviation of the locations, which sets how fast the power can change."""


def periodogram(
    problem: Problem, likelihood: Likelihood, covariance: Covariance, score: Score, blocks: int
) -> Periodogram:
    """Return the periodogram of a score. Its expectation is taken on `blocks` of each level."""
    top = np.pi / (problem.typical_step * problem.cutoff)
    cell = np.pi / (2 * top)
    size = min(2 ** int(np.log2(6 * problem.span / cell + 64.5)), _LARGEST_FFT)
    step = 2 * np.pi / (size * cell)
    # Short of `top`, where the sine vanishes on a regular record.
    margin = int(2 * np.pi / problem.span / step) + 1
    bins = np.arange(_FEWEST_CYCLES * margin, size // 4 - margin)
    if len(bins) < 4:
        return Periodogram(np.empty(0), np.empty(0), np.empty(0), 1.0, problem.span, 0.0)

    nodes, omega = likelihood.blocks.nodes, bins * step
    counts = np.array([rows.stop - rows.start for rows in nodes.by_series()])
    power, extents = np.zeros(len(bins)), []
    for rows in nodes.by_series():
        power += _power(nodes.x[rows] / cell, score.weighted_residual[rows], size, bins)
        extents.append((_duration(nodes.x[rows], score.error[rows]), nodes.x[rows].std()))

    sampled = problem.likelihood(likelihood.blocks.sampled(blocks))
    knots = _knots(omega[0], omega[-1], problem.dips(covariance))
    expected = np.log(sampled.residual_power(covariance, knots) + 1e-300)
    expected = np.exp(np.interp(np.log(omega), np.log(knots), expected))
    power /= expected
    series = counts.sum() ** 2 / (counts @ counts)
    duration, spread = counts @ extents / counts.sum()
    if series < 2:
        _level(power, int(100 * 2 * np.pi / duration / step))
    return Periodogram(omega, power, expected / series, series, duration, spread)


def summit(power: Floats, index: Integers) -> tuple[Floats, Floats]:
    """Return the offsets and heights of the parabolas through ordinates and their neighbours."""
    left, middle, right = (power[np.clip(index + k, 0, len(power) - 1)] for k in (-1, 0, 1))
    bend = np.maximum(2 * middle - left - right, 1e-300)
    offset = np.clip((right - left) / (2 * bend), -0.5, 0.5)
    return offset, middle + offset * (right - left) / 4


def _knots(low: float, high: float, dips: list[tuple[float, float]]) -> Floats:
    """Return frequencies that resolve the expectation."""
    knots = [np.geomspace(low, high, int(2 * np.log2(high / low)) + 2)]
    for frequency, width in dips:
        offsets = np.geomspace(width, frequency / 4, 8)
        knots += [frequency + np.concatenate([-offsets, [0], offsets])]
    return np.unique(np.clip(np.concatenate(knots), low, high))


def _power(position: Floats, values: Floats, size: int, bins: Integers) -> Floats:
    """Return |Σ values exp(2πi position bin / size)|², by cubic B-splines on a periodic grid.

    A record longer than the grid wraps round it. Each ordinate is then still right, and they are
    only further apart than the record could resolve.
    """
    grid = np.zeros(size)
    for part in (slice(start, start + _SLICE) for start in range(0, len(values), _SLICE)):
        whole = np.floor(position[part])
        index, t = whole.astype(np.int64), position[part] - whole
        last, square = t * t * t / 6, t * t
        first, second = 1 / 6 + (square - t) / 2 - last, 2 / 3 - square + 3 * last
        for shift, weight in enumerate([first, second, 1 - first - second - last, last]):
            np.add.at(grid, (index + shift) & (size - 1), weight * values[part])
    blur = np.square(np.square(np.sinc(bins / size)))
    return np.square(np.abs(np.fft.rfft(grid)[bins[0] : bins[-1] + 1]) / blur)


def _duration(x: Floats, error: Floats) -> float:
    """Return (∫v)² / ∫v², where v is the squared prediction error per unit length."""
    cells = int(np.clip(len(x) // 32, 1, 256))
    width = np.ptp(x) / cells
    sums = np.bincount(np.minimum((x - x.min()) / width, cells - 1).astype(int), error**2) + 1e-30
    return float(width * sums.sum() ** 2 / (sums @ sums))


def _level(power: Floats, shortest: int) -> None:
    """Scale down each octave whose median is too high, as the model is then wrong throughout it."""
    stop = len(power)
    while stop > 2 * max(shortest, 1):
        octave = power[stop // 2 : stop]
        octave /= max(np.median(octave[:: len(octave) // 4096 + 1]) / np.log(2), 1)
        stop //= 2
