"""The flags of censored values, as laboratories type them."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import blockwise
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.arrays import plain, texts
from xspectral._labelled.units import strip

_LIMIT = r"(=|[a-z]{2,3}|[\d.,]+(e[-+]?\d+)?)?"  # "<=", "<LOD" or "<0.05".
_SIDES = {
    -1.0: rf"[<≤]{_LIMIT}|true|1(\.0)?|n\.?d\.?|bdl|bql|u|non-?detect|notdetected",
    1.0: rf"[>≥]{_LIMIT}",
    0.0: r"|=|false|0(\.0)?|nan|none",
}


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
