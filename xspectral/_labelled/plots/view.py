"""The one series that a figure shows, and the plain arrays that it draws of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.errors import EmptySeriesError
from xspectral._base.points import Floats, Points
from xspectral._chunked.arrays import computed
from xspectral._chunked.excerpts import excerpt
from xspectral._chunked.fitting import statistics
from xspectral._chunked.kriging import prediction
from xspectral._chunked.record import Record, Source
from xspectral._labelled.estimation.matching import pair
from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.layout import Layout
from xspectral._model.interface import Model

MOST_POINTS = 20_000
_TARGETS = 2000
_BINS, _STEPS_PER_BIN = 24, 10


@dataclass(frozen=True, eq=False)
class View:
    fitted: Fitted
    member: Member
    name: str
    """Which series this is, if there are several."""
    data: Source | None

    @property
    def model(self) -> Model:
        return self.member.estimate.model

    @property
    def source(self) -> Source:
        if self.data is None:
            raise ValueError("A saved fit holds no data to draw. Pass them as `data=`.")
        return self.data

    @cached_property
    def points(self) -> Points:
        """An even share of the data."""
        survey = self.source.survey
        if not survey.summary.count:
            raise EmptySeriesError("has no valid point to draw. Choose another with `series=`.")
        return excerpt(survey, -(-survey.summary.count // MOST_POINTS), MOST_POINTS)

    def kriged(self) -> tuple[Floats, ...]:
        """Return targets across the record, and the prediction and its variance there."""
        summary, known = self.source.survey.summary, self.points.covariates
        # Covariates are known only where the data are.
        at = np.linspace(summary.start, summary.stop, _TARGETS) if known is None else self.points.x
        covariates = () if known is None else tuple(known.T)
        return at, *computed(
            *prediction.krige(*self.member, self.source, at, covariates=covariates)
        )

    def empirical_variogram(self, longest: float) -> statistics.Variogram:
        """Bin the residuals from the trend, less their known errors, at a bounded cost."""
        survey, fit = self.source.survey, self.member.fit
        steps = longest / survey.summary.step
        crowded = survey.summary.count > MOST_POINTS // 4
        stride = int(steps / (_BINS * _STEPS_PER_BIN)) + 1 if crowded else 1
        points = _declustered(excerpt(survey, stride, MOST_POINTS), longest / (2 * _BINS))
        # Tones stay in, since the fitted variogram holds them.
        terms = self.member.estimate.terms(self.member.place)
        chosen = fit.coefficients * (terms.prior_precision == 0)
        trend = terms.design(points.x, points.covariates, fit.centre) @ chosen
        residuals = Source(Record(points.x, points.y - trend))
        result = statistics.variogram(residuals, max_lag=longest, bins=_BINS)
        return result._replace(semivariance=result.semivariance - survey.summary.error_variance)


def _declustered(points: Points, widest: float) -> Points:
    """Keep one point in each typical step. Pairs would otherwise show only the densest stretch."""
    steps = np.sort(np.diff(points.x))
    typical = steps[np.searchsorted(steps.cumsum(), steps.sum() / 2)]
    cells = np.round((points.x - points.x[0]) / min(typical, widest))
    return points[np.unique(cells, return_index=True)[1]]


def choose(fitted: Fitted, labels: Any, data: Any) -> View:
    """View the first fitted series that has the `labels`."""
    series, members, records = fitted.series, fitted.members, None
    if data is not None or fitted.observations is not None:
        observations, members = pair(fitted, data, "plot")
        series, records = observations.series, observations.records
    for number in _matching(series, {} if labels is None else labels):
        if member := members[number]:
            source = records.source(number) if records else None
            return View(fitted, member, series.names()[number], source)
    raise ValueError(f"The series {labels} could not be fitted. Choose another with `series=`.")


def _matching(series: Layout, labels: Any) -> list[int]:
    if len(series.dims) == 1 and not isinstance(labels, Mapping):
        labels = {series.dims[0]: labels}
    numbers = xr.DataArray(np.arange(series.size).reshape(series.shape), series.coords, series.dims)
    try:
        return numbers.sel(labels).values.ravel().tolist()
    except (KeyError, IndexError, ValueError, TypeError):
        raise ValueError(
            f"series={labels!r} matches none. Give a mapping from dimension to label; "
            f"the dimensions are: {quoted(series.dims)}."
        ) from None
