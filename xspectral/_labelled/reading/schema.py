"""The names and units of what was fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

from xspectral._base.errors import DataError
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.axis import Axis, Label
from xspectral._labelled.units import Unit


class Key(NamedTuple):
    """One item of `by`."""

    name: str
    """Of the dimension that it gives the series."""
    source: str
    """The variable that is grouped, or a part of it such as "time.month"."""
    recipe: str | None = None
    """The grouper, if there is one."""


@dataclass(frozen=True)
class Schema:
    """What was read: enough to label results, and to read more data of the same kind."""

    values: Label
    axis: Axis
    dim: str
    by: str | None
    """The name of the last of the `keys`."""
    error: str | float | None
    """The name of the standard errors, or the one that every value has."""
    covariates: tuple[Label, ...]
    """One for each term of the trend. Those of one covariate of text share its name."""
    keys: tuple[Key, ...] = ()
    censored: str | None = None
    """The name of the flags."""
    instrument: Label | None = None
    instrument_type: str | None = None
    """The dtype of labels that were numbers."""
    block: float | str | tuple[str, str] | None = None
    """As `intervals.Recipe`."""
    declared: bool = False
    summed: bool = False
    """As in `GivenIntervals`."""
    form: str | None = None
    """The function that gives the underlying variable, such as "log"."""

    @property
    def measured(self) -> Label:
        """The quantity at a point. That of sums is their rate."""
        if not self.summed:
            return self.values
        unit = self.values.unit * self.axis.lag_unit**-1
        return replace(self.values, long_name=f"rate of {self.values.long_name}", unit=unit)

    @property
    def underlying(self) -> Label:
        """The Gaussian variable that the spectrum describes."""
        own = self.measured
        if self.form in (None, "unclipped"):
            return replace(own, long_name=f"unclipped {own.long_name}") if self.form else own
        unit = Unit.named(f"{self.form}({own.unit})" if own.unit else None, own.unit.registry)
        return replace(own, long_name=f"{self.form}({own.long_name})", unit=unit)

    @property
    def covariate_names(self) -> list[str]:
        return list(dict.fromkeys(label.name for label in self.covariates))

    @property
    def lag_unit(self) -> Unit:
        """For results, which are Quantities if either input was. Coordinates follow the axis."""
        return self.axis.lag_unit * Unit((), self.values.unit.registry)

    def explain(self, error: DataError, series: str = "") -> str:
        """Put the name of the variable at fault, and of the series, before a problem."""
        subject = {
            "values": repr(self.values.name),
            "coordinate": f"The coordinate {self.axis.label.name!r} of {self.values.name!r}",
            "error": f"The standard error {self.error!r} of {self.values.name!r}",
            "covariates": f"The covariate {quoted(self.covariate_names)}",
        }[error.role]
        return f"{subject}{f' ({series})' if series else ''} {error.problem}"

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Put names into what the plain-array layers raise."""
        try:
            yield
        except DataError as error:
            raise ValueError(self.explain(error)) from None
