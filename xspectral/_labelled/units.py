"""Units, whether they arrive as pint Quantities or as `units` attributes.

A unit is kept as text, so that one which pint cannot parse still travels, and pint is imported
only when something has to be converted.
"""

import re
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
import xarray as xr

from xspectral._chunked.arrays import blockwise, is_lazy
from xspectral._labelled.messages import warn

# Scales with an offset cannot be multiplied. Their differences can.
_DIFFERENCES = {"degC": "delta_degC", "degF": "delta_degF"}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

# Units as UDUNITS and the CF conventions spell them, in words that pint reads. cf-xarray reads
# these too, but only by replacing the user's registry with its own.
_DEGREES = r"(?:degrees?|degs?|°)[_ ]?"
_SPELLINGS = {
    rf"{_DEGREES}C|(?:{_DEGREES})?celsius|℃": "degC",
    rf"{_DEGREES}F|(?:{_DEGREES})?fahrenheit|℉": "degF",
    rf"{_DEGREES}K|(?:{_DEGREES})?kelvins?": "kelvin",
    r"degrees?_?(?:north|east|true|[NET])|degrees|arc_degrees?": "degree",
    r"gpm|met(?:er|re)s?": "meter",
    r"kilomet(?:er|re)s?": "kilometer",
    r"days?": "day",
    r"hours?": "hour",
    r"seconds?": "second",
    r"ppmv": "ppm",
    r"ppbv?": "(1e-9)",
}
# Names that pint reads as something else: to it, these are nano-miles, gallons and picopints.
_HOMONYMS = {
    r"nmiles?": "nautical_mile",
    r"^gal$": "Gal",
    r"mgals?": "mGal",
    r"[uµμ]gals?": "microgalileo",
    r"mb": "millibar",
    r"barrels?|bbl": "oil_barrel",
    r"gauss": "(1e-4 tesla)",
    r"oersteds?|Oe": "(79.577472 ampere/meter)",
    r"cps": "(1/second)",
    r"ua": "astronomical_unit",
    # Each of these has two meanings in use, so neither is assumed.
    r"ppt|mcd|nt|ph": "ambiguous_unit",
}
_LETTER = r"[A-Za-zµμ°%)]"
# "m2" and "s-1" are powers, but "1e-3" is a number and "inH2O" a name.
_POWER = re.compile(rf"(?<={_LETTER})(?<![\d.][eE])([-+]?\d+)(?!\w)")
_PRODUCT = re.compile(r"(?<![\d.])[.·](?=\D)|(?<=\d)[.·](?=[^\d\seE])|(?<=[^\W\d])-(?=[^\W\d])")


