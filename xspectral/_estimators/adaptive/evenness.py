"""A quick test that lets an even Gaussian record pass as it is."""

from collections.abc import Sequence

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._estimators.adaptive.windows import Residuals, innovations
from xspectral._estimators.statistics.sample import Sample, scatter

_ALARM = 0.004  # The chance that one test sends an even record on to the full search.
_KURTOSIS = 4.0  # Standard errors, which is about the same.
_RUN, _GROUPS = 12, (6, 32, 256)  # Points.
_KEPT_STEPS = 8


def stretches_of(samples: Sequence[Sample], most: int, length: int) -> list[tuple[int, slice]]:
    """Choose about `most` of the samples' points, in runs. Return each run's series and rows."""
    counts = [len(sample.levels[0].index) for sample in samples]
    if sum(counts) <= most:
        return [(series, slice(0, count)) for series, count in enumerate(counts)]
    runs = [(k, slice(i, i + length)) for k, n in enumerate(counts) for i in range(0, n, length)]
    return [runs[k] for k in scatter(len(runs), len(runs) * most // sum(counts) + 1)]


def is_extreme(score: float, count: int) -> bool:
    """Tell whether the largest of `count` standard normal values is unlikely to be so large."""
    from scipy.special import ndtri

    return bool(score > -ndtri(_ALARM / (2 * count)))


def looks_even(errors: Floats) -> bool:
    """Test independent, standardised errors in order for outliers and for a changing variance."""
    # Errors at the level of rounding say that the model is exact, and nothing of their law.
    if len(errors) < 16 or np.mean(errors**2) < 1e-3:
        return True
    if is_extreme(np.abs(errors).max() / np.sqrt(np.mean(errors**2)), len(errors)):
        return False
    excess = np.mean(errors**4) / np.mean(errors**2) ** 2 - 3
    if excess > _KURTOSIS * np.sqrt(24 / len(errors)):
        return False
    return all(_bartlett(errors, size) > _ALARM for size in _GROUPS if 2 * size <= len(errors))


def may_jump(data: Residuals) -> bool:
    """Test the places where the running mean shifts most. Noise hides a jump from single errors."""
    if len(data) < 4 * _RUN:
        return False
    sums = np.append(0.0, np.cumsum(data.y - data.y.mean()))
    means = sums[_RUN:] - sums[:-_RUN]
    shifts = means[_RUN:] - means[:-_RUN]
    # The third difference is noisier, but leaves out most of a smooth signal.
    padded = np.pad(shifts, _RUN, "edge")
    sharp = 2 * shifts - padded[: -2 * _RUN] - padded[2 * _RUN :]
    for start in {int(np.abs(each - each.mean()).argmax()) for each in (shifts, sharp)}:
        near = data[max(start - _RUN, 0) : start + 3 * _RUN]
        error, variance = innovations(near, near.noise[None])
        runs = np.convolve(error[0] / np.sqrt(variance[0]), np.full(6, 6**-0.5), "valid")
        if is_extreme(np.abs(runs).max(), len(data)):
            return True
    return False


def _bartlett(errors: Floats, size: int) -> float:
    """Return the p-value of Bartlett's test that groups of `size` errors have one variance."""
    from scipy.special import chdtrc

    groups = len(errors) // size
    means = np.mean(errors[: groups * size].reshape(groups, size) ** 2, axis=1)
    statistic = -size * np.log(means / means.mean() + 1e-300).sum() / (1 + 1 / (3 * size))
    return float(chdtrc(groups - 1, statistic))


def largest_steps(points: Points) -> Floats:
    """Return rows of (x, y, error variance) for the pairs of neighbours that differ most.

    The first row pairs the stretch's own ends, so that `merge_steps` can join stretches.
    """
    changes = np.abs(np.diff(points.y))
    first = (
        np.argpartition(-changes, _KEPT_STEPS)[:_KEPT_STEPS]
        if len(changes) > _KEPT_STEPS
        else np.arange(len(changes))
    )
    rows = np.vstack([[0, len(points) - 1], first[:, None] + [0, 1]])
    known = np.zeros(rows.shape) if points.error_variance is None else points.error_variance[rows]
    return np.stack([points.x[rows], points.y[rows], known], axis=1)


def merge_steps(*parts: Floats) -> Floats:
    ends = np.array([part[0] for part in parts])
    borders = np.stack([ends[:-1, :, 1], ends[1:, :, 0]], axis=2)
    pairs = np.concatenate([borders, *(part[1:] for part in parts)])
    largest = np.argsort(-np.abs(pairs[:, 1, 1] - pairs[:, 1, 0]))[:_KEPT_STEPS]
    return np.concatenate([np.stack([ends[:1, :, 0], ends[-1:, :, 1]], axis=2), pairs[largest]])
