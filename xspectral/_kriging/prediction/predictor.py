"""Universal kriging of a record, or of a section of one, at any targets."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Integers, Points
from xspectral._kriging.prediction.supports import Kriged, Means, Support
from xspectral._kriging.prediction.trend import Trend
from xspectral._kriging.solvers.measurements import Measurements, observe
from xspectral._kriging.solvers.section import Section
from xspectral._kriging.solvers.simple import Window, krige_exactly, krige_locally
from xspectral._kriging.solvers.system import System, factorise, standardised


class Predictor(NamedTuple):
    """What targets are answered from: the system of a short record, or a section of a long one."""

    trend: Trend
    data: System | Section


class Part(NamedTuple):
    """What one predictor adds to the answers at some of the targets."""

    rows: Integers
    kriged: Kriged


class Question(Protocol):
    """What is asked at each target. An answer is a column of `outputs` numbers."""

    @property
    def outputs(self) -> int: ...

    @property
    def radius(self) -> float:
        """How far the support of a target extends to each side."""

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        """Krige at finite, rising targets."""

    def finish(self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged) -> Floats:
        """Return the (outputs, targets) answers at finite targets with `given` covariates."""


@dataclass(frozen=True)
class Prediction:
    """A `Question` whose answer is the prediction and its variance."""

    support: Support
    terms: TrendTerms
    include_nugget: bool
    outputs: int = 2

    @property
    def radius(self) -> float:
        return self.support.width / 2 if isinstance(self.support, Means) else 0.0

    def solve(self, points: Points) -> Predictor:
        """Factorise a short record, and estimate its trend."""
        centre = (points.x[0] + points.x[-1]) / 2
        return solve_whole(self.support, self.observe(points, centre), centre, self.terms)

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        if isinstance(predictor.data, System):
            return krige_exactly(self.support, predictor.data, at)
        return krige_locally(self.support, self.window(predictor.data, predictor.trend, at), at)

    def finish(self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged) -> Floats:
        design = self.support.design(self.terms, at, given, trend.centre)
        prediction, variance = trend.complete(design, kriged)
        return np.stack(
            [prediction[:, 0], variance + self.include_nugget * self.support.model.nugget]
        )

    def observe(self, points: Points, centre: float) -> Measurements:
        design = self.terms.design(points.x, points.covariates, centre)
        return observe(self.support.model, points, design)

    def window(self, section: Section, trend: Trend, at: Floats) -> Window:
        """Return the observations that rising targets need."""
        near = section.around(at[0] - self.radius, at[-1] + self.radius)
        return Window(self.observe(near.points, trend.centre), near.offset, near.low, near.high)


def solve_whole(
    support: Support,
    data: Measurements,
    centre: float,
    terms: TrendTerms,
    draws: Floats | None = None,
) -> Predictor:
    """Factorise observations whose last columns are the terms, and regress the others on them."""
    system = factorise(support.model.kernel, data)
    columns = standardised(system, system.whitened)
    values, design = np.split(columns, [len(columns) - len(terms)])
    trend = Trend.by_least_squares(centre, values, design, terms.prior_precision, draws)
    return Predictor(trend, system)


def contribute(question: Question, predictor: Predictor, at: Floats) -> Part | None:
    """Krige at those targets, of any order, that the predictor has a say in."""
    wanted = np.isfinite(at)
    if isinstance(predictor.data, Section):
        wanted &= (at + question.radius >= predictor.data.low) & (
            at - question.radius < predictor.data.high
        )
    rows = np.flatnonzero(wanted)
    if not len(rows):
        return None
    rows = rows[np.argsort(at[rows], kind="stable")]
    return Part(rows, question.contribute(predictor, at[rows]))


def assemble(
    question: Question, trend: Trend, at: Floats, given: Floats | None, *parts: Part | None
) -> Floats:
    """Add up the parts, and return the (outputs, targets) answers, with NaN for a bad target."""
    answers, present = np.full((question.outputs, len(at)), np.nan), [p for p in parts if p]
    if not present:
        return answers
    rows, kriged = present[0] if len(present) == 1 else _added(present, len(at))
    covariates = None if given is None else given[rows]
    with np.errstate(invalid="ignore"):
        answers[:, rows] = question.finish(trend, at[rows], covariates, kriged)
    if given is not None:
        answers[:, ~np.isfinite(given).all(axis=1)] = np.nan
    return answers


def _added(parts: list[Part], targets: int) -> Part:
    explained = np.zeros((targets, parts[0].kriged.explained.shape[1]))
    variance, answered = np.zeros(targets), np.zeros(targets, bool)
    for rows, kriged in parts:
        explained[rows] += kriged.explained
        variance[rows] += kriged.variance
        answered[rows] = True
    return Part(np.flatnonzero(answered), Kriged(explained[answered], variance[answered]))
