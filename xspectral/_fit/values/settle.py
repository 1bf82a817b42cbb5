"""The loop that finds how the values follow from the underlying variable.

Each round turns the values into Gaussian readings, moves a smooth spectrum one step to suit them,
and then renews whichever of the transform, the instruments and the censored readings is unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Self

import numpy as np

from xspectral._base.caching import cached_property, with_cached
from xspectral._base.errors import EmptySeriesError
from xspectral._base.normal import median
from xspectral._base.options import Options, ValueKind
from xspectral._base.points import Floats, Points
from xspectral._base.threads import Map
from xspectral._fit.spectrum.guess import first_guess
from xspectral._fit.spectrum.prior import Prior
from xspectral._fit.spectrum.problem import Earlier, Problem
from xspectral._fit.spectrum.sampling import Sampling
from xspectral._fit.spectrum.scoring import State
from xspectral._fit.spectrum.search import polish
from xspectral._fit.values import instruments, power
from xspectral._fit.values.censoring import Bounds, deviation_of
from xspectral._linear.regression import Regression, regression_under
from xspectral._model.circle import Circle
from xspectral._model.interface import Estimate
from xspectral._model.readings import Readings
from xspectral._model.refined import RefinedModel
from xspectral._model.values import ValueModel
from xspectral._statistics.sample import Sample
from xspectral._statistics.summary import Summary, summarise

_FEWEST_EXACT = 4
_MOST_ROUNDS = 30
_TOLERANCE, _LAST_GAIN = 0.1, 1.0  # In log-likelihood, for the spectrum and for a step of the rest.
_EARLY = 2  # Rounds that also stretch the variable about its bounds. Later, that fights the search.
_SWEEPS, _SETTLED = 2, 0.03


@dataclass(frozen=True)
class Underlying:
    """Where the loop stands. A record of directions gives two underlying series.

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
    prior: Prior | None = None
    """The smooth spectrum, and the prior that its search ended with."""
    cleaning: Sequence[tuple[Floats, Floats]] | None = None
    """What sinusoids, jumps and spikes add to each value, and to its variance, once known."""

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
        each = list(zip(self._at_bounds, self.bounds, strict=True))
        return [own.applied(parts[c]) for c in range(self.components) for parts, own in each]

    @cached_property
    def _at_bounds(self) -> list[list[Points]]:
        return [own.underlying(self.values, self.model) for own in self.readings]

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
        censored = float(np.mean(np.concatenate([own.side for own in self.readings]) != 0))
        near = Earlier(self.model, self.prior, censored) if self.model and self.prior else None
        return replace(Problem.of(samples, summaries, options, map), near=near)

    def cleaned_by(self, estimate: Estimate) -> Self:
        """Take the sinusoids, jumps and spikes of a fit of the readings, if it has any."""
        terms, cleaning = estimate.terms(0), []
        if not (terms.sinusoids or any(fit.events for fit in estimate.series)):
            return self
        for points, sample, fit in zip(self.points, cycle(self.samples), estimate.series):
            left, sinusoids = fit.events.cleaned(points, sample.rows), terms.sinusoid_columns
            cycles = terms.design_of(points, fit.centre)[:, sinusoids] @ fit.coefficients[sinusoids]
            cleaning.append((points.y - left.y + cycles, left.known - points.known))
        return replace(self, cleaning=cleaning)

    def finished(self, estimate: Estimate) -> Estimate:
        """Make a fit of the readings one of the records as they were measured."""
        fits, count = estimate.series, len(self.samples)
        if self.values.circle is not None:
            fits = tuple(replace(fits[k], along=fits[k + count]) for k in range(count))
        return replace(estimate, options=self.options, series=fits, values=self.values)

    def cleaned(self) -> list[Points]:
        if self.cleaning is None:
            return self.points
        each = zip(self.points, self.cleaning, strict=True)
        return [replace(p, y=p.y - mean, error_variance=p.known + more) for p, (mean, more) in each]


