"""Universal cokriging: from all the points of a short pair, or tile by tile.

The first record is scaled to the variance of the second. Their joint covariance is then that sill
less a semivariogram, and both make one `System`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise, product
from typing import Any

import numpy as np

from xspectral._base.points import Floats
from xspectral._base.threads import serial_blas
from xspectral._linear.measurements import Measurements, observe
from xspectral._linear.neighbourhood import REACH, RunMeans
from xspectral._linear.section import Section
from xspectral._linear.system import (
    EXACT_POINTS,
    System,
    between,
    rounding_scale,
    standardised,
    system_of,
)
from xspectral._linear.tiles import Tiling
from xspectral._model.averaging import Intervals
from xspectral._model.kernel import Kernel
from xspectral._pair.estimate import PairEstimate
from xspectral._pair.model import CrossModel
from xspectral._predict.kriging.calculus import Piecewise
from xspectral._predict.kriging.predictor import Prediction, Predictor
from xspectral._predict.kriging.simple import batches
from xspectral._predict.kriging.supports import Kriged, Means, Slopes, Support
from xspectral._predict.kriging.trend import Trend

# Each trend enters as a random term about its fitted self. Where all the points are at hand, its
# errors are this many times larger, so that both records estimate it anew.
_VAGUE = 100.0
_STEP = 1e-4  # In inverse cutoffs. C₁₂ is smooth, so a central difference gives eight digits.
_GAUSS = np.transpose(np.polynomial.legendre.leggauss(8)) / 2  # Nodes and weights, within ±1/2.
_PANEL = 6.0  # The radians of a line that those nodes integrate to 1e-9.


@dataclass(frozen=True, kw_only=True)
class PairSection(Section):
    """A section of the second record, with the part of the first that bears on it."""

    first: Section
    first_trend: Trend


def together(first: Predictor, second: Predictor, low: float, high: float) -> Predictor:
    """Join the predictors of both records, into one that answers from `low` to `high`."""
    own: dict[str, Any] = vars(second.section) | {"low": low, "high": high}
    section = PairSection(**own, first=first.section, first_trend=first.trend)
    return Predictor(second.trend, section, second.scales)


def _over(data: Measurements, covariance: Callable[[Floats], Floats]) -> Floats:
    """Average a cross-covariance, which is smooth, over the interval of each observation."""
    if data.width is None:
        return covariance(data.x)
    return reduce(np.add, (w * covariance(data.x + node * data.width) for node, w in _GAUSS))


def _with_first(cross: CrossModel, support: Support, at: Floats, x: Floats) -> Floats:
    """Return the covariance of values, slopes or block means of the second with the first."""
    kernel, lag = cross.kernel, at[:, None] - x - cross.delay
    if isinstance(support, Slopes):
        step = _STEP / cross.cutoff
        return (kernel(lag - step) - kernel(lag + step)) / (2 * step)
    if not isinstance(support, Means):
        return cross.sill - kernel(lag)
    # The bands' tables are integrated exactly, and the lines by quadrature.
    width = np.reshape(support.width, (-1, 1))
    ends = cross.cutoff * np.array([lag - width / 2, lag + width / 2])
    even, odd = (Piecewise.of(part).integral()(np.abs(ends)) for part in (kernel.even, kernel.odd))
    start, stop = np.sign(ends) * even + odd
    mean = (stop - start) / (cross.cutoff * width)
    panels = int(np.ceil(kernel.lines[:, 1].max(initial=0) * width.max() / _PANEL))
    for panel, (node, share) in product(range(panels), _GAUSS):
        across = (panel + 0.5 + node) / panels - 0.5
        mean += share / panels * kernel.of_lines(lag + across * width)
    return cross.sill - mean


@dataclass(frozen=True, kw_only=True)
class Cokriging(Prediction):
    """A `Prediction` of the second record, from a `PairSection`."""

    pair: PairEstimate

    @serial_blas()
    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        """Return the whole answer, with nothing left over for the trend to complete."""
        data, trend, delay = predictor.section, predictor.trend, self.pair.cross.delay
        assert isinstance(data, PairSection)
        exact = data.total + data.first.total <= EXACT_POINTS
        sections = data.first.around(at[0] - delay, at[-1] - delay), data.around(at[0], at[-1])
        roots = [each.root * (_VAGUE if exact else 1.0) for each in (data.first_trend, trend)]
        both = self._observed(sections, (data.first_trend, trend), roots)
        design = self.support.design(self.terms, at, None, trend.centre)
        drift = np.pad(design @ roots[1], ((0, 0), (roots[0].shape[1], 0)))
        # A block is not cut at the borders of sections: it goes with its centre.
        own = np.flatnonzero(predictor.answers_for(at))
        found = Kriged(np.zeros((len(at), 1 + len(self.terms))), np.zeros(len(at)))
        offsets = [section.offset for section in sections]
        tiles = [(0, len(own), both)] if exact else self._tiles(both, offsets, at[own])
        for start, stop, near in tiles if len(own) else ():
            system = self._system(*near)
            values, terms = np.split(standardised(system, system.whitened), [1])
            change = Trend.by_least_squares(trend.centre, values, terms, np.ones(len(terms)))
            for rows in (own[batch] for batch in batches(start, stop)):
                support = self.support.taking(rows)
                kriged = support.solve(system, self._to_both(support, near, at[rows]))
                residual, found.variance[rows] = change.complete(drift[rows], kriged)
                prediction = design[rows] @ trend.coefficients + residual
                found.explained[rows] = np.hstack([prediction, design[rows]])
        return found

    @property
    def _kernels(self) -> list[Kernel]:
        return [record.residual_model.kernel for record in self.pair.records]

    @property
    def _sill(self) -> float:
        return float(self._kernels[1].sills.sum())

    @property
    def _scale(self) -> float:
        """What the first record is multiplied by."""
        return np.sqrt(self._sill / self._kernels[0].sills.sum())

    def _observed(
        self, sections: Sequence[Section], trends: Sequence[Trend], roots: list[Floats]
    ) -> list[Measurements]:
        """Give each record the same columns: its residual, and the errors of both trends."""
        both = []
        for k, record in enumerate(self.pair.records):
            design = record.terms(0).design_of(sections[k].points, trends[k].centre)
            data = observe(record.residual_model, sections[k].points, design)
            drifts = [np.zeros((root.shape[1], len(design))) for root in roots]
            drifts[k] = (design @ roots[k]).T
            residual = data.columns[0] - design @ trends[k].coefficients[:, 0]
            both.append(data._replace(columns=np.vstack([residual, *drifts])))
        return both

    def _tiles(
        self, both: list[Measurements], offsets: list[int], at: Floats
    ) -> Iterator[tuple[int, int, list[Measurements]]]:
        """Yield ranges of the rising targets, each with the observations that serve it.

        Each record is cut at fixed counts of points from its start. A tile lies between consecutive
        cuts of either, so its neighbourhood depends on neither chunks nor targets.
        """
        runs = list(map(RunMeans.of, self._kernels, both, offsets))
        places = both[0].x + self.pair.cross.delay, both[1].x
        cuts = (x[Tiling().edges(k, len(x))[1:-1]] for x, k in zip(places, offsets, strict=True))
        ends = min(x[0] for x in places), max(x[-1] for x in places)
        borders = np.concatenate([ends[:1], np.union1d(*cuts), ends[1:]])
        served = pairwise([0, *np.searchsorted(at, borders[1:-1]), len(at)])
        for tile, (start, stop) in zip(pairwise(borders), served, strict=True):
            if stop > start:
                yield start, stop, [self._around(k, runs[k], places, tile) for k in range(2)]

    def _around(
        self, record: int, runs: RunMeans, places: Sequence[Floats], tile: tuple[float, float]
    ) -> Measurements:
        """Return the neighbourhood that a record would have alone, and a few points more."""
        own, other = places[record], places[1 - record]
        start, stop = edges = np.searchsorted(own, tile)
        (alone,) = Tiling().stacks(self._kernels[record], runs, edges, np.ones(1, int))
        # What a point of the other record adds is how far it departs from this one there.
        beside = other.take(np.searchsorted(other, tile)[:, None] + np.arange(-16, 16), mode="clip")
        partners = np.searchsorted(own, beside.reshape(-1, 1)) + np.arange(-2, 2)
        # A block may reach far beyond its tile.
        far = np.geomspace(1, REACH, 32 * isinstance(self.support, Means)).astype(int)
        more = runs.holding(np.concatenate([partners.ravel(), start - far, stop + far]))
        return runs.means.take(np.union1d(alone.runs, more[runs.in_reach(more, start, stop)]))

    def _system(self, first: Measurements, second: Measurements) -> System:
        scale, covariance = self._scale, self.pair.cross.without_sinusoids.covariance
        own = [
            between(kernel, *[Intervals(data.x, data.width)] * 2)
            for kernel, data in zip(self._kernels, (first, second), strict=True)
        ]
        across = _over(first, lambda x: _over(second, lambda y: covariance(y[:, None] - x)))
        across = self._sill - scale * across
        matrix = np.block([[scale**2 * own[0], across.T], [across, own[1]]])
        data = Measurements(first.x, scale**2 * first.noise, scale * first.columns).then(second)
        return system_of(self._sill, matrix, data, rounding_scale(self._kernels[1], matrix[0]))

    def _to_both(self, support: Support, both: list[Measurements], at: Floats) -> Floats:
        """Return the semivariogram from the targets to the observations of both records."""
        cross = self.pair.cross.without_sinusoids
        across = self._scale * _over(both[0], partial(_with_first, cross, support, at))
        own = support.semivariogram(Intervals(both[1].x, both[1].width), at)
        return np.hstack([support.mass * self._sill - across, own])
