"""How the values follow from the underlying variable, and one step towards knowing that.

Unknown are any of the transform, the instruments and the readings of censored values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.errors import EmptySeriesError
from xspectral._base.normal import median
from xspectral._base.options import Options, ValueKind
from xspectral._base.points import Floats, Points
from xspectral._base.threads import Map
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.values import instruments, power
from xspectral._fit.values.censoring import Bounds, deviation_of
from xspectral._linear.regression import Regression
from xspectral._model.circle import Circle
from xspectral._model.interface import Estimate, ValueModel
from xspectral._model.readings import Readings
from xspectral._model.refined import RefinedModel
from xspectral._statistics.sample import Sample
from xspectral._statistics.summary import Summary, summarise

_FEWEST_EXACT = 4
_LAST_GAIN = 1.0  # In log-likelihood.
_EARLY = 2  # Steps that also stretch the variable about its bounds. Later, that fights the search.
_SETTLED = 0.03


class Step(NamedTuple):
    """Where one step has led."""

    readings: Underlying
    factor: float
    """On the variable's scale."""
    nugget: float
    """Before that factor."""
    settled: bool


@dataclass(frozen=True)
class Underlying:
    """A record of directions gives two underlying series.

    Those are ordered by component, and then by record.
    """

    readings: Sequence[Readings]
    samples: Sequence[Sample]
    summaries: Sequence[Summary]
    """Of the records as they were measured."""
    options: Options
    values: ValueModel
    bounds: Sequence[Bounds]
    model: RefinedModel | None = None
    """Only means under a transform depend on it."""
    steps: int = 0

    @classmethod
    def first(
        cls, samples: Sequence[Sample], summaries: Sequence[Summary], options: Options
    ) -> Self:
        kind = options.kind
        assert kind is not None
        readings = [Readings.of(sample.points, kind) for sample in samples]
        for own in readings:
            exact = own.points.y[own.side == 0]
            if len(exact) < _FEWEST_EXACT or not np.ptp(exact):
                raise EmptySeriesError(
                    f"is censored, or at one of its `limits`, at {np.count_nonzero(own.side):,} of "
                    f"{len(own.side):,} points. A fit needs at least {_FEWEST_EXACT} measured "
                    "values that differ. Check the flags of `censored`, or select a longer stretch."
                )
        values, bounds = _first_values(readings, summaries, kind), []
        for own in readings:
            exact = values.transform.forward(own.points.y[own.side == 0])
            bounds.append(Bounds.first(own.side, deviation_of(exact, len(exact) / len(own.side))))
        return cls(readings, samples, summaries, options, values, bounds)

    @property
    def kind(self) -> ValueKind:
        assert self.options.kind is not None
        return self.options.kind

    @property
    def censored(self) -> bool:
        return any(len(own.rows) for own in self.bounds)

    @property
    def share_censored(self) -> float:
        return float(np.mean(np.concatenate([own.side for own in self.readings]) != 0))

    @property
    def unknown(self) -> bool:
        """Whether the readings depend on anything that has to be fitted."""
        kind, bent = self.kind, self.kind.power is not None or self.kind.limited
        return (
            self.censored
            or kind.chosen
            or kind.shifted
            or bool(kind.instruments)
            or (kind.averaged and bent)
        )

    @cached_property
    def points(self) -> list[Points]:
        at_bounds = [own.underlying(self.values, self.model) for own in self.readings]
        each = list(zip(at_bounds, self.bounds, strict=True))
        return [own.applied(parts[c]) for c in range(self.components) for parts, own in each]

    @property
    def components(self) -> int:
        return 1 if self.values.circle is None else 2

    def problem(self, map: Map) -> Problem:
        """Return the readings as a record of their own."""
        samples, summaries = [], []
        for points, sample, summary in zip(self.points, cycle(self.samples), cycle(self.summaries)):
            samples.append(replace(sample, points=points).centred())
            summaries.append(_summary(summary, summarise(points), sample.whole))
        options = replace(self.options, ensemble=self.options.ensemble * self.components)
        return Problem.of(samples, summaries, options, map)

    def finished(self, estimate: Estimate) -> Estimate:
        """Make a fit of the readings one of the records as they were measured."""
        fits, count = estimate.series, len(self.samples)
        if self.values.circle is not None:
            fits = tuple(replace(fits[k], along=fits[k + count]) for k in range(count))
        return replace(estimate, options=self.options, series=fits, values=self.values)

    def moved(
        self, left: Sequence[Points], regression: Callable[[int], Regression], model: RefinedModel
    ) -> Step:
        """Take one step, given what sinusoids, jumps and spikes have `left` of the points."""
        kind, values, held = self.kind, self.values, self.options.nugget is not None
        nugget, gain, factor, early = model.nugget, 0.0, 1.0, self.steps < _EARLY
        weighted = [
            regression(k).residual(own.y - bool(self.options.trend.powers) * median(own.y)).weighted
            for k, own in enumerate(left)
        ]
        bounds = [
            own.swept(weighted[k], regression(k).whitener.diagonal)
            for k, own in enumerate(self.bounds)
        ]
        if values.instruments is not None:
            each = enumerate(zip(weighted, cycle(self.readings), self._slopes()))
            series = [
                instruments.Labelled(regression(k), r, own.instrument, slope)
                for k, (r, own, slope) in each
            ]
            found, nugget, gain = instruments.improved(values.instruments, nugget, held, series)
            values = replace(values, instruments=found)
        if kind.chosen or kind.shifted or (early and self.censored and not held):
            transformed = [self._transformed(k, own, regression(k)) for k, own in enumerate(left)]
            transform, factor, more = power.improved(values.transform, kind, transformed, early)
            scaled = values.instruments and instruments.scaled(values.instruments, factor)
            values, gain = replace(values, transform=transform, instruments=scaled), gain + more
        settled = gain < _LAST_GAIN and max(own.moved for own in bounds) < _SETTLED
        model = model.background.rescaled(model.cutoff, factor**2, nugget * factor**2)
        bounds = [own.scaled(factor) for own in bounds]
        moved = replace(self, values=values, bounds=bounds, model=model, steps=self.steps + 1)
        return Step(moved, factor, nugget, settled)

    def _slopes(self) -> list[Floats]:
        """Return what an offset of one adds to each series. For directions it turns the vector."""
        circle, count = self.values.circle, len(self.readings)
        if circle is None:
            return [np.ones(len(own)) for own in self.points]
        across, along = self.points[:count], self.points[count:]
        return [p.y / circle.radian for p in along] + [-p.y / circle.radian for p in across]

    def _transformed(self, series: int, left: Points, regression: Regression) -> power.Transformed:
        own = self.readings[series]
        exact = (own.side == 0) & (regression.whitener.diagonal > 0)
        rest = left.y - self.values.transform.forward(own.points.y)
        return power.Transformed(regression, own.points.y, rest, exact)


def _first_values(
    readings: Sequence[Readings], summaries: Sequence[Summary], kind: ValueKind
) -> ValueModel:
    y = np.concatenate([own.points.y for own in readings])
    values = ValueModel(power.first_transform(kind, y, max(s.highest.value for s in summaries)))
    if kind.turn is not None:
        mean = np.angle(np.exp(2j * np.pi / kind.turn * y).sum()) * kind.turn / (2 * np.pi)
        signed = min(summary.lowest.value for summary in summaries) < 0
        values = replace(values, circle=Circle(kind.turn, float(mean), -signed * kind.turn / 2))
    if kind.instruments:
        numbers = np.concatenate([own.instrument for own in readings])
        exact = np.concatenate([own.side == 0 for own in readings])
        values = replace(
            values, instruments=instruments.first_instruments(numbers, exact, kind.instruments)
        )
    return values


def _summary(measured: Summary, sample: Summary, whole: bool) -> Summary:
    """Return that of a record's readings. Where a sample lacks some points, it stands for them."""
    if whole:
        return replace(sample, x_precision=measured.x_precision)
    names = "average", "variance", "lowest", "highest", "error_variance"
    return replace(measured, **{name: getattr(sample, name) for name in names})
