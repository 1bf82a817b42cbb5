"""Any data of a finished fit's kind, as readings of its underlying variable."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspectral._base.options import TrendTerms, ValueKind
from xspectral._base.points import Points
from xspectral._base.threads import serial_blas
from xspectral._fit.values.censoring import with_bounds
from xspectral._linear.section import STRETCH_MARGIN, Section
from xspectral._model.interface import Estimate, Model, ValueModel
from xspectral._model.readings import Readings, require_in_range


@dataclass(frozen=True)
class Reader:
    values: ValueModel
    kind: ValueKind
    terms: TrendTerms
    model: Model | None = None
    """Only censored values and means need one."""
    component: int = 0
    offset_error: int | None = None
    """Gives this column of the root of the offsets' covariance, in place of the values."""

    @classmethod
    def under(cls, estimate: Estimate, series: int) -> Self:
        values, kind = estimate.values, estimate.options.kind
        assert values is not None
        assert kind is not None
        return cls(values, kind, estimate.terms(series), estimate.residual_model)

    @property
    def margin(self) -> int:
        """No reading depends on a point that lies further from it."""
        return STRETCH_MARGIN * self.kind.censored

    @serial_blas()
    def read(self, section: Section) -> Points:
        """Return the readings of the points that a section answers for."""
        readings, own = self.readings(section.points), section.own
        points = readings.underlying(self.values, self.model)[self.component]
        if self.offset_error is not None:
            assert self.values.instruments is not None
            errors = self.values.instruments.offset_root[readings.instrument, self.offset_error]
            return replace(points, y=errors)[own]
        if not readings.side[own].any():
            return points[own]
        assert self.model is not None
        y, known = points.y.copy(), points.known.copy()
        for inner, wide in section.stretches():
            if inner.stop > own.start and inner.start < own.stop:
                moved = with_bounds(points[wide], readings.side[wide], self.model, self.terms)
                moved = moved[inner.start - wide.start : inner.stop - wide.start]
                y[inner], known[inner] = moved.y, moved.known
        return replace(points, y=y, error_variance=known)[own]

    def readings(self, points: Points) -> Readings:
        if np.isfinite(points.y).all() and len(points):
            kind = replace(self.kind, power=self.values.transform.power, chosen=False)
            require_in_range(points.y.min(), points.y.max(), kind, self.values.transform.shift)
        return Readings.of(points, self.kind)
