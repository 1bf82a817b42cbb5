"""What the values and the coordinate are, and how arguments are put in their units."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import blockwise, first_filled, is_lazy
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading import dates
from xspectral._labelled.reading.arrays import (
    Kind,
    kind_of,
    numbers,
    plain,
    require_room_for,
    texts,
)
from xspectral._labelled.units import Unit, attach, convert, counts_cycles, strip


@dataclass(frozen=True)
class Label:
    """The name and unit of a variable."""

    name: str
    long_name: str
    unit: Unit
    level: str | None = None
    """For a covariate of text, the label that this term is the indicator of."""
    levels: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: object, variable: xr.Variable, unit: Unit | None = None) -> Label:
        long_name = str(variable.attrs.get("long_name", name))
        return cls(str(name), long_name, strip(variable)[1] if unit is None else unit)

    def numbers(self, argument: Any, what: str) -> Any:
        """Return `argument` as floats in this variable's unit."""
        if self.level is not None:
            codes = self.codes(argument, what)
            return np.where(np.isnan(codes), np.nan, codes == self.levels.index(self.level))
        data, unit = strip(argument)
        return convert(numbers(data, what), unit, self.unit, what)

    def differences(self, argument: Any, what: str, power: int = 1) -> Any:
        """Return `argument` as floats in a power of the unit of this variable's differences."""
        data, unit = strip(argument)
        return convert(numbers(data, what), unit.difference, self.unit.difference**power, what)

    def codes(self, argument: Any, what: str) -> Any:
        """Return the place of each label among the `levels`, as floats."""
        return blockwise(partial(self._codes, what=what), plain(strip(argument)[0]))

    def _codes(self, block: Any, what: str) -> Floats:
        codes, found = pd.factorize(np.ravel(block))
        labels = texts(found)
        if unknown := sorted(set(labels.tolist()) - set(self.levels)):
            raise ValueError(
                f"{what} holds {quoted(unknown)}, for which no offset was fitted. "
                f"Choose from {quoted(self.levels)}."
            )
        places = [self.levels.index(label) for label in labels]
        return np.append(places, np.nan)[codes].reshape(np.shape(block))


@dataclass(frozen=True)
class Axis:
    """The coordinate. Dates and durations are counted in the label's unit."""

    label: Label
    kind: Kind = "number"
    origin: int = 0
    """The date that counts as zero, in seconds since 1970. Near the data, it keeps fine steps."""
    calendar: str = dates.STANDARD

    @property
    def lag_unit(self) -> Unit:
        """Values without a unit are pure numbers, as CF has it, but a length never is."""
        unit = self.label.unit
        return unit.difference if unit else replace(unit, unknowable=True)

    def positions(self, argument: Any, what: str) -> Any:
        """Return places on the axis as floats, lazily if they are lazy."""
        data = plain(strip(argument)[0])
        kind = kind_of(data)
        if self.kind == "date":
            return blockwise(partial(self._since_origin, what=what, whole=not is_lazy(data)), data)
        if self.kind == "duration" and kind != "number":
            return blockwise(partial(self._lasting, what=what), data)
        return self.label.numbers(argument, what)

    def lengths(self, argument: Any, what: str) -> Floats:
        """Return lags, periods or widths as floats."""
        require_room_for(argument, what, "Give fewer.")
        data = plain(strip(argument)[0])
        kind = kind_of(data)
        if self.kind != "number" and kind in ("duration", "text"):
            return self._lasting(np.asarray(data), what)
        if kind == "duration" and self.lag_unit:
            seconds = dates.lasting(np.asarray(data), "second")
            return convert(seconds, Unit.named("second"), self.lag_unit, what)
        return np.asarray(self.label.differences(argument, what))

    def frequencies(self, argument: Any, what: str, *, angular: bool) -> Floats:
        """Return frequencies in radians, or else cycles, for each unit of the axis."""
        require_room_for(argument, what, "Give fewer.")
        data, unit = strip(argument)
        values = np.asarray(numbers(data, what))
        if unit.registry is None and str(unit) != str(self.lag_unit**-1):
            # An attribute survives `omega / (2 * np.pi)`, so it cannot tell cycles from radians.
            unit = Unit.named(re.sub(r"\b(rad|radians?|cycles?)\b", "1", str(unit)))
        values = np.asarray(convert(values, unit, self.lag_unit**-1, what))
        if counts_cycles(unit, self.lag_unit) is angular:
            return values * (2 * np.pi) if angular else values / (2 * np.pi)
        return values

    def variable(self, dims: Any, positions: Floats, long_name: str) -> xr.Variable:
        """Label floats as places on the axis: as dates, if it holds dates."""
        if self.kind != "date":
            return attach(dims, positions, long_name, self.label.unit)
        stamps = dates.dates_at(positions, self.origin, self.calendar, str(self.label.unit))
        return xr.Variable(dims, stamps, {"long_name": long_name})

    def named(self, position: float) -> str:
        """Write a position as a date, or with its unit."""
        if self.kind == "date":
            return str(self.variable("place", np.array([position]), "").values[0])[:16]
        return f"{position:.6g} {self.label.unit.symbol}".rstrip()

    def _since_origin(self, block: Any, what: str, whole: bool) -> Floats:
        if pd.isna(block).all() if kind_of(block) == "number" else not block.size:
            return np.full(block.shape, np.nan)
        try:
            if kind_of(block) not in ("date", "text"):
                raise ValueError(f"it holds {kind_of(block)}s")
            if kind_of(block) == "text":
                block = dates.year_first(block, what, whole)
            return dates.since(block, self.origin, self.calendar, str(self.label.unit))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{what} must hold dates, as {self.label.name!r} does, but {error}. "
                "Give datetime64 or cftime dates, or text such as '2020-01-03'."
            ) from None

    def _lasting(self, block: Any, what: str) -> Floats:
        try:
            return dates.lasting(block, str(self.label.unit))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{what} must hold durations, or numbers of {self.label.unit}s: {error}."
            ) from None


def read_axis(name: str, variable: xr.Variable, time_unit: str, like: Unit) -> tuple[Axis, Any]:
    """Return the axis that a coordinate defines, and the coordinate as floats on it.

    Times have no unit of their own, so they give Quantities if the unit `like` does.
    """
    what, data = f"The coordinate {name!r}", plain(strip(variable)[0])
    seen = data
    if data.dtype.kind in "MO":
        seen, data = first_filled(data, lambda block: not pd.isna(block).all())
    kind = kind_of(seen)
    if kind not in ("date", "duration"):
        return Axis(Label.of(name, variable)), numbers(data, what)
    label = Label.of(name, variable, Unit.named(time_unit, like.registry))
    if kind == "duration":
        axis = Axis(label, kind)
    else:
        calendar = dates.calendar_of(seen)
        axis = Axis(label, kind, dates.earliest_second(seen, calendar), calendar)
    return axis, axis.positions(data, what)
