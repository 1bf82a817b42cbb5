"""Flagging gross outliers, and not the good points beside them.

A spike spoils the leave-one-out predictions of its neighbours. So the worst point is set aside
first, and the others are judged again without it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xspectral._base.normal import MEDIAN_SQUARE
from xspectral._base.points import Floats
from xspectral._kriging.solvers.measurements import Measurements
from xspectral._kriging.solvers.system import factorise, from_middle, standardised, whiten
from xspectral._model.kernel import Kernel

_LEAST_THRESHOLD = 5.0
_FALSE_ALARMS = 1e-3  # Roughly the chance that a clean Gaussian record has any point flagged.
_LEAST_SCALE = 0.25
_TILE, _HALO = 128, 48


class _Threshold(NamedTuple):
    """How to turn the model's variance of an error into the square of a gross error."""

    noise_share: float
    factor: float

    def excess(self, errors: Floats, variance: Floats, noise: Floats) -> Floats:
        """Return squared errors, scaled so that those above 1 are gross."""
        signal = np.maximum(variance - noise, 1e-9 * variance)
        return errors**2 / (self.factor * (signal + self.noise_share * noise))


def flag_outliers(
    kernel: Kernel, data: Measurements, start: int, errors: Floats, variance: Floats, total: int
) -> NDArray[np.bool_]:
    """Judge the points from `start` on, given their leave-one-out errors, in a record of `total`.

    The first column of `data` holds the values less their trend.
    """
    flags, noise = np.zeros(len(errors), bool), data.noise[start : start + len(errors)]
    threshold = _calibrate(errors, variance, noise, total)
    suspects = start + np.flatnonzero(threshold.excess(errors, variance, noise) > 1)
    for low in start + _TILE * np.unique((suspects - start) // _TILE):
        near = np.arange(max(low - _HALO, 0), min(low + _TILE + _HALO, len(data.x)))
        found = near[_set_aside(kernel, data.take(near), threshold)]
        flags[found[(found >= low) & (found < min(low + _TILE, start + len(flags)))] - start] = True
    return flags


def _calibrate(errors: Floats, variance: Floats, noise: Floats, total: int) -> _Threshold:
    """Match the median error. A fit takes spikes for noise, so the noise is what shrinks first."""
    for share in 0.8 ** np.arange(40.0):
        scale = np.median(_Threshold(share, MEDIAN_SQUARE).excess(errors, variance, noise))
        if scale >= 1:
            break
    square = max(_LEAST_THRESHOLD**2, 2 * np.log(total / _FALSE_ALARMS))
    return _Threshold(share, square * max(scale, _LEAST_SCALE))


def _set_aside(kernel: Kernel, data: Measurements, threshold: _Threshold) -> NDArray[np.intp]:
    """Remove the worst point until none is gross. Return those that then still are."""
    order = from_middle(len(data.x))
    system = factorise(kernel, data)
    root = standardised(system, whiten(system, np.eye(len(order))))
    precision, values, noise = root @ root.T, data.columns[0, order], data.noise[order]
    kept, left = np.ones(len(order), bool), precision.copy()
    for _ in range(len(order) // 3):
        variance = 1 / left.diagonal()[kept]
        excess = threshold.excess((left @ values)[kept] * variance, variance, noise[kept])
        if not excess.max() > 1:
            break
        worst = np.flatnonzero(kept)[excess.argmax()]
        left -= np.outer(left[worst], left[worst] / left[worst, worst])
        kept[worst] = False
    covariance = np.linalg.pinv(precision[~kept][:, ~kept], hermitian=True).astype(float)
    errors = covariance @ (precision[~kept] @ values)
    return order[~kept][threshold.excess(errors, covariance.diagonal(), noise[~kept]) > 1]
