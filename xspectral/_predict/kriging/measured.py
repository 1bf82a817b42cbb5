"""What a normal prediction of the underlying variable says of the quantity that was measured.

The quantity's signal is the mean reading given the underlying signal, so a prediction is the same
with the nugget and without, and totals are those of the data. Variances come from the expansion of
the transform in Hermite polynomials, as in disjunctive kriging (Rivoirard, 1994).
"""

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from xspectral._base.batching import batches
from xspectral._base.points import Floats
from xspectral._model.circle import Circle
from xspectral._model.transform import SCORES, WEIGHTS, Transform

_ORDERS = np.arange(1, 6)
"""The last stands for itself and all above it."""
_HERMITE = hermevander(SCORES, len(_ORDERS) - 1)[:, 1:] * np.outer(
    WEIGHTS, _ORDERS[:-1].cumprod() ** -0.5
)
_NEWTON_STEPS = 6
_TINY = float(np.finfo(float).tiny)


def at_points(transform: Transform, with_noise: bool, answers: Floats) -> Floats:
    """Turn rows of mean, variance, quantiles and noise into the same but for the noise."""
    mean, variance, *quantiles, noise = answers
    total, unseen = (variance, 0 * noise) if with_noise else (variance + noise, noise)
    found = np.empty((len(answers) - 1, len(mean)))
    for own in batches(len(mean)):
        found[0, own], parts = _expanded(transform.table(mean[own], total[own]))
        share = variance[own] / (total[own] + _TINY)
        found[1, own] = np.sum(parts * share[:, None] ** _ORDERS, axis=1)
    found[0] = np.clip(found[0], transform.low, transform.high)
    for row, quantile in zip(found[2:], quantiles, strict=True):
        row[:] = transform.expected(quantile, unseen)
    return found


def over_blocks(
    transform: Transform, levels: tuple[float, ...], blocks: Floats, nodes: Floats
) -> Floats:
    """Return the mean, the variance and the quantiles of means over blocks.

    `blocks` has the mean and the variance of the underlying variable's own block means. `nodes` has
    its mean, variance and noise at evenly spread points, with shape (3, blocks, points).
    """
    each = batches(blocks.shape[1], max(2048 // nodes.shape[2], 1))
    return np.hstack([_blocks(transform, levels, blocks[:, own], nodes[:, own]) for own in each])


def _blocks(
    transform: Transform, levels: tuple[float, ...], blocks: Floats, nodes: Floats
) -> Floats:
    """This is the discrete Gaussian model, whose correlation is set to give the right variance."""
    from scipy.special import ndtri

    (mean, variance, noise), count = nodes, nodes.shape[2]
    mean, total = mean + (blocks[0] - mean.mean(axis=1))[:, None], variance + noise
    table, squares = np.zeros((len(mean), len(SCORES))), np.zeros((len(mean), len(_ORDERS)))
    for own in batches(count):
        part = transform.table(mean[:, own].ravel(), total[:, own].ravel())
        table += part.reshape(len(mean), -1, len(SCORES)).sum(axis=1) / count
        orders = _expanded(part)[1].reshape(len(mean), -1, len(_ORDERS))
        squares += np.sum(orders * variance[:, own, None], axis=1) / count
    (prediction, parts), size = _expanded(table), np.sqrt(total).mean(axis=1, keepdims=True) ** 2
    signal = np.sqrt(variance).mean(axis=1, keepdims=True) ** 2
    # The mean correlation of the errors within a block, and of their powers were it exponential.
    alike = np.minimum(blocks[1, :, None] / (signal + _TINY), 1)
    powers = (signal / (size + _TINY)) ** _ORDERS * alike / (_ORDERS - (_ORDERS - 1) * alike)
    # Errors that go together add up as sizes, and others as squares. A large one lasts long.
    squares *= size / (np.mean(total * variance, axis=1, keepdims=True) + _TINY)
    spread = np.sum(powers * (alike * parts + (1 - alike) * squares), axis=1)
    share = _share_giving(parts, spread)[:, None]
    places = (np.sqrt(share) * ndtri(level) + np.sqrt(1 - share) * SCORES for level in levels)
    quantiles = [_interpolated(table, scores) @ WEIGHTS for scores in places]
    prediction, *quantiles = np.clip([prediction, *quantiles], transform.low, transform.high)
    return np.array([prediction, spread, *quantiles])


def _expanded(table: Floats) -> tuple[Floats, Floats]:
    """Return the mean of each row, and the part of its variance that each order holds."""
    mean = table @ WEIGHTS
    left = table - mean[:, None]
    parts = (left @ _HERMITE) ** 2
    return mean, np.column_stack([parts, np.maximum(left**2 @ WEIGHTS - parts.sum(axis=1), 0)])


def _share_giving(parts: Floats, variance: Floats) -> Floats:
    share = np.minimum(variance / (parts[:, 0] + _TINY + 1e-12 * variance), 1)[:, None]
    for _ in range(_NEWTON_STEPS):
        excess = np.sum(parts * share**_ORDERS, axis=1) - variance
        slope = np.sum(parts * _ORDERS * share ** (_ORDERS - 1), axis=1)
        share = np.clip(share - (np.maximum(excess, 0) / (slope + _TINY))[:, None], 0, 1)
    return share[:, 0]


def _interpolated(table: Floats, scores: Floats) -> Floats:
    place = np.clip((np.nan_to_num(scores) - SCORES[0]) / np.diff(SCORES[:2]), 0, len(SCORES) - 1)
    cell = np.minimum(place.astype(int), len(SCORES) - 2)
    below, above = (np.take_along_axis(table, cell + k, 1) for k in (0, 1))
    return below + (place - cell) * (above - below)


def directions(circle: Circle, levels: tuple[float, ...], across: Floats, along: Floats) -> Floats:
    """Return the mean direction, its variance and its quantiles, which are not wrapped.

    Each component has rows of mean and variance.
    """
    direction = circle.direction(across[0], along[0])
    deviation = circle.deviation(across[0], along[0], across[1])
    quantiles = (direction + circle.quantile(deviation, level) for level in levels)
    return np.array([direction, circle.variance(deviation), *quantiles])


def drawn(transform: Transform, with_noise: bool, answers: Floats) -> Floats:
    """Turn rows of realisations, which end in a mean, a variance and a noise, into the first."""
    unseen = answers[-1] * (not with_noise)
    return np.array([transform.expected(row, unseen) for row in answers[:-3]])


def drawn_directions(circle: Circle, across: Floats, along: Floats) -> Floats:
    """Do the same for both components. The errors of the first give those of the angle."""
    (mean, variance, _), other = across[-3:], along[-3]
    scores = (across[:-3] - mean) / np.sqrt(variance + _TINY)
    turns = circle.deviation(mean, other, variance) * scores
    return circle.wrapped(circle.direction(mean, other) + turns)
