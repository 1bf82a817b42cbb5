"""Values of any kind, as readings of the underlying Gaussian variable.

Each becomes a value and a variance of its own, which the likelihood and the solvers take as they
take a known error. Censored ones then still stand at their bounds: `censoring` moves those.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspectral._base.errors import DataError
from xspectral._base.options import ValueKind
from xspectral._base.points import Floats, Integers, Points
from xspectral._model.averaging import MeanKernel
from xspectral._model.interface import Model, ValueModel
from xspectral._model.transform import Transform

_LIMITS = "Mask or `clip` those values, or widen `limits`."


@dataclass(frozen=True)
class Readings:
    """Points as they were measured, with the columns that `ValueKind` describes taken apart."""

    points: Points
    side: Floats
    """-1 where the underlying variable is at most what the value gives, 1 at least, else 0."""
    flagged: Floats
    """The same, but only where the quantity itself is unknown."""
    instrument: Integers

    @classmethod
    def of(cls, points: Points, kind: ValueKind) -> Self:
        columns = [] if points.covariates is None else list(points.covariates.T)
        width = np.ascontiguousarray(columns.pop()) if kind.averaged else None
        instrument = columns.pop() if kind.instruments else np.zeros(len(points))
        flagged = columns.pop() if kind.flagged else np.zeros(len(points))
        at_limit = (points.y >= kind.high).astype(float) - (points.y <= kind.low)
        covariates = np.column_stack(columns) if columns else None
        own = replace(points, covariates=covariates, width=width)
        return cls(own, np.where(flagged, flagged, at_limit), flagged, instrument.astype(np.int64))

    def underlying(self, values: ValueModel, model: Model | None) -> list[Points]:
        """Return them in the variable's terms: as one series, or two for directions."""
        points, transform, instruments = self.points, values.transform, values.instruments
        y, known = points.y, points.error_variance
        if transform != Transform():
            y = transform.forward(y)
            if points.width is not None and model is not None:
                within = np.maximum(MeanKernel.of(model.kernel).within(points.width), 0)
                y = transform.mean_giving(points.y, within)
            if known is not None:
                # At zero a root is infinitely steep, so the slope is taken one error above that.
                clear = np.sqrt(known + np.finfo(float).tiny) - transform.shift
                known = known * transform.slope(np.maximum(points.y, clear)) ** 2
        if instruments is not None:
            if not (counts := instruments.count[self.instrument]).all():
                raise DataError(
                    f"holds {np.count_nonzero(counts == 0):,} points from an instrument that this "
                    "series was not fitted to. Leave them out, or fit again with them."
                )
            y = y - instruments.offset[self.instrument]
            known = instruments.excess[self.instrument] + (0.0 if known is None else known)
        parts = (y,) if values.circle is None else values.circle.components(y)
        return [replace(points, y=part, error_variance=known) for part in parts]


def require_in_range(least: float, greatest: float, kind: ValueKind, shift: float = 0.0) -> None:
    """Refuse values that pass the limits, or that have no transform after a `shift`."""
    if least < kind.low:
        raise DataError(f"holds {least:g}, below the lower of `limits`, {kind.low:g}. {_LIMITS}")
    if greatest > kind.high:
        raise DataError(
            f"holds {greatest:g}, above the upper of `limits`, {kind.high:g}. {_LIMITS}"
        )
    if kind.power is None or kind.shifted or least + shift > 0:
        return
    if least + shift < 0 or kind.power <= 0 or kind.chosen:
        name = "logarithm" if kind.power == 0 else "Box-Cox transform"
        raise DataError(
            f"holds {least:g}, which has no {name}. If that is the least that the quantity can be, "
            f"as a dry hour is, pass `limits=({least:g}, None)`. If it stands for a value below "
            "detection, give the detection limit in its place, and flag it with `censored`."
        )


def fixed_shift(kind: ValueKind) -> float:
    """Return what takes a negative lower limit to zero."""
    return -kind.low if kind.power is not None and -np.inf < kind.low < 0 else 0.0
