"""The names and units of what was fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
        labelled = error.role == "covariates" and any(each.levels for each in self.covariates)
        hint = " Every series must hold every label of a covariate of text." * labelled
        return f"{subject}{f' ({series})' if series else ''} {error.problem}{hint}"

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Put names into what the plain-array layers raise."""
        try:
            yield
        except DataError as error:
            raise ValueError(self.explain(error)) from None
