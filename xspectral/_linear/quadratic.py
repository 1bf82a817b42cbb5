"""Small quadratic problems whose variables differ in scale by many orders of magnitude."""

import numpy as np

from xspectral._base.points import Flags, Floats

_FLAT = 1e-6  # In standard errors. A smaller slope at a bound may be rounding.


def solve(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive semi-definite system."""
    from scipy.linalg.lapack import dgesv

    if not len(matrix):
        return right
    scale, balanced = _balanced(matrix)
    balanced.ravel("K")[:: len(scale) + 1] += 1e-12
    # On so few variables, the checks of `np.linalg.solve` take longer than its work.
    return (dgesv(balanced, (right.T * scale).T)[2].T * scale).T


def inverse_root(precision: Floats, varying: Flags) -> Floats:
    """Return R, where R Rᵀ is the covariance if only some of the variables are `varying`.

    It has no arbitrary signs, so equal fits save alike.
    """
    scale, balanced = _balanced(precision[varying][:, varying])
    sizes, axes = np.linalg.eigh(balanced)
    root = (axes / np.sqrt(np.maximum(sizes, 1e-14))) @ axes.T
    return np.eye(len(varying))[:, varying] * scale @ root


def log_determinant(matrix: Floats) -> float:
    scale, balanced = _balanced(matrix)
    sizes = np.maximum(np.linalg.eigvalsh(balanced), 1e-14)
    return float(np.log(sizes).sum() - 2 * np.log(scale).sum())


def bounded_step(curvature: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Maximise gradient·s - sᵀ curvature s / 2 within bounds that hold zero, by active sets."""
    # On the steps of a search, `scipy.optimize.lsq_linear` takes several times as long.
    step = np.zeros(len(gradient))
    free = ((low < 0) | (gradient > 0)) & ((high > 0) | (gradient < 0)) & (low < high)
    for _ in range(4 * len(step)):
        target, own = step.copy(), free.nonzero()[0]
        target[own] += solve(
            curvature.take(own, 0).take(own, 1), (gradient - curvature @ step)[own]
        )
        beyond = (free & ((target < low) | (target > high))).nonzero()[0]
        if not len(beyond):
            if len(own) == len(step):
                return target
            # Let go of the bounds that no longer hold anything back, or the answer would depend
            # on the order in which they were met.
            step, slope = target, gradient - curvature @ target
            inwards = np.where(step - low < high - step, slope, -slope)
            released = ~free & (low < high) & (inwards > _FLAT * np.sqrt(abs(curvature.diagonal())))
            if not released.any():
                break
            free |= released
            continue
        move = target - step
        fraction = (np.clip(target, low, high) - step)[beyond] / move[beyond]
        step = np.clip(step + fraction.min() * move, low, high)
        free[beyond[fraction.argmin()]] = False
    return step


def _balanced(matrix: Floats) -> tuple[Floats, Floats]:
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-200))
    return scale, matrix * scale * scale[:, None]
