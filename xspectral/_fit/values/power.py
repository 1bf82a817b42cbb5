"""The power and the shift of a transform, by the likelihood of the values with its Jacobian.

The whitener is held meanwhile, but for its scale, which has a closed form.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.options import ValueKind
from xspectral._base.points import Flags, Floats, Points
from xspectral._linear.regression import Regression
from xspectral._model.readings import fixed_shift
from xspectral._model.transform import Transform

_TOP = 10.0  # Times the greatest value.
_POWERS = (0.0, 2.0)  # Below zero, an upper tail would be too heavy to have a mean.
_SHIFTS = (1e-6, 10.0)  # Over the greatest value.
_DECADES = 3  # From 1, within which a power keeps ten digits of the values.
_STENCIL, _RADIUS = 0.02, 0.5
_SHIFT_UNIT = 4.0  # A change of the log shift that bends the curve about as one of the power does.
_MUCH_BETTER = 0.15  # The logarithm of the ratio of two intervals' widths.
_PAIRS = 1024
_COMMON_ZEROS = 0.05


class Transformed(NamedTuple):
    """One series under the present transform."""

    regression: Regression
    y: Floats
    """As it was measured."""
    rest: Floats
    """The underlying variable, less the transform of `y`."""
    exact: Flags


def first_transform(kind: ValueKind, y: Floats, greatest: float) -> Transform:
    """Return where the search starts, given some of the values."""
    shift = fixed_shift(kind)
    if kind.shifted:
        shift += float(np.median(y[y > kind.low]) - kind.low) / 4
    top = np.inf if kind.power is None else _TOP * (greatest + shift)
    usual = float(np.median(y[y > kind.low])) + shift if kind.power and not kind.root else 1.0
    centre = usual if usual > 0 and abs(np.log10(usual)) > _DECADES else 1.0
    return Transform(kind.power, shift, kind.root, top, kind.low, kind.high, centre)


def improved(
    transform: Transform, kind: ValueKind, series: Sequence[Transformed], rescale: bool
) -> tuple[Transform, float, float]:
    """Take one Newton step. Also return the factor on the variable's scale, and the gain.

    That is only what the step itself calls for, unless the present transform is to `rescale` too.
    """
    base, free = fixed_shift(kind), np.array([kind.chosen, kind.shifted])

    def at(point: Floats) -> Transform:
        power = float(point[0]) if kind.chosen else transform.power
        shift = base + float(np.exp(_SHIFT_UNIT * point[1])) if kind.shifted else transform.shift
        return replace(transform, power=power, shift=shift)

    def likelihood(point: Floats) -> tuple[float, float]:
        value, factor = _likelihood(at(point), series)
        return value - kind.chosen * (point[0] - 1) ** 2 / 2, factor

    here = np.array([transform.power or 0.0, np.log(transform.shift - base or 1.0) / _SHIFT_UNIT])
    start, best = likelihood(here)
    factor = best if rescale else 1.0
    if not free.any():
        return transform, factor, 0.0
    shifts = np.log(np.multiply(_SHIFTS, transform.top / _TOP)) / _SHIFT_UNIT
    low, high = np.transpose([_POWERS, shifts])
    step = _newton_step(lambda point: likelihood(point)[0], here, start, free, low, high)
    for share in (1.0, 0.3):
        point = np.where(free, np.clip(here + share * step, low, high), here)
        value, moved = likelihood(point)
        if value > start:
            return at(point), moved * factor / best, value - start
    return transform, factor, 0.0


def _likelihood(transform: Transform, series: Sequence[Transformed]) -> tuple[float, float]:
    """Return the most of -|W (z / s + rest)|² / 2 + Σ log(dz/dy / s), and the s that gives it."""
    products, jacobian, count = np.zeros(2), 0.0, 0
    for regression, y, rest, exact in series:
        z = transform.forward(y)
        own = regression.residual(z - z[0] * bool(regression.design.size))
        products += own.weighted @ own.values, own.weighted @ rest
        jacobian, count = jacobian + np.log(transform.slope(y[exact])).sum(), count + exact.sum()
    square, mixed = products
    factor = (mixed + np.sqrt(mixed**2 + 4 * square * count)) / (2 * count)
    value = -square / (2 * factor**2) - mixed / factor + jacobian - count * np.log(factor)
    return float(value), float(factor)


def _newton_step(
    function: Callable[[Floats], float],
    here: Floats,
    value: float,
    free: Flags,
    low: Floats,
    high: Floats,
) -> Floats:
    """Return a step uphill in the `free` directions, by finite differences."""
    moves = _STENCIL * np.eye(2)[free]
    up, down = (np.array([function(here + sign * move) for move in moves]) for sign in (1, -1))
    gradient, curvature = (up - down) / 2, np.diag(2 * value - up - down)
    if free.all():
        both = function(here + moves.sum(axis=0)) + function(here - moves.sum(axis=0))
        curvature[0, 1] = curvature[1, 0] = (up.sum() + down.sum() - both - 2 * value) / 2
    inside = np.where(gradient > 0, (here < high)[free], (here > low)[free])
    sizes, axes = np.linalg.eigh(curvature[inside][:, inside])
    step = axes @ (gradient[inside] @ axes / (np.abs(sizes) + 1e-9)) @ moves[inside]
    return step / max(np.abs(step).max() / _RADIUS, 1.0)


def advice(points: Sequence[Points]) -> str | None:
    """Name the options under which each value would predict the next much better, if any do."""
    y = max(points, key=len).y
    stride = len(y) // _PAIRS + 1
    before, after = y[:-1:stride], y[1::stride]
    if y.min() < 0 or not (changes := np.abs(after - before)).any():
        return None
    dry = np.mean(after == 0) > _COMMON_ZEROS
    positive = (before > 0) & (after > 0) & (changes > 0)
    if np.count_nonzero(positive) < _PAIRS / 32:
        return None
    before, after, changes = before[positive], after[positive], changes[positive]
    level = np.log(before * after).mean() / 2
    gains = {
        "log": -np.log(np.abs(np.log(after / before)).mean()) - level,
        "sqrt": -np.log(2 * np.abs(np.sqrt(after) - np.sqrt(before)).mean()) - level / 2,
    }
    best = max(gains, key=gains.__getitem__)
    if gains[best] + np.log(changes.mean()) < _MUCH_BETTER:
        return None
    return 'transform="auto", limits=(0, None)' if dry or not y.min() else f'transform="{best}"'
