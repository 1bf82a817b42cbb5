"""Candidate lines, of any width, from the periodogram of what a fit leaves unexplained."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.detection import Search
from xspectral._estimators.lines.periodogram import Periodogram, default_range, summit
from xspectral._estimators.lines.significance import Trials
from xspectral._estimators.lines.whitening import Whitened, whitened
from xspectral._estimators.refinement.problem import Problem
from xspectral._model.refined import RefinedModel

_MOST_TONES = 32  # More would sharpen a tide's spectrum, but each adds two terms to kriging.
_FALSE_TONES = 0.002  # The share of records that gain a tone by chance.
_BLOCKS = 6  # Of each level. More would make the expectation smoother, and every fit slower.
_ORDINATES = 4  # For each point. More would resolve fast tones in a record that is mostly gaps.
_ROUNDS = 3
_MOST_PROPOSALS = 4
_BROADEST = 0.2  # Of a line's frequency. The bands can follow anything broader.
_MARGIN = 2.5  # Over chance, in log-likelihood: one record in a hundred then gains a false line.
_SLOW = 128  # Cycles in the record. Among more, the bands cannot hide a tone.
_KNEE = 0.7  # The log of the rise that is granted to a band no higher than those below it.
_FALSE_TRIALS = 0.01  # The share of records that pay for a second fit, to try one in vain.


def search_of(problem: Problem, model: RefinedModel) -> Search:
    """Return the search for tones that a fit makes."""
    record = whitened(problem, model)
    return Search(
        record, *default_range(record), _FALSE_TONES, _MOST_TONES, _BLOCKS, _ORDINATES, _ROUNDS
    )


def propose(record: Whitened, spectra: list[Periodogram]) -> Floats:
    """Return a few lines, the best first."""
    found = [np.empty((5, 0))]
    for spectrum in spectra:
        log_range = np.log(spectra[-1].grid.last / spectra[0].grid.first)
        found += _candidates(spectrum, record.span, log_range)
    gain, *lines = np.hstack(found)
    return _separated(gain, np.transpose(lines))


def absorbed(record: Whitened, spectra: list[Periodogram]) -> Floats:
    """Return the frequency of a slow tone that would stand out if no band had risen to meet it."""
    if not spectra:
        return np.empty(0)
    spectrum, grid = spectra[0], spectra[0].grid
    omega = grid._replace(size=min(grid.size, int(_SLOW * record.cycle / grid.step))).omega
    knots = np.geomspace(omega[0], omega[-1], 24)
    here, below, above = np.log(record.background(np.outer([1, 0.5, 2], knots).ravel())).reshape(
        3, -1
    )
    # Against the power law through its neighbours, but no lower than both: a knee is no peak.
    rise = np.minimum(here - (below + above) / 2, np.maximum(here - below, 0) + _KNEE)
    lifted = spectrum.power[: len(omega)] * np.exp(np.interp(omega, knots, np.maximum(rise, 0)))
    trials = Trials.at(omega, omega[0], omega[-1], spectrum.degrees, record.spread)
    counts = trials.log_count(lifted)
    return omega[[counts.argmin()] if counts.min() < np.log(_FALSE_TRIALS) else []]


def without_humps(model: RefinedModel) -> RefinedModel:
    """Lower each band to the median of those within two octaves."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(model.weights, 4, "edge"), 9)
    return replace(model, weights=np.minimum(model.weights, np.median(around, axis=1)))


def _candidates(spectrum: Periodogram, span: float, log_range: float) -> Iterator[Floats]:
    """Yield, for ever wider windows, the lines that promise more than chance would.

    Each column holds the log-likelihood by which a line clears that bar, and then the line.
    """
    omega, power, width = spectrum.grid.omega, _levelled(spectrum), 0.0
    while len(power) > 2:
        # Each window holds this many independent ordinates.
        ordinates = np.hypot(1, width / max(2 * np.pi / spectrum.duration, spectrum.grid.step))
        index = np.flatnonzero(power > 2)
        index = index[omega[index] > width / _BROADEST]
        height, step = power[index], omega[1] - omega[0]
        gain = ordinates * spectrum.degrees * (height - 1 - np.log(height))
        # The bar rises with the number of places tried. Each octave has an equal share of the
        # false alarms, so a slow cycle is not held to the count of all the fast ones.
        places = np.minimum(omega[index] * log_range, omega[-1]) * span / (2 * np.pi)
        gain -= np.log(np.maximum(places / ordinates, np.exp(3))) + _MARGIN
        if (chosen := gain > 0).any():
            centre = omega[index[chosen]] + step * summit(power, index[chosen])[0]
            variance = 2 * (height[chosen] - 1) * ordinates / spectrum.information_at(centre)
            half_width = np.full(len(centre), width / 3 + 1 / span)
            yield np.array([gain[chosen], variance, centre, half_width, 1 / centre])
        power = (power[:-2:2] + 2 * power[1:-1:2] + power[2::2]) / 4
        omega, width = omega[1:-1:2], 3 * step


def _levelled(spectrum: Periodogram) -> Floats:
    """Scale down each octave whose median is too high, as the model is then wrong throughout it."""
    power, stop = spectrum.power.copy(), spectrum.grid.size
    shortest = max(int(100 * 2 * np.pi / spectrum.duration / spectrum.grid.step), 1)
    while spectrum.degrees == 1 and stop > 2 * shortest:
        octave = power[stop // 2 : stop]
        octave /= max(np.median(octave[:: len(octave) // 4096 + 1]) / np.log(2), 1)
        stop //= 2
    return power


def _separated(gain: Floats, lines: Floats) -> Floats:
    """Keep the best lines that do not overlap, and are too strong to be echoes of the first."""
    kept: list[Floats] = []
    left = np.flatnonzero(gain >= gain.max(initial=0) / 5 - 4)
    while len(left) and len(kept) < _MOST_PROPOSALS:
        kept.append(best := lines[left[gain[left].argmax()]])
        left = left[np.abs(lines[left, 1] - best[1]) > 5 * (lines[left, 2] + best[2])]
    return np.reshape(kept, (-1, 4))
