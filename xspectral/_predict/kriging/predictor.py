"""Universal kriging of a record, or of a section of one, at any targets."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xspectral._base.options import TrendTerms
from xspectral._base.points import Flags, Floats, Integers, Points
from xspectral._linear.measurements import Measurements, observe
from xspectral._linear.section import Section
from xspectral._linear.system import System, factorise, standardised
from xspectral._model.local import Locality, LocalScales, gaps, too_wide
from xspectral._predict.kriging.distribution import Distribution
from xspectral._predict.kriging.simple import krige_exactly, krige_locally
from xspectral._predict.kriging.supports import Kriged, Means, Slopes, Support
from xspectral._predict.kriging.trend import Trend

_ACROSS = (np.arange(48) + 0.5) / 48 - 0.5  # Where the local scale is read, in a block's widths.


class Predictor(NamedTuple):
    """What targets are answered from: a short record, or a section of a long one."""

    trend: Trend
    section: Section
    scales: LocalScales | None = None
    """None for a stationary record."""
    system: System | None = None
    """Of all the points of a short record."""

    def answers_for(self, at: Floats) -> Flags:
        return (at >= self.section.low) & (at < self.section.high)


class Part(NamedTuple):
    """What one predictor adds to the answers at some of the targets."""

    rows: Integers
    kriged: Kriged
    locality: Floats
    """The rows of `Locality`."""


@dataclass(frozen=True)
class Question:
    """What is asked at each target. An answer is a column of `outputs` numbers."""

    support: Support
    terms: TrendTerms
    include_nugget: bool = False
    max_gap: float | None = None
    spikes: tuple[float, float] = (0.0, 0.0)
    """The share and the variance of those that a new observation may be."""
    detailed: bool = field(default=False, kw_only=True)
    """Whether the answer goes on with what a transform of it needs."""

    @property
    def outputs(self) -> int:
        raise NotImplementedError

    @property
    def radius(self) -> Any:
        """How far the support of each target, or of all, extends to each side."""
        return self.support.width / 2 if isinstance(self.support, Means) else 0.0

    def taking(self, rows: Any) -> Self:
        """Return the question at some of the targets."""
        return replace(self, support=self.support.taking(rows))

    def with_widths(self, widths: Floats) -> Self:
        assert isinstance(self.support, Means)
        return replace(self, support=replace(self.support, width=widths))

    def solve(self, points: Points) -> Predictor:
        """Factorise a short record, and estimate its trend."""
        centre = (points.x[0] + points.x[-1]) / 2
        data, draws = self.to_solve(self.observe(points, centre))
        system = factorise(self.support.model.kernel, data)
        columns = standardised(system, system.whitened)
        values, design = np.split(columns, [len(columns) - len(self.terms)])
        trend = Trend.by_least_squares(centre, values, design, self.terms.prior_precision, draws)
        return Predictor(trend, Section(points, len(points)), system=system)

    def to_solve(self, data: Measurements) -> tuple[Measurements, Floats | None]:
        """Return the columns of a short record, and any `draws` for `Trend.by_least_squares`."""
        return data, None

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        """Krige at finite, rising targets. A question about the locality alone kriges nothing."""
        return Kriged(np.empty((len(at), 0)), np.zeros(len(at)))

    def finish(
        self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged, near: Locality
    ) -> Floats:
        """Return the (outputs, targets) answers at finite targets with `given` covariates."""
        raise NotImplementedError

    def observe(self, points: Points, centre: float) -> Measurements:
        design = self.terms.design_of(points, centre)
        return observe(self.support.model, points, design)

    def window(self, predictor: Predictor, at: Floats) -> tuple[Section, Measurements]:
        """Return the points that rising targets need, and their observations."""
        near = predictor.section.around(np.min(at - self.radius), np.max(at + self.radius))
        return near, self.observe(near.points, predictor.trend.centre)


@dataclass(frozen=True)
class Prediction(Question):
    """Its answer is the prediction, its variance, and the quantile at each of `levels`.

    A `detailed` one ends with the variance of a new observation's noise.
    """

    levels: tuple[float, ...] = ()

    @property
    def outputs(self) -> int:
        return 2 + len(self.levels) + self.detailed

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        if predictor.system is not None:
            return krige_exactly(self.support, predictor.system, at)
        return krige_locally(self.support, *self.window(predictor, at), at)

    def finish(
        self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged, near: Locality
    ) -> Floats:
        design = self.support.design(self.terms, at, given, trend.centre)
        prediction, variance = trend.complete(design, kriged)
        step = np.pi / self.support.model.cutoff if isinstance(self.support, Slopes) else 1.0
        mean, core = prediction[:, 0], near.factor(variance * step**2) * variance
        jump = chance = np.zeros(len(at))
        if self.include_nugget:
            core += near.noise * self.support.model.nugget
        if trend.jumps and isinstance(self.support, Means):
            level, doubt = trend.jumps.over(at - self.radius, at + self.radius)
            mean, core = mean + level, core + doubt + near.doubt
        elif trend.jumps and not isinstance(self.support, Slopes):
            level, jump, chance = trend.jumps.at(at)
            mean, core = mean + level + jump * chance, core + near.doubt
        spikes = self.spikes if self.include_nugget else (0.0, 0.0)
        found = Distribution(mean, core, near.spread, jump, chance, *spikes)
        answers = [mean, found.variance, *found.quantiles(self.levels)]
        return np.array(answers + [near.noise * self.support.model.nugget] * self.detailed)


@dataclass(frozen=True)
class ScaleFactors(Question):
    """Its answer is the factors on the standard deviations of the signal and of the noise."""

    @property
    def outputs(self) -> int:
        return 2

    def solve(self, points: Points) -> Predictor:
        no_trend = Trend(0.0, np.empty((0, 1)), np.empty((0, 0)))
        return Predictor(no_trend, Section(points, len(points)))

    def finish(
        self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged, near: Locality
    ) -> Floats:
        return np.sqrt([near.signal, near.noise])


def contribute(question: Question, predictor: Predictor, at: Floats) -> Part | None:
    """Krige at those targets, of any order, that the predictor has a say in."""
    section, radius = predictor.section, question.radius
    wanted = np.isfinite(at + radius) & (at + radius >= section.low) & (at - radius < section.high)
    rows = np.flatnonzero(wanted)
    if not len(rows):
        return None
    rows = rows[np.argsort(at[rows], kind="stable")]
    question, at = question.taking(rows), at[rows]
    return Part(rows, question.contribute(predictor, at), _locality(question, predictor, at))


def _locality(question: Question, predictor: Predictor, at: Floats) -> Floats:
    """Return the predictor's part of each target's `Locality`."""
    found = np.zeros((len(Locality._fields), len(at)))
    scales, own = predictor.scales, predictor.answers_for(at)
    if scales is None:
        found[:2] = own
    elif isinstance(question.support, Means):
        nodes = (at[:, None] + np.reshape(question.support.width, (-1, 1)) * _ACROSS).ravel()
        values = np.multiply(scales.at(nodes), predictor.answers_for(nodes))
        found[:-1] = values.reshape(len(values), len(at), -1).mean(axis=2)
    else:
        found[:-1] = scales.at(at)
    if question.max_gap is not None:
        found[-1] = np.where(own, gaps(predictor.section.points.x, at), 0.0)
    return found


def assemble(
    question: Question, trend: Trend, at: Floats, given: Floats | None, *parts: Part | None
) -> Floats:
    """Add up the parts, and return the (outputs, targets) answers, with NaN for a bad target."""
    answers, present = np.full((question.outputs, len(at)), np.nan), [p for p in parts if p]
    if not present:
        return answers
    rows, kriged, locality = present[0] if len(present) == 1 else _added(present, len(at))
    covariates, near = None if given is None else given[rows], Locality(*locality)
    with np.errstate(invalid="ignore"):
        answers[:, rows] = question.taking(rows).finish(trend, at[rows], covariates, kriged, near)
    if given is not None:
        answers[:, ~np.isfinite(given).all(axis=1)] = np.nan
    if given is not None and question.terms.labels:
        design = question.terms.design(np.full(len(rows), trend.centre), covariates, trend.centre)
        unknown = question.terms.unknown(np.sum((design @ trend.root) ** 2, axis=1))
        answers[:, rows[unknown]] = np.nan
    if question.max_gap is not None:
        answers[:, rows[too_wide(near.gap, question.max_gap)]] = np.nan
    return answers


def _added(parts: list[Part], targets: int) -> Part:
    explained = np.zeros((targets, parts[0].kriged.explained.shape[1]))
    variance, answered = np.zeros(targets), np.zeros(targets, bool)
    locality = np.zeros((len(Locality._fields), targets))
    for rows, kriged, near in parts:
        explained[rows] += kriged.explained
        variance[rows] += kriged.variance
        locality[:, rows] += near
        answered[rows] = True
    kriged = Kriged(explained[answered], variance[answered])
    return Part(np.flatnonzero(answered), kriged, locality[:, answered])
