"""The power and the shift of a transform, by the likelihood of the values with its Jacobian.

The whitener is held meanwhile, but for its scale, which has a closed form.
"""

from collections.abc import Sequence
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
_STENCIL, _RADIUS = 0.02, 2.0  # Of the power, and of the log shift.
_MUCH_BETTER = 0.15  # The logarithm of the ratio of two intervals' widths.
_PAIRS = 1024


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
    """Take a Newton step in the power, and then one in the log shift.

    Also return the factor on the variable's scale, and the gain. That factor is only what the steps
    call for, unless the present transform is to `rescale` too.
    """
    base = fixed_shift(kind)
    here = np.array([transform.power or 0.0, np.log(transform.shift - base or 1.0)])
    limits = _POWERS, np.log(np.multiply(_SHIFTS, transform.top / _TOP))

    def at(point: Floats) -> Transform:
        power = float(point[0]) if kind.chosen else transform.power
        shift = base + float(np.exp(point[1])) if kind.shifted else transform.shift
        return replace(transform, power=power, shift=shift)

    value, factor = start, first = _likelihood(transform, kind, series)
    for k in np.flatnonzero([kind.chosen, kind.shifted]):
        axis = np.eye(2)[k]
        up, down = (
            _likelihood(at(here + h * axis), kind, series)[0] for h in (_STENCIL, -_STENCIL)
        )
        step = _STENCIL * (up - down) / 2 / (abs(2 * value - up - down) + 1e-9)
        step = np.clip(here[k] + np.clip(step, -_RADIUS, _RADIUS), *limits[k]) - here[k]
        for trial in (here + step * axis, here + step / 3 * axis):
            if (outcome := _likelihood(at(trial), kind, series))[0] > value:
                here, (value, factor) = trial, outcome
                break
    return at(here), factor if rescale else factor / first, value - start


def _likelihood(
    transform: Transform, kind: ValueKind, series: Sequence[Transformed]
) -> tuple[float, float]:
    """Return the most of -|W (z / s + rest)|² / 2 + Σ log(dz/dy / s), and the s that gives it.

    A power that is chosen has a standard normal prior about one.
    """
    products, jacobian, count = np.zeros(2), 0.0, 0
    for regression, y, rest, exact in series:
        z = transform.forward(y)
        own = regression.residual(z - z[0] * bool(regression.design.size))
        products += own.weighted @ own.values, own.weighted @ rest
        jacobian += np.log(transform.slope(y[exact])).sum()
        count += int(exact.sum())
    square, mixed = products
    factor = (mixed + np.sqrt(mixed**2 + 4 * square * count)) / (2 * count)
    value = -square / (2 * factor**2) - mixed / factor + jacobian - count * np.log(factor)
    return float(value - kind.chosen * ((transform.power or 0.0) - 1) ** 2 / 2), float(factor)


def advice(points: Sequence[Points]) -> str | None:
    """Name the options under which each value would predict the next much better, if any do."""
    y = max(points, key=len).y
    stride = len(y) // _PAIRS + 1
    before, after = y[:-1:stride], y[1::stride]
    if y.min() < 0 or not (changes := np.abs(after - before)).any():
        return None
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
    return 'transform="auto", limits=(0, None)' if not y.min() else f'transform="{best}"'