@dataclass(frozen=True)
class Unit:
    """A product of powers of named units. With no factors, the unit is unknown."""

    factors: tuple[tuple[str, int], ...] = ()
    registry: Any = None
    """The input's pint registry, if results are to be Quantities."""
    unknowable: bool = False
    """Whether a factor is missing, so that no product with this unit is known either."""

    @classmethod
    def named(cls, text: object, registry: Any = None) -> Self:
        text = "" if text is None else str(text).strip()
        return cls(((text, 1),) if text else (), registry)

    def __bool__(self) -> bool:
        return bool(self.factors)

    def __mul__(self, other: Unit) -> Unit:
        powers = dict(self.factors)
        for name, power in other.factors:
            powers[name] = powers.get(name, 0) + power
        factors = tuple((name, power) for name, power in powers.items() if power)
        registry = other.registry if self.registry is None else self.registry
        if self.unknowable or other.unknowable:
            return Unit((), registry, unknowable=True)
        return Unit(factors or ((("1", 1),) if powers else ()), registry)

    def __pow__(self, exponent: int) -> Unit:
        return replace(self, factors=tuple((name, p * exponent) for name, p in self.factors))

    def __str__(self) -> str:
        if len(self.factors) == 1 and self.factors[0][1] == 1:
            return self.factors[0][0]
        factors = [(name, power) for name, power in self.factors if name != "1"]
        above = " ".join(_raised(name, power) for name, power in factors if power > 0)
        below = "".join(f"/{_raised(name, -power)}" for name, power in factors if power < 0)
        return (above or "1") + below if self else ""

    def __reduce__(self) -> tuple[Any, ...]:
        # A registry cannot be pickled. Like pint's own objects, this comes back in the default one.
        return restore_unit, (self.factors, self.registry is not None, self.unknowable)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def difference(self) -> Unit:
        """The unit of a difference of two values: of a lag, or of a standard deviation."""
        names = [(_of_differences(_split_epoch(name)[0]), power) for name, power in self.factors]
        return replace(self, factors=tuple(names))

    @property
    def angular(self) -> Unit:
        """Radians for each of this unit."""
        return Unit.named("rad") * self**-1 if self else self

    @property
    def symbol(self) -> str:
        """The unit as a person would write it, for summaries and plots."""
        parsed = None if self.registry is None else self.parse(self.registry)
        text = str(self) if parsed is None else f"{parsed:~P}"
        text = re.sub(r"delta_deg|Δ°", "°", _of_differences(text))
        text = re.sub(r"\^(-?\d+)(?![.\d])", lambda power: power[1].translate(_RAISED), text)
        return "" if text == "1" else text

    def parse(self, registry: Any) -> Any:
        """Return the pint unit, or None if `registry` does not know it."""
        scale, unit = self.measure(registry)
        return unit if scale == 1 else None

    def measure(self, registry: Any) -> tuple[float, Any]:
        """Return a number and a pint unit, since CF allows "1e-3 m". The unit may be None."""
        # pint's parser fails on free text in many different ways.
        # A Quantity's unit is in pint's own words.
        own = str(self) if self.registry is not None else _without_homonyms(str(self))
        for text in (own, _for_pint(own)):
            with suppress(Exception):
                return 1.0, registry.Unit(text)
        with suppress(Exception):
            quantity = registry.Quantity(1.0) * registry.parse_expression(text)
            # In "m - 1", pint sees a subtraction.
            if quantity.magnitude > 0 and not re.search(r"(?<![*^eE(])[-+]", text):
                return float(quantity.magnitude), quantity.units
        return 1.0, None


def restore_unit(
    factors: tuple[tuple[str, int], ...], quantified: bool, unknowable: bool = False
) -> Unit:
    return Unit(factors, _default_registry() if quantified else None, unknowable)


def is_quantity(data: object) -> bool:
    pint = sys.modules.get("pint")
    return pint is not None and isinstance(data, pint.Quantity)


def strip(argument: Any) -> tuple[Any, Unit]:
    """Split an xarray object, a Quantity or anything else into bare data and its unit."""
    if isinstance(argument, xr.DataArray | xr.Variable):
        data, unit = strip(argument.data)
        return data, unit or Unit.named(argument.attrs.get("units"))
    if isinstance(argument, list | tuple) and argument and all(map(is_quantity, argument)):
        argument = type(argument[0]).from_sequence(argument)
    # `.chunk()` hides a Quantity inside the dask array.
    quantity = argument._meta if is_lazy(argument) else argument
    if not is_quantity(quantity):
        return argument, Unit()
    unit = Unit.named(f"{quantity.units:D}", quantity._REGISTRY)
    if quantity is argument:
        return argument.magnitude, unit
    return blockwise(_magnitude, argument, quantity.dtype), unit


def convert(values: Any, given: Unit, wanted: Unit, what: str) -> Any:
    """Express float `values` in the `wanted` unit. Bare numbers are in it already."""
    if not given or str(given) == str(wanted) or (not wanted and given.registry is None):
        return values
    registry = (given * wanted).registry or _default_registry()
    (step, epoch), (wanted_step, wanted_epoch) = _split_epoch(str(given)), _split_epoch(str(wanted))
    if epoch and wanted_epoch:
        unit = Unit.named(wanted_step)
        shift = convert(_seconds(wanted_epoch, epoch, what), Unit.named("second"), unit, what)
        return convert(values, Unit.named(step), unit, what) + shift
    (scale, source), (wanted_scale, target) = given.measure(registry), wanted.measure(registry)
    known = source is not None and target is not None
    compatible = known and source.is_compatible_with(target)
    # An attribute outlives arithmetic: `record.var()` still claims to be in the record's unit.
    if given.registry is None and not compatible and not (known and np.ndim(values)):
        warn(f"{what} is in {str(given)!r}, which is taken to be the same as {str(wanted)!r}.")
        return values
    if not compatible:
        raise ValueError(
            f"{what} has the unit {str(given)!r}, which cannot be converted to "
            f"{repr(str(wanted)) if wanted else 'match data that have no units'}. "
            "Give it a unit of the same dimension, or pass bare numbers."
        )
    if scale != wanted_scale:
        return registry.Quantity(values * scale, source).m_as(target) / wanted_scale
    return values if source == target else registry.Quantity(values, source).m_as(target)


