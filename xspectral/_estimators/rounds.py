"""Where the loop of the default fit stands, and each step that it can take from there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats, Points
from xspectral._estimators.features import beds
from xspectral._estimators.features.events import random_walk, regression_under, weigh
from xspectral._estimators.features.scale_law import fit_scale_law, looks_even
from xspectral._estimators.features.series import Series, resolution_of
from xspectral._estimators.lines import selection
from xspectral._estimators.lines.selection import Decomposition
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.regression import Regression
from xspectral._model.refined import RefinedModel
from xspectral._model.unevenness import Events, Unevenness

_NEARBY = 0.6  # A larger change of the values needs a new first guess.
_FEW_ERRORS = 16  # Added to the count of each level, so that the coarsest cannot decide alone.
_LEVELS = 32
# Of the semivariance of neighbours. A loud stretch can hide this much noise from the spectrum.
_HIDDEN_NOISE = 0.02
_TONE_ERROR = 1e-6  # Of the amplitudes. What tones leave of a noiseless record is their own error.


@dataclass(frozen=True)
class Round:
    """The spikes and jumps of each series, and the cycles and spectrum of what they leave."""

    raw: Problem
    events: Sequence[Events]
    unevenness: Unevenness
    cycles: Decomposition
    weighed: bool = False
    """Whether the events were weighed under this very model."""
    noise: float = 1.0
    """The mean local factor on the nugget."""

    @classmethod
    def first(cls, raw: Problem) -> Self:
        """Look for gross events before any spectrum is fitted, since they would bend it."""
        sampling, events = raw.sampling, list[Events]()
        unevenness = Unevenness(min(map(resolution_of, raw.points)))
        for k, points in enumerate(raw.points):
            walk, layout = random_walk(points), sampling.layouts[k]
            regression = regression_under(walk, points, layout, sampling.designs[k])
            series = _series(raw, k, regression, np.zeros(1), unevenness.resolution)
            events.append(weigh(series, Events(), raw.options.adaptive))
        return cls(raw, events, unevenness, Decomposition.smooth(_trimmed(raw, events)))

    @property
    def model(self) -> RefinedModel:
        """Without its tones."""
        return self.cycles.model

    @cached_property
    def cleaned(self) -> Problem:
        return _cleaned(self.raw, self.events)

    @cached_property
    def trimmed(self) -> Problem:
        """What the spectrum is fitted to. A real extreme that stands alone adds to the nugget."""
        return _trimmed(self.raw, self.events)

    def with_plain_tones(self) -> Self:
        return self._with_cycles(selection.with_plain_tones(self.cycles))

    def with_other_cycles(self) -> Self:
        return self._with_cycles(selection.with_other_cycles(self.cycles))

    def with_events(self, settled: float) -> Self:
        """Weigh the spikes and jumps anew, under the spectrum, the tones and the local scales."""
        adaptive, each = self.raw.options.adaptive, enumerate(self.events)
        return self.given([weigh(self._series(k), last, adaptive) for k, last in each], settled)

    def with_beds(self) -> Self:
        """Take flat runs for thin beds if they recur. The spectrum is without them either way."""
        samples = self.raw.sampling.samples
        if not self.raw.options.adaptive or not beds.recur(self.events, samples):
            return self
        total = sum(sample.count for sample in samples)
        events = [beds.as_jumps(*each, total) for each in zip(self.events, samples, strict=True)]
        return replace(self, events=events, unevenness=replace(self.unevenness, beds=True))

    def given(self, events: Sequence[Events], settled: float) -> Self:
        """Take other events, and move the spectrum unless the change is less than `settled`."""
        moved = replace(self, events=events, weighed=True)
        if not any(events) and not any(self.events):
            return moved
        if (change := self._change(moved.trimmed)) < settled:
            return moved
        # A jump leaves power in the slow bands, which a search would be slow to take out again.
        far = change > _NEARBY or any(own.jumps for own in events)
        afresh = far and self.unevenness.scales is None and not len(self.model.lines)
        return moved._with_cycles(self.cycles.of(moved.trimmed, afresh=afresh))

    def with_scales(self) -> Self:
        """Find the law of the local scales, if the errors call for one.

        They show the noise of the quiet stretches too, so the nugget becomes its mean.
        """
        options, model = self.raw.options, self.model
        if not options.adaptive or looks_even(self._errors()):
            return self
        if not (held := options.nugget is not None):
            neighbours = model.semivariogram(np.array([self.raw.sampling.typical_step]))[0]
            model = replace(model, nugget=max(model.nugget, _HIDDEN_NOISE * neighbours))
        found = fit_scale_law(self._runs(), model, self.unevenness.resolution, None, held)
        if found is None:
            return self
        law = replace(
            found.law, mean=found.law.mean - [0, np.log(found.noise)] * np.array(not held)
        )
        cycles = self.cycles if held else self.cycles.holding(model.nugget * found.noise)
        return replace(self, unevenness=replace(self.unevenness, scales=law))._moved(cycles)

    def _with_cycles(self, cycles: Decomposition) -> Self:
        return self if cycles is self.cycles else self._moved(cycles)

    def _moved(self, cycles: Decomposition) -> Self:
        """Take another spectrum, and suit any law of the scales to it."""
        moved, rules = replace(self, cycles=cycles, weighed=False), self.unevenness
        if rules.scales is None:
            return moved
        held = self.raw.options.nugget is not None
        found = fit_scale_law(moved._runs(), moved.model, rules.resolution, rules.scales, held)
        assert found is not None
        return replace(moved, unevenness=replace(rules, scales=found.law), noise=found.noise)

    def _tones(self, series: int) -> Floats:
        x = self.raw.points[series].x - self.raw.sampling.summaries[series].centre
        return self.cycles.solution.tones.at(series, x)

    def _regression(self, series: int) -> Regression:
        return self.cycles.search.record.regression(series)

    def _residuals(self, series: int) -> Points:
        points = self.cleaned.points[series]
        values = points.y - np.median(points.y) - self._tones(series)
        values += 0 if self.raw.options.trend.powers else np.median(points.y)
        return replace(points, y=self._regression(series).residual(values).values)

    def _runs(self) -> list[Points]:
        """Return the residuals of the points that have their neighbours."""
        return [self._residuals(k)[np.sort(own)] for k, own in enumerate(self.raw.sampling.finest)]

    def _errors(self) -> Floats:
        """Return the standardised errors of the finest level, in its own order."""
        errors = []
        for k, finest in enumerate(self.raw.sampling.finest):
            whitener = self._regression(k).whitener
            own = whitener.errors(self._residuals(k).y) * (whitener.depth == 0)[:, None]
            errors.append(whitener.by_point(own)[finest])
        return (joined := np.concatenate(errors))[joined != 0]

    def _series(self, series: int) -> Series:
        """Return it under the tones, and under the local scales if there are any."""
        rules, sampling = self.unevenness, self.raw.sampling
        even = _series(self.raw, series, self._regression(series), self._tones(series), rules.resolution)
        if rules.scales is None:
            return even
        return even.under(rules.scales, self.model, sampling.layouts[series], self._residuals(series))

    def _change(self, cleaned: Problem) -> float:
        """Return the mean square by which other values move the errors, on the level most moved."""
        squares, counts = np.zeros((2, _LEVELS))
        for k, (new, old) in enumerate(
            zip(cleaned.points, self.cycles.problem.points, strict=True)
        ):
            whitener = (regression := self._regression(k)).whitener
            errors = whitener.errors(regression.residual(new.y - old.y).values)
            squares += np.bincount(whitener.depth, (errors**2).sum(axis=1), _LEVELS)
            counts += np.bincount(whitener.depth, (whitener.precision > 0).sum(axis=1), _LEVELS)
        return float(np.max(squares / (counts + _FEW_ERRORS)))


def _series(
    raw: Problem, series: int, regression: Regression, tones: Floats, resolution: float
) -> Series:
    samples = raw.sampling.samples
    y, total = samples[series].points.y, sum(sample.count for sample in samples)
    known = np.full(len(y), np.median(y) if raw.options.trend.powers else 0.0) + tones
    resolution = max(resolution, _TONE_ERROR * np.abs(tones).max())
    return Series(samples[series], regression, known, resolution, total)


def _trimmed(raw: Problem, events: Sequence[Events]) -> Problem:
    return _cleaned(raw, [own.trimmed for own in events])


def _cleaned(raw: Problem, events: Sequence[Events]) -> Problem:
    each = zip(events, raw.sampling.samples, strict=True)
    return replace(raw, points=[own.cleaned(sample.points, sample.rows) for own, sample in each])
