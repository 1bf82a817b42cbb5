"""The one series that a figure shows, and the plain arrays that it draws of it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.errors import EmptySeriesError
from xspectral._base.points import Floats, Points
from xspectral._chunked import fitting, prediction, statistics
from xspectral._chunked.blocks import computed
from xspectral._chunked.excerpts import excerpt
from xspectral._chunked.record import Record, Source
from xspectral._labelled.fitted import Fitted, Member
from xspectral._labelled.layout import Layout
from xspectral._labelled.messages import quoted
from xspectral._labelled.pairing import pair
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

    def significant_peaks(self) -> Floats:
        """Return ω of the peaks that are significant at 5%, which takes the data of the model."""
        if self.data is None or len(self.member.estimate.series) > 1:
            return np.empty(0)
        found = fitting.find_peaks(self.member.estimate, [self.data])
        return found.omega[found.p_value < 0.05]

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
        points = excerpt(survey, stride, MOST_POINTS)
        design = self.fitted.options.trend.design(points.x, points.covariates, fit.centre)
        residuals = Source(Record(points.x, points.y - design @ fit.coefficients))
        result = statistics.variogram(residuals, max_lag=longest, bins=_BINS)
        return result._replace(semivariance=result.semivariance - survey.summary.error_variance)


def choose(fitted: Fitted, labels: Mapping[Hashable, Any] | None, data: Any) -> View:
    """View the first fitted series that has the `labels`."""
    series, members, records = fitted.series, fitted.members, None
    if data is not None or fitted.observations is not None:
        observations, members = pair(fitted, data, "plot")
        series, records = observations.series, observations.records
    for number in _matching(series, labels or {}):
        if member := members[number]:
            source = records.source(number) if records else None
            return View(fitted, member, series.names()[number], source)
    raise ValueError(f"The series {labels} could not be fitted. Choose another with `series=`.")


def _matching(series: Layout, labels: Mapping[Hashable, Any]) -> list[int]:
    numbers = xr.DataArray(np.arange(series.size).reshape(series.shape), series.coords, series.dims)
    try:
        return numbers.sel(labels).values.ravel().tolist()
    except (KeyError, IndexError, ValueError, TypeError):
        raise ValueError(
            f"series={labels!r} matches none. Give a mapping from dimension to label; "
            f"the dimensions are: {quoted(series.dims)}."
        ) from None
