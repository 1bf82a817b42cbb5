"""What a record's spectrum, trend and sinusoids leave of it, for the spikes, jumps and scales."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.normal import median
from xspectral._base.points import Floats, Points
from xspectral._fit.cycles.selection import Decomposition
from xspectral._fit.events.series import Series
from xspectral._fit.scales.scale_process import Found
from xspectral._fit.scales.scales import Local, find_scales
from xspectral._fit.spectrum.sampling import Sampling
from xspectral._linear.regression import Regression
from xspectral._model.nonstationarity import Events, Nonstationarity

# Of the amplitudes. What sinusoids leave of a noiseless record is their own error.
_SINUSOID_ERROR = 1e-6
_FEW_ERRORS = 16  # Added to the count of each level, so that the coarsest cannot decide alone.
_LEVELS = 32


@dataclass(frozen=True)
class Background:
    """Of all the series that share a spectrum."""

    cycles: Decomposition
    events: Sequence[Events]
    nonstationarity: Nonstationarity
    found: Found | None = None
    """What the search for the hidden Markov model of the variance gave, under this model."""

    @property
    def sampling(self) -> Sampling:
        return self.cycles.problem.sampling

    def series(self, number: int) -> Series:
        """Return one under the spectrum, the sinusoids and any local scales."""
        known = self._regression(number), self._sinusoids(number), self.nonstationarity.resolution
        even = series_of(self.sampling, number, *known)
        if self.nonstationarity.scales is None:
            return even
        return even.under(self._local(number), self.cycles.model, self.sampling.layouts[number])

    def runs(self) -> list[Points]:
        """Return the residuals of the points that have their neighbours."""
        each = zip(self._residuals, self.sampling.finest, strict=True)
        return [residuals[np.sort(finest)] for residuals, finest in each]

    def errors(self) -> Floats:
        """Return the standardised errors of the finest level, in its own order."""
        errors = []
        for k, finest in enumerate(self.sampling.finest):
            whitener = self._regression(k).whitener
            own = whitener.errors(self._residuals[k].y) * (whitener.depth == 0)[:, None]
            errors.append(whitener.by_point(own)[finest])
        return (joined := np.concatenate(errors))[joined != 0]

    def change(self) -> Floats:
        """Return how far the events have moved the errors since the spectrum was fitted.

        It is their mean square on each level, from the finest.
        """
        squares, counts = np.zeros((2, _LEVELS))
        new = trimmed(self.sampling, self.events)
        for k, old in enumerate(self.cycles.problem.points):
            whitener = (regression := self._regression(k)).whitener
            errors = whitener.errors(regression.residual(new[k].y - old.y).values)
            squares += np.bincount(whitener.depth, (errors**2).sum(axis=1), _LEVELS)
            counts += np.bincount(whitener.depth, (whitener.precision > 0).sum(axis=1), _LEVELS)
        return squares / (counts + _FEW_ERRORS)

    @cached_property
    def _residuals(self) -> list[Points]:
        found = []
        for k, points in enumerate(cleaned(self.sampling, self.events)):
            values = points.y - _offset(self.sampling, points) - self._sinusoids(k)
            found.append(replace(points, y=self._regression(k).residual(values).values))
        return found

    def _local(self, series: int) -> Local:
        assert self.found is not None
        sampling = self.sampling
        process = self.found.process
        resolution = self.nonstationarity.resolution
        if self.found.scales is not None and not sampling.sampled:
            return self.found.scales[series]
        residuals = replace(sampling.samples[series], points=self._residuals[series])
        return find_scales(
            process, residuals, sampling.layouts[series], self.cycles.model, resolution
        )

    def _sinusoids(self, series: int) -> Floats:
        x = self.sampling.samples[series].points.x - self.sampling.summaries[series].centre
        return self.cycles.solution.sinusoids.at(series, x)

    def _regression(self, series: int) -> Regression:
        return self.cycles.search.record.regression(series)


def series_of(
    sampling: Sampling, number: int, regression: Regression, sinusoids: Floats, resolution: float
) -> Series:
    sample, total = sampling.samples[number], sampling.count
    resolution = max(resolution, _SINUSOID_ERROR * np.abs(sinusoids).max())
    return Series(
        sample,
        regression,
        sinusoids + _offset(sampling, sample.points),
        resolution,
        total,
        None,
        float(sampling.options.censored),
    )


def cleaned(sampling: Sampling, events: Sequence[Events]) -> list[Points]:
    each = zip(events, sampling.samples, strict=True)
    return [own.cleaned(sample.points, sample.rows) for own, sample in each]


def trimmed(sampling: Sampling, events: Sequence[Events]) -> list[Points]:
    """Also take out the real extremes that stand alone. They are white, and add to the nugget."""
    return cleaned(sampling, [own.trimmed for own in events])


def _offset(sampling: Sampling, points: Points) -> float:
    """A large one would cost precision."""
    return median(points.y) if sampling.options.trend.powers else 0.0
