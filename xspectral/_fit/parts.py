"""All of the model but its spectrum and local scales, and how one factor of K moves it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.normal import median
from xspectral._base.points import Floats, Points
from xspectral._fit.cycles.detection import CycleSearch
from xspectral._fit.cycles.periodogram import Periodogram, default_range
from xspectral._fit.cycles.sinusoids import Solution
from xspectral._fit.cycles.whitening import Whitened, in_memory
from xspectral._fit.events.jumps import find_jumps
from xspectral._fit.events.series import Series, resolution_of
from xspectral._fit.events.spikes import find_spikes
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.sampling import Sampling
from xspectral._linear.regression import Regression
from xspectral._model.nonstationarity import Events
from xspectral._model.refined import RefinedModel

_MOST_SINUSOIDS = 32  # More would sharpen a tide's spectrum, but each adds two terms to kriging.
_FALSE_SINUSOIDS = 0.002  # The share of records that gain a sinusoid by chance.
_BLOCKS = 6  # Of each level. More would make the expectation smoother, and every fit slower.
_ORDINATES = 4  # For each point. More would resolve fast sinusoids in a record that is mostly gaps.
_ROUNDS = 3
_POSSIBLE_AND_SURE = np.array([[0.8], [0.01]])  # The p-values of jumps.
# Of the amplitudes. What sinusoids leave of a noiseless record is their own error.
_SINUSOID_ERROR = 1e-6


class Moved(NamedTuple):
    """Parts that have just been weighed under a model, and what that left at hand."""

    parts: Parts
    record: Whitened
    spectra: list[Periodogram]
    """Of what the sinusoids leave."""


@dataclass(frozen=True)
class Parts:
    """The spikes, jumps and sinusoids of series that share a spectrum."""

    measured: Problem
    """Its points still hold them all."""
    events: Sequence[Events]
    solution: Solution
    resolution: float
    """The step that the values are rounded to."""
    rough: bool = False
    """Whether they were last weighed under a model that was only rough."""
    nugget: float = np.inf
    """The least of any fitted model. Noise that extremes bring is no ground for sparing them."""
    lasting: bool = False
    """Whether real extremes stay apart once they are, as they must if the loop does not settle."""

    @classmethod
    def none(cls, measured: Problem) -> Self:
        return cls(
            measured,
            [Events()] * len(measured.points),
            Solution.none(len(measured.points)),
            min(map(resolution_of, measured.points)),
        )

    @property
    def sampling(self) -> Sampling:
        return self.measured.sampling

    @cached_property
    def cleaned(self) -> list[Points]:
        """The points without their spikes and jumps, or any real extremes that stand alone."""
        each = zip(self.events, self.measured.points, self.sampling.samples, strict=True)
        return [events.trimmed.cleaned(points, sample.rows) for events, points, sample in each]

    @cached_property
    def remainder(self) -> list[Points]:
        """What the sinusoids leave of those, which the spectrum describes."""
        return [replace(p, y=p.y - self._sinusoids(k)) for k, p in enumerate(self.cleaned)]

    def has_more_than(self, other: Self) -> tuple[bool, bool]:
        """Say whether it has more sinusoids, and whether more jumps that are possible or sure."""
        new, old = (
            np.sum(Events.joined(*own.events).jumps.p_value < _POSSIBLE_AND_SURE, axis=1)
            for own in (self, other)
        )
        return len(self.solution.sinusoids) > len(other.solution.sinusoids), bool((new > old).any())

    def moved(
        self, regression: Callable[[int], Regression], model: RefinedModel, rough: bool = False
    ) -> Moved:
        """Weigh each part anew given the others, under a model that may be only `rough`.

        Spikes come first, and jumps last: a cycle hides small jumps, but they do not hide it.
        """
        nugget = model.nugget if self.rough else min(model.nugget, self.nugget)
        events = list(self.events)
        for k, own in enumerate(self.events):
            spikes = find_spikes(self._series(k, regression, nugget), own, self.lasting)
            events[k] = replace(own, spikes=spikes)
        cleaned = replace(self.measured, points=replace(self, events=events).cleaned)
        record = in_memory(cleaned, model, regression)
        (low, high), effort = default_range(record), (_MOST_SINUSOIDS, _BLOCKS, _ORDINATES, _ROUNDS)
        search = CycleSearch(record, low, high, _FALSE_SINUSOIDS, *effort, False, rough)
        solution = search.pruned(replace(self.solution, settled=False), doubted=self.rough)
        solution, spectra = search.extend(solution, search.scan(solution.sinusoids))
        parts = replace(self, events=list(events), solution=solution, rough=rough, nugget=nugget)
        for k, own in enumerate(parts.events if self.sampling.options.adaptive else ()):
            events[k] = replace(own, jumps=find_jumps(parts._series(k, regression, nugget), own))
        return Moved(replace(parts, events=events), record, spectra)

    def residuals(self, regression: Callable[[int], Regression]) -> list[Points]:
        """Return what the trend, sinusoids, spikes and jumps leave. Real extremes stay in."""
        found = []
        for k, (events, sample) in enumerate(zip(self.events, self.sampling.samples, strict=True)):
            points = events.cleaned(self.measured.points[k], sample.rows)
            left = regression(k).residual(self.centred(points.y) - self._sinusoids(k)).values
            found.append(replace(points, y=left))
        return found

    @property
    def spared(self) -> Floats:
        """What each real extreme that the spectrum does not see adds to the mean square."""
        spikes = Events.joined(*self.events).spikes
        chance = spikes.chance * self.sampling.options.adaptive
        squares = ((1 - chance) ** 2 - (1 - spikes.apart) ** 2) * spikes.sizes**2
        return squares / self.sampling.count

    def centred(self, values: Floats) -> Floats:
        """A large offset would cost precision."""
        return values - median(values) if self.sampling.options.trend.powers else values

    def _series(self, series: int, regression: Callable[[int], Regression], noise: float) -> Series:
        sampling, sinusoids = self.sampling, self._sinusoids(series)
        sample = replace(sampling.samples[series], points=self.measured.points[series])
        values = self.centred(sample.points.y) - sinusoids
        resolution = max(self.resolution, _SINUSOID_ERROR * np.abs(sinusoids).max())
        count, censored = sampling.count, sampling.options.censored
        return Series(sample, regression(series), values, resolution, count, noise, censored)

    def _sinusoids(self, series: int) -> Floats:
        x = self.measured.points[series].x - self.sampling.summaries[series].centre
        return self.solution.sinusoids.at(series, x)
