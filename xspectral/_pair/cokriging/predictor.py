"""Universal cokriging: from all the points of a short pair, or tile by tile.

The first record is scaled to the variance of the second. Their joint covariance is then that sill
less a semivariogram, and both make one `System`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from xspectral._base.points import Floats, Integers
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
from xspectral._linear.tiles import FINE, Tiling
from xspectral._model.averaging import Intervals
from xspectral._pair.cokriging.supports import WithFirst, over
from xspectral._pair.estimate import PairEstimate
from xspectral._predict.kriging.predictor import Prediction, Predictor
from xspectral._predict.kriging.simple import batches
from xspectral._predict.kriging.supports import Kriged, Means, Support, Values
from xspectral._predict.kriging.trend import Trend

# Each trend enters as a random term about its fitted self. Where all the points are at hand, its
# errors are this many times larger, so that both records estimate it anew.
_VAGUE = 100.0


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


@dataclass(frozen=True)
class _Joint:
    """Observations of both records, and the system in which they stand in some `order`."""

    first: Measurements
    second: Measurements
    order: Integers
    system: System


@dataclass(frozen=True, kw_only=True)
class Cokriging(Prediction):
    """A `Prediction` of the second record, from a `PairSection`."""

    pair: PairEstimate
    with_first: WithFirst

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
        joints = (
            [(0, len(own), self._joined(both, np.arange(data.total + data.first.total)))]
            if exact
            else self._tiles(both, [section.offset for section in sections], at[own])
        )
        for start, stop, joint in joints if len(own) else ():
            values, terms = np.split(standardised(joint.system, joint.system.whitened), [1])
            change = Trend.by_least_squares(trend.centre, values, terms, np.ones(len(terms)))
            for rows in (own[batch] for batch in batches(start, stop)):
                support = self.support.taking(rows)
                kriged = support.solve(joint.system, self._to_both(support, joint, at[rows]))
                residual, found.variance[rows] = change.complete(drift[rows], kriged)
                prediction = design[rows] @ trend.coefficients + residual
                found.explained[rows] = np.hstack([prediction, design[rows]])
        return found

    @property
    def _sill(self) -> float:
        return float(self.support.model.kernel.sills.sum())

    @property
    def _scale(self) -> float:
        """What the first record is multiplied by."""
        return np.sqrt(self._sill / self.pair.first.residual_model.kernel.sills.sum())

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
    ) -> Iterator[tuple[int, int, _Joint]]:
        """Yield ranges of the rising targets, each with the observations that serve it.

        Each record is cut at fixed counts of points from its start. A tile lies between consecutive
        cuts of either, so its neighbourhood depends on neither chunks nor targets.
        """
        kernels = (record.residual_model.kernel for record in self.pair.records)
        runs = list(map(RunMeans.of, kernels, both, offsets))
        places = both[0].x + self.pair.cross.delay, both[1].x
        cuts = [
            x[Tiling().edges(offset, len(x))[1:-1]]
            for x, offset in zip(places, offsets, strict=True)
        ]
        ends = min(x[0] for x in places), max(x[-1] for x in places)
        borders = np.concatenate([ends[:1], np.union1d(*cuts), ends[1:]])
        served = pairwise([0, *np.searchsorted(at, borders[1:-1]), len(at)])
        for (low, high), (start, stop) in zip(pairwise(borders), served, strict=True):
            if stop > start:
                yield start, stop, self._around(runs, places, low, high)

    def _around(
        self, runs: list[RunMeans], places: Sequence[Floats], low: float, high: float
    ) -> _Joint:
        """Factorise the neighbourhood of a tile. `places` are the points' in the second record."""
        inside = [np.searchsorted(x, [low, high]) for x in places]
        probes, values = (
            low + (high - low) * np.array([0.03, 0.51, 0.97]),
            Values(self.support.model),
        )
        cores = []
        for k, (start, stop) in enumerate(inside):
            # What a point of the other record adds is how far it departs from this one there.
            beside = places[1 - k].take(inside[1 - k][:, None] + np.arange(-16, 16), mode="clip")
            partners = np.searchsorted(places[k], beside.reshape(-1, 1)) + np.arange(-2, 2)
            # A block may reach far beyond its tile.
            far = np.geomspace(1, REACH, 32 * isinstance(self.support, Means)).astype(int)
            rows = np.concatenate(
                [np.arange(start, stop), partners.ravel(), start - far, stop + far]
            )
            cores.append(runs[k].holding(rows))
        for effort in FINE.attempts():
            chosen, late = [], []
            for own, core, (start, stop) in zip(runs, cores, inside, strict=True):
                near = own.around(own.holding(start), own.holding(stop), effort.size)
                early, every = np.append(core, near[: -effort.late]), np.union1d(core, near)
                every = every[own.in_reach(every, start, stop)]
                chosen.append(own.means.take(every))
                late.append(~np.isin(every, early))
            joint = self._joined(chosen, np.argsort(np.concatenate(late), kind="stable"))
            to_probes = self._to_both(values, joint, probes)
            if effort.suffices(joint.system, to_probes, np.concatenate(late).sum()):
                break
        return joint

    def _joined(self, both: list[Measurements], order: Integers) -> _Joint:
        (first, second), scale, covariance = both, self._scale, self.with_first.cross.covariance
        own = [
            between(record.residual_model.kernel, *[Intervals(data.x, data.width)] * 2)
            for record, data in zip(self.pair.records, both, strict=True)
        ]
        across = over(first, lambda x: over(second, lambda y: covariance(y[:, None] - x)))
        across = self._sill - scale * across
        matrix = np.block([[scale**2 * own[0], across.T], [across, own[1]]])[np.ix_(order, order)]
        scaled = Measurements(first.x, scale**2 * first.noise, scale * first.columns)
        data = scaled.then(second).take(order)
        size = rounding_scale(self.support.model.kernel, matrix[0])
        return _Joint(first, second, order, system_of(self._sill, matrix, data, size))

    def _to_both(self, support: Support, joint: _Joint, at: Floats) -> Floats:
        """Return the semivariogram from the targets to the observations of a system."""
        across = self._scale * over(joint.first, partial(self.with_first, support, at))
        own = support.semivariogram(Intervals(joint.second.x, joint.second.width), at)
        return np.hstack([support.mass * self._sill - across, own])[:, joint.order]
