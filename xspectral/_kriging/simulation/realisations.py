"""Realisations of the fitted process, free or conditional on the data.

A conditional realisation is a free one, plus the kriging of what the data differ from it by.
"""

from dataclasses import dataclass, replace

import numpy as np

from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Integers, Points
from xspectral._kriging.prediction.predictor import Prediction, Predictor, solve_whole
from xspectral._kriging.prediction.supports import Kriged, Values
from xspectral._kriging.prediction.trend import Trend
from xspectral._kriging.simulation.field import Field
from xspectral._kriging.solvers.measurements import Measurements
from xspectral._kriging.solvers.simple import krige_exactly, krige_locally, points_used
from xspectral._kriging.solvers.system import System

_DATA_NOISE, _TARGET_NOISE, _TREND_ERROR = range(3)
_VALUES_AT_ONCE = 2**23


@dataclass(frozen=True)
class Unconditional:
    """A `Question` whose answers are realisations about the trend. It reads no data."""

    support: Values
    terms: TrendTerms
    include_nugget: bool
    field: Field
    radius: float = 0.0

    @property
    def outputs(self) -> int:
        return len(self.field.keys)

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        return Kriged(np.empty((len(at), 0)), np.zeros(len(at)))

    def finish(self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged) -> Floats:
        mean = self.terms.design(at, given, trend.centre) @ trend.coefficients
        return (mean + self._free(at)).T

    def _free(self, at: Floats) -> Floats:
        values = self.field.signal(at)
        if self.include_nugget:
            values += np.sqrt(self.support.model.nugget) * self.field.white_at(_TARGET_NOISE, at)
        return values


@dataclass(frozen=True)
class Conditional(Unconditional):
    """A `Question` whose answers are realisations given the data."""

    def solve(self, points: Points) -> Predictor:
        """Factorise a short record, and estimate its trend for each realisation."""
        centre = (points.x[0] + points.x[-1]) / 2
        data = self._prediction.observe(points, centre)
        data = _less_realisations(self.field, data, 0, np.arange(len(points)))
        draws = self.field.white(_TREND_ERROR, np.arange(len(self.terms)))
        return solve_whole(self.support, data, centre, self.terms, draws)

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        if isinstance(predictor.data, System):
            return krige_exactly(self.support, predictor.data, at)
        window = self._prediction.window(predictor.data, predictor.trend, at)
        used = np.flatnonzero(points_used(self.support, window, at))
        batch, explained = max(_VALUES_AT_ONCE // len(window.data.x), 1), []
        for keys in np.split(self.field.keys, range(batch, self.outputs, batch)):
            field = replace(self.field, keys=keys)
            data = _less_realisations(field, window.data, window.offset, used)
            kriged = krige_locally(self.support, replace(window, data=data), at)
            explained.append(kriged.explained[:, : len(keys)])
        return Kriged(np.hstack([*explained, kriged.explained[:, len(keys) :]]), kriged.variance)

    def finish(self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged) -> Floats:
        if not trend.own:
            errors = self.field.white(_TREND_ERROR, np.arange(len(self.terms)))
            trend = replace(trend, coefficients=trend.coefficients + trend.root @ errors)
        correction, _ = trend.complete(self.terms.design(at, given, trend.centre), kriged)
        return (correction + self._free(at)).T

    @property
    def _prediction(self) -> Prediction:
        return Prediction(self.support, self.terms, include_nugget=False)


def _less_realisations(
    field: Field, data: Measurements, offset: int, used: Integers
) -> Measurements:
    """Replace the values by their differences from each realisation, at the `used` points."""
    sets = len(field.keys)
    noise = np.sqrt(data.noise[used, None]) * field.white(_DATA_NOISE, offset + used)
    columns = np.zeros((sets + len(data.columns) - 1, len(data.x)))
    columns[:sets, used] = data.columns[0, used] - (field.signal(data.x[used]) + noise).T
    columns[sets:] = data.columns[1:]
    return data._replace(columns=columns)
