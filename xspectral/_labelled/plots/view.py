"""The one series that a figure shows, and the plain arrays that it draws of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.errors import EmptySeriesError
from xspectral._base.options import ValueKind
from xspectral._base.points import Floats, Points
from xspectral._chunked.fitting import statistics
from xspectral._chunked.fitting.cleaning import events_of, without
from xspectral._chunked.fitting.samples import excerpt
from xspectral._chunked.record import Record, Source
from xspectral._chunked.underlying import underlying
from xspectral._labelled.estimation.matching import pair
from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._model.averaging import MeanKernel
from xspectral._model.interface import Model
from xspectral._model.readings import Readings

MOST_POINTS = 20_000
_FEWEST_POINTS = 1000  # Of each series of a pool.
_TARGETS = 2000
_BINS, _STEPS_PER_BIN = 24, 10


@dataclass(frozen=True, eq=False)
class View:
    fitted: Fitted
    member: Member
    name: str
    """Which series this is, if there are several."""
    data: Source | None
    pool: Sequence[tuple[Member, Source]] = ()
    """The series that share its model, itself among them, if there are data."""

    @property
    def model(self) -> Model:
        return self.member.estimate.model

    @property
    def source(self) -> Source:
        if self.data is None:
            raise ValueError("A saved fit holds no data to draw. Pass them as `data=`.")
        return self.data

    @cached_property
    def readings(self) -> Readings:
        """An even share of the data."""
        survey = self.source.survey
        if not survey.summary.count:
            raise EmptySeriesError("has no valid point to draw. Choose another with `series=`.")
        points = excerpt(survey, -(-survey.summary.count // MOST_POINTS), MOST_POINTS)
        return Readings.of(points, self.fitted.options.kind or ValueKind())

    def along_record(self) -> tuple[Floats, tuple[Floats, ...]]:
        """Return targets across the record, and the covariates. Only the data have those."""
        points, known = self.readings.points, self.readings.points.covariates
        return (self.targets, ()) if known is None else (points.x, tuple(known.T))

    @property
    def targets(self) -> Floats:
        return np.linspace(self.readings.points.x[0], self.source.survey.summary.stop, _TARGETS)

    def empirical_variogram(self, longest: float) -> statistics.Variogram | None:
        """Bin the residuals of all the series that share the model, less their known errors.

        There is none where values are censored. That of means gets back what they average away.
        """
        if self.data is None or self.readings.side.any():
            return None
        each = (part for member, source in self.pool for part in underlying(*member, source))
        pool = [(Member(own, k), s) for own, k, s in each if s.survey.summary.locations > 1]
        most = max(MOST_POINTS // max(len(pool), 1), _FEWEST_POINTS)
        parts = [_variogram(member, source, longest, most) for member, source in pool]
        if not parts:
            return None
        known = [source.survey.summary.error_variance for _, source in pool]
        error = np.average(known, weights=[part.counts.sum() + 1 for part in parts])
        if self.readings.points.width is not None:
            error -= MeanKernel.of(self.model.kernel).within(self.readings.points.width).mean()
        result = statistics.pool_variograms(parts)
        return result._replace(semivariance=result.semivariance - error)


def _variogram(member: Member, source: Source, longest: float, most: int) -> statistics.Variogram:
    """Leave out the trend, the jumps and the spikes, and use about `most` points at most."""
    survey = source.survey
    steps, crowded = longest / survey.summary.step, survey.summary.count > most // 4
    cleaned = without(events_of(*member, survey), survey)
    points = excerpt(cleaned, int(steps / (_BINS * _STEPS_PER_BIN)) + 1 if crowded else 1, most)
    points = _declustered(points, longest / (2 * _BINS))
    terms, fit = member.estimate.terms(member.place), member.fit
    # Sinusoids stay in, since the fitted variogram holds them.
    chosen = fit.coefficients * terms.given
    residuals = points.y - terms.design_of(points, fit.centre) @ chosen
    edges = np.linspace(0, longest, _BINS + 1)
    return statistics.variogram(Source(Record(points.x, residuals)), bins=edges)


def _declustered(points: Points, widest: float) -> Points:
    """Keep one point in each typical step. Pairs would otherwise show only the densest stretch."""
    steps = np.sort(np.diff(points.x))
    typical = steps[np.searchsorted(steps.cumsum(), steps.sum() / 2)]
    bins = np.round((points.x - points.x[0]) / min(typical, widest))
    return points[np.unique(bins, return_index=True)[1]]


def choose(fitted: Fitted, labels: Any, data: Any) -> View:
    """View the first fitted series that has the `labels`."""
    series, members, records = fitted.series, fitted.members, None
    if data is not None or fitted.observations is not None:
        observations, members = pair(fitted, data, "plot")
        series, records = observations.series, observations.records
    for number in _matching(series, {} if labels is None else labels):
        if (member := members[number]) and not member.estimate.constant:
            if records is None:
                return View(fitted, member, series.names()[number], None)
            pool = [
                (other, records.source(k))
                for k, other in enumerate(members)
                if other and other.estimate is member.estimate
            ]
            return View(fitted, member, series.names()[number], records.source(number), pool)
    raise ValueError(f"The series {labels} could not be fitted. Choose another with `series=`.")


def _matching(series: Dimensions, labels: Any) -> list[int]:
    if len(series.dims) == 1 and not isinstance(labels, Mapping):
        labels = {series.dims[0]: labels}
    numbers = xr.DataArray(np.arange(series.size).reshape(series.shape), series.coords, series.dims)
    try:
        return numbers.sel(labels).values.ravel().tolist()
    except KeyError, IndexError, ValueError, TypeError:
        raise ValueError(
            f"series={labels!r} matches none. Give a mapping from dimension to label; "
            f"the dimensions are: {quoted(series.dims)}."
        ) from None