def settle(start: Underlying, map: Map) -> Underlying:
    """Go round until nothing moves by a noticeable part of its error."""
    first = start.problem(map)
    problem = replace(first, points=start.cleaned())
    state, scale, current = first_guess(problem), problem.scale, start
    for done in range(_MOST_ROUNDS):
        problem = Problem(first.sampling, current.cleaned(), map, scale)
        optimum = polish(problem, problem.blocks, state, _TOLERANCE, 1 if done else 3)
        state = optimum.state
        model = problem.model_of(state.covariance)
        current, factor, nugget, settled = _Step(current, model, first.sampling, map).taken(
            done < _EARLY
        )
        state, scale = _with_nugget(state, nugget / scale**2), scale * factor
        # Only censored readings depend on the details of the spectrum, which the fit goes on with.
        if settled and (not current.censored or (optimum.converged and done > 0)):
            break
    return replace(current, prior=state.prior)


@dataclass(frozen=True)
class _Step:
    """One renewal of everything but the spectrum."""

    start: Underlying
    model: RefinedModel
    sampling: Sampling
    map: Map

    def taken(self, early: bool) -> tuple[Underlying, float, float, bool]:
        """Also return the factor on the variable's scale, the nugget, and whether little moved."""
        current, nugget, gain, factor = self.start, self.model.nugget, 0.0, 1.0
        censored = current.censored
        for _ in range(_SWEEPS * censored):
            each = zip(current.bounds, self._weighed(current), strict=True)
            bounds = [own.swept(r, regression.whitener.diagonal) for own, (regression, r) in each]
            current = self._with_bounds(current, bounds)
        kind, values = current.kind, current.values
        rescaled = (
            kind.chosen or kind.shifted or (early and censored and current.options.nugget is None)
        )
        weighed = self._weighed(current) if rescaled or kind.instruments else []
        if values.instruments is not None:
            held, series = current.options.nugget is not None, self._labelled(current, weighed)
            found, nugget, gain = instruments.improved(values.instruments, nugget, held, series)
            values = replace(values, instruments=found)
        if rescaled:
            transform, factor, more = power.improved(
                values.transform, kind, self._whitened(current, weighed), early
            )
            scaled = values.instruments and instruments.scaled(values.instruments, factor)
            values, gain = replace(values, transform=transform, instruments=scaled), gain + more
        moved = max(own.moved for own in current.bounds) if censored else 0.0
        model = self.model.rescaled(self.model.cutoff, factor**2, nugget * factor**2)
        bounds = [own.scaled(factor) for own in current.bounds]
        cleaning = current.cleaning and [(factor * a, factor**2 * b) for a, b in current.cleaning]
        current = replace(current, values=values, bounds=bounds, model=model, cleaning=cleaning)
        return current, factor, nugget, gain < _LAST_GAIN and moved < _SETTLED

    def _with_bounds(self, current: Underlying, bounds: Sequence[Bounds]) -> Underlying:
        return with_cached(replace(current, bounds=bounds), _at_bounds=current._at_bounds)

    def _weighed(self, current: Underlying) -> list[tuple[Regression, Floats]]:
        """Return each series' regression on its trend, and Q times what that leaves."""
        found, centred = [], bool(current.options.trend.powers)
        each = zip(current.cleaned(), self.sampling.layouts, self.sampling.designs, strict=True)
        for points, layout, design in each:
            regression = regression_under(self.model, points, layout, design, self.map)
            found.append(
                (regression, regression.residual(points.y - centred * median(points.y)).weighted)
            )
        return found

    def _labelled(
        self, current: Underlying, weighed: Sequence[tuple[Regression, Floats]]
    ) -> list[instruments.Labelled]:
        circle, points = current.values.circle, current.points
        slopes = [np.ones(len(own)) for own in points]
        if circle is not None:  # An offset turns the vector.
            across, along = points[: len(points) // 2], points[len(points) // 2 :]
            slopes = [own.y / circle.radian for own in along] + [
                -own.y / circle.radian for own in across
            ]
        each = zip(weighed, cycle(current.readings), slopes)
        return [instruments.Labelled(*own, read.instrument, slope) for own, read, slope in each]

    def _whitened(
        self, current: Underlying, weighed: Sequence[tuple[Regression, Floats]]
    ) -> list[power.Whitened]:
        series, forward = [], current.values.transform.forward
        for own, points, (regression, _) in zip(
            current.readings, current.cleaned(), weighed, strict=True
        ):
            exact = (own.side == 0) & (regression.whitener.diagonal > 0)
            series.append(
                power.Whitened(regression, own.points.y, points.y - forward(own.points.y), exact)
            )
        return series


def _with_nugget(state: State, nugget: float) -> State:
    parameters = state.parameters.copy()
    parameters[state.prior.slots.nugget] = nugget
    return state.at(parameters, state.prior)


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