def counts_cycles(unit: Unit, lag: Unit) -> bool | None:
    """Say whether a Quantity counts cycles (Hz) or an angle, or None if it does not say."""
    if unit.registry is None:
        return None
    # pint knows that a cycle is 2π radians, but takes both a radian and a hertz for 1/s. The lag
    # may be an angle too, so it is what is counted over one lag that tells.
    counted = (unit * lag).measure(unit.registry)[1]
    if counted is not None and "radian" in f"{unit.registry.get_root_units(counted)[1]:D}":
        return False
    return True if "hertz" in str(unit) else None


def attach(dims: Any, data: Any, long_name: str, unit: Unit | None = None) -> xr.Variable:
    """Label an output: as a Quantity if the input was one, or else with a `units` attribute."""
    attrs = {"long_name": long_name}
    data = data if hasattr(data, "chunks") else np.asarray(data)
    if unit:
        parsed = None if unit.registry is None else unit.parse(unit.registry)
        if parsed is None:
            attrs["units"] = str(unit)
        else:
            data = unit.registry.Quantity(data, parsed)
    return xr.Variable(dims, data, attrs)


def as_coordinate(name: str, variable: xr.Variable) -> xr.Coordinates:
    """Make a coordinate, with an index where xarray would make one and nothing has to be loaded."""
    data, unit = strip(variable.data) if is_quantity(variable.data) else (None, Unit())
    if variable.dims != (name,) or variable.chunks is not None:
        return xr.Coordinates({name: variable}, indexes={})
    if not unit:
        return xr.Coordinates({name: variable})
    holds_arrays = unit.registry.force_ndarray or unit.registry.force_ndarray_like
    # Importing pint-xarray alters the global registry, and it refuses any that is not so altered.
    if "pint_xarray" not in sys.modules or not holds_arrays:
        attrs = variable.attrs | {"units": str(unit)}
        return xr.Coordinates({name: (name, data, attrs)})
    bare = xr.Dataset(coords={name: (name, data, variable.attrs)})
    return bare.pint.quantify({name: unit.parse(unit.registry)}).coords


def _default_registry() -> Any:
    import pint

    return pint.get_application_registry()


def _of_differences(name: str) -> str:
    return _DIFFERENCES.get(_for_pint(name), name)


def _seconds(start: str, stop: str, what: str) -> float:
    """Return the time between two epochs. Only in one month is it the same in every calendar."""
    import cftime

    # Between them, these two calendars have every day that any other has.
    for calendar in ("all_leap", "360_day"):
        with suppress(ValueError, TypeError):
            first, last = (
                cftime.num2date(0, f"seconds since {e}", calendar) for e in (start, stop)
            )
            if (first.year, first.month) == (last.year, last.month):
                return float((last - first).total_seconds())
    if start == stop:
        return 0.0
    raise ValueError(
        f"{what} counts from {stop}, and the record from {start}. The time between them depends "
        "on the calendar: decode both with `xarray.decode_cf`."
    )


def _magnitude(block: Any) -> Any:
    return block.magnitude if is_quantity(block) else block


def _raised(name: str, power: int) -> str:
    name = name if re.fullmatch(r"[^\W\d]+|[%‰]", name) else f"({name})"
    return name if power == 1 else f"{name}^{power}"


@cache
def _for_pint(text: str) -> str:
    """Respell a unit, such as "kg m-3", "m.s-1" or "degrees_north"."""
    text = _POWER.sub(r"**\1", _PRODUCT.sub(" ", text))
    for spellings, name in _SPELLINGS.items():
        text = re.sub(rf"(?<!\w)(?:{spellings})(?!\w)", name, text, flags=re.IGNORECASE)
    return text


@cache
def _without_homonyms(text: str) -> str:
    """Respell those names of an attribute that pint would read wrongly, and not refuse."""
    for spellings, name in _HOMONYMS.items():
        text = re.sub(rf"(?<![^\W\d])(?:{spellings})(?![^\W\d])", name, text)
    return text


def _split_epoch(text: str) -> tuple[str, str | None]:
    """Split "days since 1950-01-01" into its unit and its date. Other units have no date."""
    unit, *epoch = re.split(r"\s+since\s+", text, maxsplit=1)
    return unit, epoch[0] if epoch else None
