"""Other frequencies that the sampling makes look like a sinusoid."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.cycles.detection import CycleSearch
from xspectral._fit.cycles.periodogram import Periodogram
from xspectral._fit.cycles.sinusoids import Sinusoids, Solution, fit_sinusoids
from xspectral._fit.cycles.whitening import Stretch, Sums

_CHECKED, _RIVALS = (
    3,
    8,
)  # Sinusoids, the highest first, and aliases of each. Every one costs a fit.
_ALIKE = 0.4  # The share of a sinusoid's height that another frequency must have, to be tried.
_AS_LIKELY = 2 * np.log(20)  # In χ².
_RANGE_ODDS = 2 * np.log(1e4)  # For a frequency in the range that was asked for, over one outside.


def resolve_aliases(
    search: CycleSearch, solution: Solution, spectra: list[Periodogram]
) -> tuple[Solution, Floats]:
    """Move sinusoids to aliases that fit better. Also return any alias about as likely, or NaN."""
    record, aliases = search.record, np.full(len(solution.sinusoids), np.nan)
    freedom = max(record.freedom - 3 * len(solution.sinusoids), 1)
    for sinusoid in np.argsort(-solution.height)[:_CHECKED]:
        sinusoids, own = solution.sinusoids, np.arange(len(aliases)) == sinusoid
        rivals = _rivals(search, sinusoids[~own], solution[own], spectra)
        if not len(rivals):
            continue
        alone = replace(record, sums=partial(_sums_less, record.sums, sinusoids[~own]))
        none = Solution.none(len(record.spans)).sinusoids
        fits = [
            fit_sinusoids(alone, none.joined(at))
            for at in np.append(sinusoids.omega[own], rivals)[:, None]
        ]
        omega = np.array([fit.sinusoids.omega[0] for fit in fits])
        misfit = np.array([fit.misfit for fit in fits])
        # Where the background has taken up the sinusoid's variance, χ² is too small by one factor.
        cost = misfit / np.clip(misfit.min() / freedom, 1e-12, 1) + _RANGE_ODDS * ~search.holds(
            omega
        )
        cost += 0.1 * omega / search.high  # Of exact aliases, the slowest is taken.
        best = cost.argmin()
        distinct = np.abs(omega - omega[best]) > record.cycle / 2
        if distinct.any() and cost[distinct].min() < cost[best] + _AS_LIKELY:
            aliases[sinusoid] = omega[distinct][cost[distinct].argmin()]
        if distinct[0]:
            coefficients = np.where(
                own[:, None], fits[best].sinusoids.coefficients, sinusoids.coefficients
            )
            moved = Sinusoids(np.where(own, omega[best], sinusoids.omega), coefficients)
            solution = fit_sinusoids(record, moved)
    return solution, aliases


def _rivals(
    search: CycleSearch, others: Sinusoids, own: Solution, spectra: list[Periodogram]
) -> Floats:
    """Return the frequencies whose power one sinusoid explains away, the highest first."""
    found = [np.empty((2, 0))]
    for before, after in zip(search.scan(others), spectra, strict=True):
        omega, height = before.maxima(_ALIKE * before.power.max())
        left = after.power[np.rint((omega - after.grid.first) / after.grid.step).astype(int)]
        explained = height - left > _ALIKE * np.maximum(height, own.height[0] / 2)
        found.append(np.array([omega, height])[:, explained])
    omega, height = np.hstack(found)
    clear = search.clear(omega, others.joined(own.sinusoids.omega))
    return omega[clear][np.argsort(-height[clear])[:_RIVALS]]


def _sums_less(
    sums: Sums, sinusoids: Sinusoids, function: Callable[[Stretch], Sequence[Any]]
) -> Any:
    return sums(lambda stretch: function(replace(stretch, y=sinusoids.residual(stretch))))
