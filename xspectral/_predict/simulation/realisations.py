"""Realisations of the fitted process, free or conditional on the data.

A conditional realisation is the prediction, plus the error of kriging a free one at the local
scale. So it has the prediction's `Distribution`.
"""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._linear.measurements import Measurements
from xspectral._model.local import Locality
from xspectral._predict.kriging.predictor import Predictor, Question
from xspectral._predict.kriging.simple import krige_exactly, krige_locally, points_used
from xspectral._predict.kriging.supports import Kriged
from xspectral._predict.kriging.trend import Trend
from xspectral._predict.simulation.field import Field, Stream

_VALUES_AT_ONCE = 2**23
_SCALE_LENGTH = 30.0  # In inverse cutoffs, about ten steps: how far the error of a scale persists.


@dataclass(frozen=True)
class Unconditional(Question):
    """Its answers are realisations about the trend and the jumps, at the record's mean scale.

    `detailed` ones end with their mean, their variance, and that of a new observation's noise.
    """

    _: KW_ONLY
    field: Field

    @property
    def outputs(self) -> int:
        return len(self.field.keys) + 3 * self.detailed

    def finish(
        self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged, near: Locality
    ) -> Floats:
        from scipy.special import ndtr

        mean, variance, errors = self._signal(trend, at, given, kriged, near)
        field, noise = self.field, near.noise * self.support.model.nugget
        if self.include_nugget:
            errors += np.sqrt(noise)[:, None] * field.white_at(Stream.TARGET_NOISE, at)
        if near.doubt.any():
            middles = (trend.jumps.after[1:] + trend.jumps.before[:-1]) / 2
            sizes = field.white(Stream.SIZE, np.searchsorted(middles, at))
            errors += np.sqrt(near.doubt[:, None]) * sizes
        if near.spread.any():
            spread, smooth = near.spread[:, None], field.smooth_at(Stream.SCALE, at, _SCALE_LENGTH)
            errors *= np.exp(np.sqrt(spread) * smooth / 2 - spread / 4)
        if trend.jumps:
            level, size, chance = (column[:, None] for column in trend.jumps.at(at))
            place = ndtr(field.white(Stream.JUMP, np.searchsorted(trend.jumps.after, at, "right")))
            errors += level + size * (place < chance)
        if self.include_nugget and self.spikes[0]:
            struck = ndtr(field.white_at(Stream.SPIKE, at)) < self.spikes[0]
            errors += struck * np.sqrt(self.spikes[1]) * field.white_at(Stream.SPIKE_SIZE, at)
        if not self.detailed:
            return (mean + errors).T
        return np.vstack([(mean + errors).T, mean.T, variance + noise * self.include_nugget, noise])

    def _signal(
        self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged, near: Locality
    ) -> tuple[Floats, Floats, Floats]:
        """Return its mean, its variance, and its (targets, realisations) errors."""
        mean = self.terms.design(at, given, trend.centre) @ trend.coefficients
        return mean, np.full(len(at), self.support.model.variance), self.field.signal(at)


@dataclass(frozen=True)
class Conditional(Unconditional):
    """Its answers are realisations given the data.

    The columns that are kriged are the values, each free realisation with its noise, and the terms.
    """

    def to_solve(self, data: Measurements) -> tuple[Measurements, Floats]:
        return _with_realisations(self.field, data, 0, np.arange(len(data.x))), self._trend_errors()

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        if predictor.system is not None:
            return krige_exactly(self.support, predictor.system, at)
        section, observed = self.window(predictor, at)
        used = np.flatnonzero(points_used(self.support, section, observed, at))
        batch, explained = max(_VALUES_AT_ONCE // len(observed.x), 1), []
        for keys in np.split(self.field.keys, range(batch, len(self.field.keys), batch)):
            field = replace(self.field, keys=keys)
            data = _with_realisations(field, observed, section.offset, used)
            kriged = krige_locally(self.support, section, data, at)
            values, realised, terms = np.split(kriged.explained, [1, 1 + len(keys)], axis=1)
            explained.append(realised)
        return Kriged(np.hstack([values, *explained, terms]), kriged.variance)

    def _signal(
        self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged, near: Locality
    ) -> tuple[Floats, Floats, Floats]:
        if not trend.own:
            errors = -trend.root @ self._trend_errors()[:, 1:]
            trend = replace(trend, coefficients=np.hstack([trend.coefficients, errors]))
        predicted, variance = trend.complete(self.terms.design(at, given, trend.centre), kriged)
        factor = near.factor(variance)
        errors = (self.field.signal(at) - predicted[:, 1:]) * np.sqrt(factor)[:, None]
        return predicted[:, :1], factor * variance, errors

    def _trend_errors(self) -> Floats:
        """Return draws for each term: zero for the values, then one for each realisation."""
        draws = self.field.white(Stream.TREND_ERROR, np.arange(len(self.terms)))
        return np.pad(draws, ((0, 0), (1, 0)))


def _with_realisations(
    field: Field, data: Measurements, offset: int, used: Integers
) -> Measurements:
    """Put a column after the values for each realisation, as observed at the `used` points."""
    noise = np.sqrt(data.noise[used, None]) * field.white(Stream.DATA_NOISE, offset + used)
    width = None if data.width is None else data.width[used]
    realised = np.zeros((len(field.keys), len(data.x)))
    realised[:, used] = (field.means(data.x[used], width) + noise).T
    return data._replace(columns=np.vstack([data.columns[:1], realised, data.columns[1:]]))
