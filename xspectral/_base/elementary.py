"""Exponentials, logarithms and waves of `Lanes`, to within a few roundings of their argument."""

import math

import numpy as np
from numpy.typing import NDArray

from xspectral._base.compiled import compiled, inlined
from xspectral._base.lanes import (
    WIDTH,
    Lanes,
    floor,
    in_lanes,
    larger,
    power_of_two,
    smaller,
    split,
    where,
)
from xspectral._base.points import Floats

# Taylor's coefficients, from the highest down.
_EXP = tuple(math.log(2) ** k / math.factorial(k) for k in range(12, -1, -1))
_ATANH = tuple(2 / k for k in range(19, 0, -2))
_COS, _SIN = (
    tuple((-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in range(last, -1, -2))
    for last in (20, 19)
)
_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)


@inlined
def exp(value: Lanes) -> Lanes:
    """Return e^value, but no less than 2^-1022 and no more than 2^1023."""
    octaves = smaller(1023.0, larger(-1022.0, value * (1 / _LOG_2)))
    whole = floor(octaves + 0.5)
    rest, total = octaves - whole, 0.0
    for coefficient in _EXP:
        total = total * rest + coefficient
    return total * power_of_two(whole)


@inlined
def log(value: Lanes) -> Lanes:
    """Return that of a normal positive number."""
    octaves, rest = split(value)
    high = rest > _ROOT_2
    rest = where(high, rest / 2, rest)
    ratio, total = (rest - 1) / (rest + 1), 0.0
    for coefficient in _ATANH:
        total = total * (ratio * ratio) + coefficient
    return total * ratio + (octaves + high) * _LOG_2


@inlined
def wave(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and the sine."""
    half_turns = angle * (1 / math.pi)
    whole = floor(half_turns + 0.5)
    rest, cosine, sine = half_turns - whole, 0.0, 0.0
    for coefficient in _COS:
        cosine = cosine * (rest * rest) + coefficient
    for coefficient in _SIN:
        sine = sine * (rest * rest) + coefficient
    sign = where(2 * floor(whole / 2) == whole, 1.0, -1.0)
    return sign * cosine, sign * rest * sine


def waves(angles: Floats) -> NDArray[np.complex128]:
    """Return exp(i `angles`), several times sooner than NumPy does."""
    padded = np.zeros(angles.size + -angles.size % WIDTH)
    padded[: angles.size] = angles.ravel()
    out = np.empty(len(padded), complex)
    _fill_waves(padded, np.empty(2 * WIDTH), out.view(float))
    return out[: angles.size].reshape(angles.shape)


@compiled
def _fill_waves(angles: Floats, work: Floats, out: Floats) -> None:
    given, both = in_lanes(angles), in_lanes(work)
    for g in range(len(given)):
        both[0], both[1] = wave(given[g])
        for k in range(WIDTH):
            out[2 * (g * WIDTH + k)], out[2 * (g * WIDTH + k) + 1] = work[k], work[WIDTH + k]
