"""Labels beside the values: covariates of text, instruments, and the flags of censored values."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import blockwise, distinct, is_lazy
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.arrays import kind_of, plain, texts
from xspectral._labelled.reading.axis import Label
from xspectral._labelled.units import Unit, strip

_MOST_LEVELS = 100
"""Each is a column of the trend. More are likely to be numbers that were read as text."""
_MOST_DECIMALS = 8  # A few labels such as "2.1" may be versions.
_LIMIT = r"(=|[a-z]{2,3}|[\d.,]+(e[-+]?\d+)?)?"  # "<=", "<LOD" or "<0.05".
# The flags as laboratories type them.
_SIDES = {
    -1.0: rf"[<≤]{_LIMIT}|true|1(\.0)?|n\.?d\.?|bdl|bql|u|non-?detect|notdetected",
    1.0: rf"[>≥]{_LIMIT}",
    0.0: r"|=|false|0(\.0)?|nan|none",
}


def terms_of(name: str, covariate: xr.Variable, values: xr.Variable, constant: bool) -> list[Label]:
    """Return one term for numbers, and one for each text label that occurs beside a value.

    Where the trend has a `constant`, that stands for the first label.
    """
    label, data = Label.of(name, covariate), plain(strip(covariate)[0])
    unread = data.dtype.kind == "O" and is_lazy(data)
    if kind_of(distinct(data, _MOST_LEVELS) if unread else data) != "text":
        return [label]
    used = beside_values(covariate, values)
    levels = tuple(np.unique(texts(distinct(used.data, _MOST_LEVELS))).tolist())
    if len(levels) > _MOST_LEVELS or sum(map(_is_decimal, levels)) > _MOST_DECIMALS:
        raise ValueError(
            f"The covariate {name!r} holds text (strings), such as {levels[0]!r}, that looks like "
            f"numbers or has over {_MOST_LEVELS} labels. Convert numbers with `pandas.to_numeric`, "
            "or fit each label as a series with `by=` and `pool=`."
        )
    if len(levels) < 2:
        raise ValueError(f"The covariate {name!r} needs two labels or more, but has {levels}.")
    label = replace(label, unit=Unit(), levels=levels)
    return [
        replace(label, level=level, long_name=f"{label.long_name} being {level}")
        for level in levels[constant:]
    ]


def instrument_label(name: str, labels: xr.Variable, values: xr.Variable) -> Label:
    """Return one whose levels are the labels, of any type, that occur beside a value."""
    levels = np.unique(texts(distinct(beside_values(labels, values).data, _MOST_LEVELS))).tolist()
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise ValueError(
            f"The instrument {name!r} must have from 1 to {_MOST_LEVELS} labels, but has "
            f"{'more' if levels else 'none'}. If it holds standard errors, pass it as `error`."
        )
    return replace(Label.of(name, labels), unit=Unit(), levels=tuple(levels))


def beside_values(labels: xr.Variable, values: xr.Variable) -> xr.Variable:
    """Drop the labels that have no value beside them, and so need no offset."""
    present = xr.Variable(values.dims, plain(strip(values)[0])).notnull()
    present = present.any([dim for dim in values.dims if dim not in labels.dims])
    return xr.Variable(labels.dims, plain(labels.data).astype(object)).where(present)


def _is_decimal(text: str) -> bool:
    whole, _, fraction = text.strip().lstrip("+-").replace(",", ".").partition(".")
    return whole.isdigit() and fraction.isdigit()


def sides(flags: xr.Variable, name: object) -> Any:
    """Return -1 where the truth lies below a value, 1 where above, and else 0."""
    return blockwise(partial(_sides, name=name), plain(strip(flags)[0]))


def _sides(block: Any, name: object) -> Floats:
    codes, found = pd.factorize(np.ravel(block))
    flags = texts(np.asarray(found)).tolist()
    known = [_side(flag) for flag in flags]
    if unknown := [flag for flag, side in zip(flags, known, strict=True) if side is None]:
        raise ValueError(
            f"The flags {name!r} of `censored` hold {quoted(unknown[:5])}, whose meaning is not "
            "known. Use '<' or True where the truth lies below the value, '>' where it lies above, "
            "and a blank, NaN or False for a measured value."
        )
    return np.array([*known, 0.0])[codes].reshape(np.shape(block))


def _side(flag: str) -> float | None:
    bare = "".join(flag.lower().split())
    return next((side for side, form in _SIDES.items() if re.fullmatch(form, bare)), None)
