"""Units as UDUNITS and the CF conventions spell them, in words that pint reads.

cf-xarray reads these too, but only by replacing the user's registry with its own.
"""

import re
from functools import cache

_DEGREES = r"(?:degrees?|degs?|°)[_ ]?"
_NAMES = {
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


@cache
def for_pint(text: str) -> str:
    """Respell a unit, such as "kg m-3", "m.s-1" or "degrees_north"."""
    text = _POWER.sub(r"**\1", _PRODUCT.sub(" ", text))
    for spellings, name in _NAMES.items():
        text = re.sub(rf"(?<!\w)(?:{spellings})(?!\w)", name, text, flags=re.IGNORECASE)
    return text


@cache
def without_homonyms(text: str) -> str:
    """Respell those names of an attribute that pint would read wrongly, and not refuse."""
    for spellings, name in _HOMONYMS.items():
        text = re.sub(rf"(?<![^\W\d])(?:{spellings})(?![^\W\d])", name, text)
    return text


def split_epoch(text: str) -> tuple[str, str | None]:
    """Split "days since 1950-01-01" into its unit and its date. Other units have no date."""
    unit, *epoch = re.split(r"\s+since\s+", text, maxsplit=1)
    return unit, epoch[0] if epoch else None
