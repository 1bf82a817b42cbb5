"""Other frequencies that the sampling makes look like a tone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.detection import Search
from xspectral._estimators.lines.periodogram import Periodogram
from xspectral._estimators.lines.tones import Solution, Tones, fit_tones
from xspectral._estimators.lines.whitening import Stretch, Sums

_CHECKED, _RIVALS = 3, 8  # Tones, the highest first, and aliases of each. Every one costs a fit.
_ALIKE = 0.4  # The share of a tone's height that another frequency must have, to be tried.
_AS_LIKELY = 2 * np.log(20)  # In χ².
_RANGE_ODDS = 2 * np.log(1e4)  # For a frequency in the range that was asked for, over one outside.


def resolve_aliases(
    search: Search, solution: Solution, spectra: list[Periodogram]
) -> tuple[Solution, Floats]:
    """Move tones to aliases that fit better. Also return any alias about as likely, or NaN."""
    record, aliases = search.record, np.full(len(solution.tones), np.nan)
    freedom = max(record.freedom - 3 * len(solution.tones), 1)
    for tone in np.argsort(-solution.height)[:_CHECKED]:
        tones, own = solution.tones, np.arange(len(aliases)) == tone
        rivals = _rivals(search, tones[~own], solution[own], spectra)
        if not len(rivals):
            continue
        alone = replace(record, sums=partial(_sums_less, record.sums, tones[~own]))
        none = Solution.none(len(record.spans)).tones
        fits = [
            fit_tones(alone, none.joined(at)) for at in np.append(tones.omega[own], rivals)[:, None]
        ]
        omega = np.array([fit.tones.omega[0] for fit in fits])
        misfit = np.array([fit.misfit for fit in fits])
        # Where the background has taken up the tone's variance, χ² is too small by one factor.
        cost = misfit / np.clip(misfit.min() / freedom, 1e-12, 1) + _RANGE_ODDS * ~search.holds(
            omega
        )
        cost += 0.1 * omega / search.high  # Of exact aliases, the slowest is taken.
        best = cost.argmin()
        distinct = np.abs(omega - omega[best]) > record.cycle / 2
        if distinct.any() and cost[distinct].min() < cost[best] + _AS_LIKELY:
            aliases[tone] = omega[distinct][cost[distinct].argmin()]
        if distinct[0]:
            coefficients = np.where(own[:, None], fits[best].tones.coefficients, tones.coefficients)
            moved = Tones(np.where(own, omega[best], tones.omega), coefficients)
            solution = fit_tones(record, moved)
    return solution, aliases


def _rivals(search: Search, others: Tones, own: Solution, spectra: list[Periodogram]) -> Floats:
    """Return the frequencies in the range whose power one tone explains away, the highest first."""
    found = [np.empty((2, 0))]
    for before, after in zip(search.scan(others), spectra, strict=True):
        omega, height = before.summits(_ALIKE * before.power.max())
        left = after.power[np.rint((omega - after.grid.first) / after.grid.step).astype(int)]
        explained = height - left > _ALIKE * np.maximum(height, own.height[0] / 2)
        found.append(np.array([omega, height])[:, explained])
    omega, height = np.hstack(found)
    clear = search.clear(omega, others.joined(own.tones.omega))
    return omega[clear][np.argsort(-height[clear])[:_RIVALS]]


def _sums_less(sums: Sums, tones: Tones, function: Callable[[Stretch], Sequence[Any]]) -> Any:
    return sums(lambda stretch: function(replace(stretch, y=tones.residual(stretch))))
