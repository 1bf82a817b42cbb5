"""The last read of a long record: the variogram and the pair sums of what its trend leaves."""

from collections.abc import Sequence
from functools import reduce as fold
from operator import add
from typing import NamedTuple

from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Points
from xspectral._chunked.record import Survey
from xspectral._chunked.tasks import evaluate, reduce
from xspectral._estimators.lines.tones import Tones
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.statistics import multiscale
from xspectral._estimators.trend import least_squares


class _Frame(NamedTuple):
    """What puts one series' points in the problem's terms."""

    terms: TrendTerms
    coefficients: Floats
    centre: float
    start: float
    cutoff: float
    scale: float
    tones: Tones
    series: int


def pairs_of(surveys: Sequence[Survey], problem: Problem, tones: Tones) -> multiscale.Pairs:
    """Return the pairs of all the records' points, less the tones, in the problem's units."""
    terms, stretches = problem.options.trend, []
    for series, (survey, sample) in enumerate(zip(surveys, problem.samples, strict=True)):
        summary = survey.summary
        trend = terms, least_squares(terms, sample.points, summary.centre), summary.centre
        frame = _Frame(*trend, summary.start, problem.cutoff, problem.scale, tones, series)
        jobs = [(piece.points, frame, problem.scales) for piece in survey.pieces]
        stretches.append(reduce(_scan, multiscale.join, jobs))
    return fold(add, (stretch.pairs for stretch in evaluate(*stretches)))


def _scan(points: Points, frame: _Frame, scales: multiscale.Scales) -> multiscale.PairedStretch:
    trend = frame.terms.design(points.x, points.covariates, frame.centre) @ frame.coefficients
    trend += frame.tones.at(frame.series, points.x - frame.centre)
    x, residuals = (points.x - frame.start) * frame.cutoff, (points.y - trend) / frame.scale
    return multiscale.scan(x, residuals, 0.0, scales)
