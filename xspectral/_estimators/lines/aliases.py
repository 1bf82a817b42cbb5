"""Other frequencies that the sampling makes look like a tone."""

from dataclasses import replace
from functools import partial

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.detection import Search
from xspectral._estimators.lines.periodogram import summit
from xspectral._estimators.lines.tones import Solution, fit_tones
from xspectral._estimators.lines.transform import Grid, on_grid
from xspectral._estimators.lines.whitening import Stretch

_CHECKED, _RIVALS = 4, 4  # Tones, the highest first, and aliases of each. Every one costs a fit.
_ALIKE = 0.3  # The share of a tone's power that another frequency must explain, to be tried.
_AS_LIKELY = 2 * np.log(20)  # In χ².
_RANGE_ODDS = 2 * np.log(1e4)  # For a frequency in the range that was asked for, over one outside.


def resolve_aliases(search: Search, solution: Solution) -> tuple[Solution, Floats]:
    """Move tones to aliases that fit better. Also return any alias about as likely, or NaN."""
    record, aliases = search.record, np.full(len(solution.tones), np.nan)
    freedom = max(record.freedom - 3 * len(solution.tones), 1)

    def cost(tone: int, fitted: Solution) -> float:
        # Where the background has taken up the tone's variance, χ² is too small by one factor.
        misfit = fitted.misfit / min(solution.misfit / freedom, 1)
        return misfit + _RANGE_ODDS * (not search.holds(fitted.tones.omega[tone]))

    for tone in np.argsort(-solution.height)[:_CHECKED]:
        fits = [solution]
        for rival in _rivals(search, solution, tone):
            moved = np.arange(len(solution.tones)) == tone
            coefficients = solution.tones.coefficients * ~moved[:, None]
            omega = np.where(moved, rival, solution.tones.omega)
            fitted = fit_tones(
                record, replace(solution.tones, omega=omega, coefficients=coefficients)
            )
            if all(
                abs(fitted.tones.omega[tone] - f.tones.omega[tone]) > record.cycle / 2 for f in fits
            ):
                fits.append(fitted)
        # Of exact aliases, the slowest is taken.
        costs = np.array([cost(tone, f) + 0.1 * f.tones.omega[tone] / search.high for f in fits])
        best, *others = np.argsort(costs)
        solution = fits[best]
        if others and costs[others[0]] < costs[best] + _AS_LIKELY:
            aliases[tone] = fits[others[0]].tones.omega[tone]
    return solution, aliases


def _rivals(search: Search, solution: Solution, tone: int) -> Floats:
    """Return the frequencies in the range whose waves are most like one tone at the locations."""
    found = [np.empty((2, 0))]
    for grid in search.grids:
        shares = search.record.sums(partial(_likeness, solution, tone, grid))
        share = sum((part for (part,) in shares), np.zeros(grid.size)) / len(search.record.spans)
        index = np.flatnonzero(share[1:-1] > np.maximum(share[2:], _ALIKE)) + 1
        index = index[share[index] > share[index - 1]]
        offset, height = summit(share, index)
        found.append(np.array([grid.first + grid.step * (index + offset), height]))
    omega, share = np.hstack(found)
    clear = search.clear(omega, solution.tones)
    return omega[clear][np.argsort(-share[clear])[:_RIVALS]]


def _likeness(solution: Solution, tone: int, grid: Grid, stretch: Stretch) -> tuple[Floats]:
    wave = solution.tones[[tone]].at(stretch.series, stretch.x)
    power = np.abs(on_grid(stretch.x, wave, grid)) ** 2
    return (2 * power / (len(wave) * (wave @ wave) + 1e-300),)
