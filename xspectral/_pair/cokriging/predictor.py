"""Universal cokriging: from all the points of a short pair, or tile by tile."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._linear.measurements import Measurements, observe
from xspectral._linear.section import Section
from xspectral._linear.system import EXACT_POINTS, between, with_rounding
from xspectral._model.averaging import Intervals
from xspectral._pair.cokriging.neighbourhood import halo_of, tiles
from xspectral._pair.cokriging.supports import WithFirst, over, with_second
from xspectral._pair.estimate import PairEstimate
from xspectral._predict.kriging.predictor import Prediction, Predictor
from xspectral._predict.kriging.supports import Kriged
from xspectral._predict.kriging.trend import Trend

# Each trend enters as a random term about its fitted self. Where all the points are at hand, its
# errors are this many times larger, so that both records estimate it anew. More would cost digits.
_VAGUE = 100.0
_BATCH = 512  # Targets at a time, which bounds the (targets, observations) temporaries.


@dataclass(frozen=True, kw_only=True)
class PairSection(Section):
    """A section of the second record, with the part of the first that bears on it."""

    first: Section
    first_trend: Trend


def together(first: Predictor, second: Predictor, low: float, high: float) -> Predictor:
    """Join predictors that hold sections, into one that answers from `low` to `high`."""
    assert isinstance(first.data, Section)
    own: dict[str, Any] = vars(second.data) | {"low": low, "high": high}
    return second._replace(data=PairSection(**own, first=first.data, first_trend=first.trend))


@dataclass(frozen=True, kw_only=True)
class Cokriging(Prediction):
    """A `Prediction` of the second record, from a `PairSection`."""

    pair: PairEstimate
    with_first: WithFirst

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        data = predictor.data
        assert isinstance(data, PairSection)
        sections, trends = (data.first, data), (data.first_trend, predictor.trend)
        # A block is not cut at the borders of sections: it goes with its centre.
        own = np.flatnonzero(predictor.answers_for(at))
        runs: Iterable[tuple[slice, list[Integers]]]
        if data.total + data.first.total <= EXACT_POINTS:
            trends = tuple(replace(trend, root=_VAGUE * trend.root) for trend in trends)  # type: ignore[assignment]
            runs = [(slice(None), [np.arange(section.total) for section in sections])]
        else:
            halos = [halo_of(record.residual_model) for record in self.pair.records]
            runs = tiles(sections, (-self.pair.cross.delay, 0.0), halos, at[own])
        found = Kriged(np.zeros((len(at), 1 + len(self.terms))), np.zeros(len(at)))
        for run, chosen in runs if len(own) else ():
            system = self._system(sections, trends, chosen)
            for rows in np.array_split(own[run], len(own[run]) // _BATCH + 1):
                question = self.taking(rows)
                found.explained[rows], found.variance[rows] = question._krige(
                    *system, trends[1], at[rows]
                )
        return found

    def _system(
        self, sections: Sequence[Section], trends: Sequence[Trend], chosen: list[Integers]
    ) -> tuple[list[Measurements], Floats, Floats]:
        """Return the observations, the Cholesky factor of their covariance, and L⁻¹ residuals."""
        from scipy.linalg import cholesky, solve_triangular

        data, blocks, residuals, sills = [], [], [], []
        for record, section, trend, rows in zip(
            self.pair.records, sections, trends, chosen, strict=True
        ):
            points, model = section.points[rows], record.residual_model
            design = record.terms(0).design_of(points, trend.centre)
            data.append(observe(model, points, design))
            drift, sill = design @ trend.root, model.kernel.sills.sum()
            own = Intervals(points.x, points.width)
            block = sill - between(model.kernel, own, own) + drift @ drift.T
            blocks.append(block + np.diag(data[-1].noise))
            residuals.append(points.y - design @ trend.coefficients[:, 0])
            sills.append(sill + np.sum(drift**2, axis=1))
        covariance = self.with_first.cross.covariance
        across = over(data[0], lambda x: over(data[1], lambda y: covariance(y[:, None] - x)))
        matrix = np.block([[blocks[0], across.T], [across, blocks[1]]])
        size = np.concatenate(sills)
        factor = with_rounding(
            lambda rounding: cholesky(
                matrix + np.diag(rounding * size), lower=True, check_finite=False
            )
        )
        whitened = solve_triangular(
            factor, np.concatenate(residuals), lower=True, check_finite=False
        )
        return data, factor, whitened

    def _krige(
        self, data: list[Measurements], factor: Floats, whitened: Floats, trend: Trend, at: Floats
    ) -> Kriged:
        """Return the whole answer, with nothing left over for the trend to complete."""
        from scipy.linalg import solve_triangular

        design = self.support.design(self.terms, at, None, trend.centre)
        drift, (variance, own) = design @ trend.root, with_second(self.support, at, data[1])
        own += drift @ trend.root.T @ data[1].columns[1:]
        covariance = np.hstack([over(data[0], partial(self.with_first, self.support, at)), own])
        loadings = solve_triangular(factor, covariance.T, lower=True, check_finite=False)
        prediction = design @ trend.coefficients[:, 0] + whitened @ loadings
        variance = variance + np.sum(drift**2, axis=1) - np.sum(loadings**2, axis=0)
        return Kriged(np.column_stack([prediction, design]), variance)
