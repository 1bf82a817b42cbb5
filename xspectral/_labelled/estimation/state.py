"""Everything that a fit consists of."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xspectral._base.options import Options
from xspectral._base.points import Flags, Floats
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.reading.records import Observations
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.units import Unit
from xspectral._model.interface import Estimate, SeriesFit


class Member(NamedTuple):
    """A series, as the estimate that it took part in and its place there."""

    estimate: Estimate
    place: int

    @property
    def fit(self) -> SeriesFit:
        return self.estimate.series[self.place]


@dataclass(frozen=True, eq=False)
class Fitted:
    """The estimates of all series, their labels, and the data unless the fit was saved."""

    schema: Schema
    series: Dimensions
    pool: tuple[Hashable, ...]
    estimates: tuple[Estimate | None, ...]
    """One for each entry of `models`, or None where nothing could be fitted."""
    kept: Flags
    """Whether each series took part in its estimate."""
    notes: tuple[str, ...]
    observations: Observations | None

    @cached_property
    def models(self) -> Dimensions:
        return self.series.without(self.pool)

    @cached_property
    def pools(self) -> list[list[int]]:
        """The numbers of the series of each estimate, in its own order."""
        return [pool[self.kept[pool]].tolist() for pool in self.series.pools(self.pool)]

    @cached_property
    def members(self) -> list[Member | None]:
        members: list[Member | None] = [None] * self.series.size
        for estimate, pool in zip(self.estimates, self.pools, strict=True):
            for place, series in enumerate(pool):
                members[series] = Member(estimate, place) if estimate else None
        return members

    @property
    def successes(self) -> list[Estimate]:
        """The estimates that have a spectrum, or else those of constants. There is at least one."""
        found = [estimate for estimate in self.estimates if estimate is not None]
        return [estimate for estimate in found if not estimate.constant] or found

    @property
    def options(self) -> Options:
        return self.successes[0].options

    @property
    def variance_unit(self) -> Unit:
        return self.schema.underlying.unit.difference**2

    @property
    def density_unit(self) -> Unit:
        return self.variance_unit * self.schema.axis.lag_unit

    def of_estimates(self, read: Callable[[Estimate], Any]) -> Floats:
        """Lay out one number of each estimate."""
        values = [np.nan if estimate is None else read(estimate) for estimate in self.estimates]
        return np.array(values, float).reshape(self.models.shape)

    def of_members(self, read: Callable[[Member], Any]) -> Floats:
        """Lay out one number of each series."""
        values = [np.nan if member is None else read(member) for member in self.members]
        return np.array(values, float).reshape(self.series.shape)
