"""Prediction errors from short windows of neighbouring points, each with an unknown level.

Windows start at fixed counts of points from the record's start, so nothing depends on chunks.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xspectral._base.points import Floats, Integers
from xspectral._kriging.solvers.system import with_rounding
from xspectral._model.kernel import Kernel, semivariogram_matrix

STRIDE = 12
"""Half a window's points. More would see weaker signals under noise, at more cost."""
_BATCH = 256  # Windows whose matrices stay in the processor's cache.
_FLOOR = 100.0  # Of kriging's allowance for rounding: smaller errors would only measure the table.


class WindowErrors(NamedTuple):
    """Each value less its prediction, and the variance of that."""

    error: Floats
    variance: Floats

    @property
    def squares(self) -> Floats:
        return self.error**2 / self.variance


@dataclass(frozen=True)
class Residuals:
    """A stretch of a record less its trend, with the model's noise variance at each point."""

    kernel: Kernel
    x: Floats
    y: Floats
    noise: Floats
    rounding: float = 0.0
    """What an error's square may have lost to the rounding of the values."""

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: slice | Integers) -> "Residuals":
        return replace(self, x=self.x[index], y=self.y[index], noise=self.noise[index])

    @property
    def copies(self) -> NDArray[np.bool_]:
        """Marks the rows that repeat the one before. As new data they would rule out any noise."""
        return np.append(False, (np.diff(self.x) == 0) & (np.diff(self.y) == 0))


def innovations(data: Residuals, noises: Floats) -> WindowErrors:
    """Predict each point from the dozen or two before it, under each row of `noises`.

    Under the model, these errors are independent. The first point gets the second's variance.
    """
    error, variance = np.zeros(noises.shape), np.ones(noises.shape)
    for rows, wanted in _windows(len(data), STRIDE):
        signal, y = increments(data.kernel, data.x[rows]), data.y[rows]
        size, points = signal.shape[1], rows[:, 1:][wanted]
        # Factorised as one more row, the values come out whitened, which spares a solve.
        bordered = np.zeros((len(rows), size + 1, size + 1))
        bordered[:, -1, :-1], bordered[:, -1, -1] = y[:, 1:] - y[:, :1], 1e300
        for k, noise in enumerate(noises):
            factor = factorised(signal, noise[rows], bordered)
            spread = factor.diagonal(0, 1, 2)[:, :-1][wanted]
            error[k, points], variance[k, points] = factor[:, -1, :-1][wanted] * spread, spread**2
    variance[:, 0] = variance[:, min(1, len(data) - 1)]
    return WindowErrors(error, variance)


def leave_one_out(data: Residuals) -> WindowErrors:
    """Predict each point from six or more on each side."""
    error, variance = np.zeros(len(data)), np.ones(len(data))
    for rows, wanted in _windows(len(data), STRIDE // 2):
        root = whitening(data.kernel, data.x[rows], data.noise[rows])
        y, wanted = data.y[rows], np.column_stack([rows[:, 0] == 0, wanted])
        wanted[1:, 0] = False
        weighted = np.einsum("bij,bi->bj", root, np.einsum("bij,bj->bi", root, y - y[:, :1]))
        variance[rows[wanted]] = 1 / np.einsum("bij,bij->bj", root, root)[wanted]
        error[rows[wanted]] = weighted[wanted] * variance[rows[wanted]]
    return WindowErrors(error, variance)


def whitening(kernel: Kernel, x: Floats, noise: Floats) -> Floats:
    """Return the (windows, points - 1, points) matrices that standardise the innovations."""
    from scipy.linalg.lapack import dtrtri

    signal = increments(kernel, x)
    factors = factorised(signal, noise, np.empty_like(signal))
    inverse = np.array([dtrtri(factor.T)[0].T for factor in factors])
    return np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)


def increments(kernel: Kernel, x: Floats) -> Floats:
    """Return the signal's covariance of each window's differences from its first point."""
    between = np.array([semivariogram_matrix(kernel, row, row) for row in x])
    return between[:, 1:, :1] + between[:, :1, 1:] - between[:, 1:, 1:]


def factorised(signal: Floats, noise: Floats, out: Floats) -> Floats:
    """Write the covariance with noise to the corner of `out`, and return its Cholesky factor."""
    index = np.arange(signal.shape[1])
    np.add(signal, noise[:, :1, None], out=out[:, : len(index), : len(index)])
    diagonal = out[:, index, index]
    size = _FLOOR * (diagonal + np.median(diagonal, axis=1, keepdims=True)) + 1e-280

    def attempt(rounding: float) -> Any:
        out[:, index, index] = diagonal + noise[:, 1:] + rounding * size
        return np.linalg.cholesky(out)

    return with_rounding(attempt)


def _windows(count: int, lead: int) -> list[tuple[Integers, NDArray[np.bool_]]]:
    """Return batches of windows' rows, and which of those after the first each one answers for."""
    size = min(2 * STRIDE, count)
    own = np.arange(0, count, STRIDE)[:, None]
    rows = np.clip(own - lead, 0, count - size) + np.arange(size)
    wanted = (rows[:, 1:] >= own) & (rows[:, 1:] < own + STRIDE)
    return [(rows[k : k + _BATCH], wanted[k : k + _BATCH]) for k in range(0, len(rows), _BATCH)]
