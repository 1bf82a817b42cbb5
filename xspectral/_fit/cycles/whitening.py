"""Records under a model, as the search for cycles takes them.

Everything here is in the record's own units, and locations count from the centre of their series.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.sampling import Sampling
from xspectral._linear.regression import Regression, regression_under
from xspectral._model.lines import line_spectra
from xspectral._model.refined import RefinedModel

_KEPT_POINTS = 2**19  # Up to this many are whitened once and not at every pass: memory for time.
_LEAST_PASSED = 0.01  # Nearer a period that a mean removes, a sinusoid is more likely an alias.


@dataclass(frozen=True, eq=False)
class Stretch:
    """One series, or a part of a long one."""

    series: int
    x: Floats
    y: Floats
    regression: Regression
    """What it explains of `y` is of no interest."""


Sums = Callable[[Callable[[Stretch], Sequence[Any]]], Iterable[Sequence[Any]]]
"""Applies a function to every stretch, and gives the sums of its results for each series."""


@dataclass(frozen=True, eq=False)
class Whitened:
    """The series of a problem, under a model without sinusoids."""

    problem: Problem
    model: RefinedModel
    regression: Callable[[int], Regression]
    """Gives that of a series' sample on its trend."""
    sums: Sums
    segments: int = 1
    """How many stretches make up a series, on average."""

    @property
    def sampling(self) -> Sampling:
        return self.problem.sampling

    @cached_property
    def span(self) -> float:
        return self.sampling.span / self.sampling.cutoff

    @cached_property
    def cycle(self) -> float:
        """One cycle in the record, as an angular frequency."""
        return 2 * np.pi / self.span

    @cached_property
    def degrees(self) -> int:
        """How many independent series there are."""
        return self.sampling.records

    @property
    def sampled(self) -> bool:
        """Whether the stretches hold only some runs of the points."""
        return self.sampling.sampled and self.segments == 1

    @cached_property
    def _complete(self) -> Floats:
        """The span of each series, and the variance that white noise gives its weighted mean."""
        nugget, each = max(self.model.nugget, 1e-100), enumerate(self.sampling.summaries)
        weights = [np.mean(1 / (nugget + points.known)) for points in self.problem.points]
        return np.array([[[s.stop - s.start], [1 / (s.count * weights[k])]] for k, s in each])

    @cached_property
    def given(self) -> Floats:
        """The angular frequencies of the trend's own periods."""
        return 2 * np.pi / np.array(self.problem.options.trend.periods)

    def freedom(self, sinusoids: int) -> float:
        """Return about what χ² should be once so many sinusoids are fitted."""
        each = self.sampling.count / len(self.problem.points) - 1
        return max(self.degrees * each - 3 * sinusoids, 1)

    @cached_property
    def _white(self) -> float:
        """The variance of the noise at a usual point."""
        sampling, nugget = self.sampling, self.model.nugget
        known = np.concatenate([points.known for points in self.problem.points])
        if not sampling.options.censored:
            return nugget + float(known.mean())
        # A slack bound has a vast variance, and is only as good as a missing point.
        step = nugget + self.model.semivariogram(np.array([sampling.typical_step]))[0]
        return nugget + float(np.mean(known * step / (known + step)))

    def background(self, omega: Floats) -> Floats:
        """Return the smooth spectrum plus the noise floor."""
        step = sum(own.stop - own.start for own in self.sampling.summaries) / self.sampling.count
        return self.model.smooth_spectrum(omega) + self._white * step / (2 * np.pi)

    def passed(self, omega: Floats) -> Floats:
        """Return the share of a sinusoid's variance that is left in means over intervals."""
        gains = self.sampling.basis.blurred.gains(omega / self.sampling.cutoff)
        return np.maximum(gains, _LEAST_PASSED)

    def leverage(self, omega: Floats) -> Floats:
        """Return the weight that the ordinate at each frequency has in its fitted background."""
        smooth = self.model.background
        error = smooth.log_error(omega) * smooth.spectrum(omega) / self.background(omega)
        # Signal and noise trade against each other, but an octave's ordinates fix their sum.
        return np.minimum(self.degrees * error**2 + 1e-9, self.cycle / (np.log(2) * omega))

    def lines(self, omega: Floats, chosen: Any = np.s_[:]) -> Floats:
        """Return the spectrum of the lines, blurred as the record's length blurs it."""
        blurred = (line[None] + [0, 0, 1 / self.span, 0] for line in self.model.lines[chosen])
        return sum((line_spectra(line, omega)[0] for line in blurred), np.zeros(len(omega)))

    def inflation(self, omega: Floats, information: Floats, series: Any = np.s_[:]) -> Floats:
        """Return the factor by which a series' information about a wave is overstated.

        Blocks take a weak signal that is coherent far beyond them for independent noise, and so
        can claim to know more than a complete record would.
        """
        signal = self.model.smooth_spectrum(omega) + self.lines(omega)
        span, noise = self._complete[series, 0], self._complete[series, 1]
        return np.maximum(information * (2 * np.pi * signal / span + noise), 1)


def regressions(problem: Problem, models: Sequence[RefinedModel]) -> Callable[[int], Regression]:
    """Return what gives the regression of each series under its own model."""
    sampling = problem.sampling

    @lru_cache(1 if sum(map(len, problem.points)) > _KEPT_POINTS else None)
    def regression(series: int) -> Regression:
        layout, design = sampling.layouts[series], sampling.designs[series]
        return regression_under(models[series], problem.points[series], layout, design, problem.map)

    return regression


def in_memory(
    problem: Problem, model: RefinedModel, regression: Callable[[int], Regression]
) -> Whitened:
    def sums(function: Callable[[Stretch], Sequence[Any]]) -> Iterable[Sequence[Any]]:
        for k, summary in enumerate(problem.sampling.summaries):
            x = problem.points[k].x - summary.centre
            yield function(Stretch(k, x, problem.residuals[k], regression(k)))

    return Whitened(problem, model, regression, sums)
