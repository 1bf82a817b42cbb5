"""Expectation propagation for the two log scales, along a series.

An error of prediction has the variance S exp(a) + N exp(b) + K, from the signal, the nugget and the
known errors. Its likelihood is replaced by a normal *site* in h·(a, b), where h holds the shares
of the first two. The error itself changes with b - a, which sets the weights of the prediction, and
that gives a second site. A Kalman filter from each end then gives the scales at every point.
"""

import math

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.points import Floats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()

Normal = tuple[float, float, float, float, float]
"""Two means and three entries of a covariance. Or the natural parameters, likewise."""


@compiled
def _inverted(normal: Normal) -> Normal:
    """Turn a mean and a covariance into the natural parameters, or back."""
    a, b, aa, ab, bb = normal
    scale = 1 / (aa * bb - ab * ab)
    return (bb * a - ab * b) * scale, (aa * b - ab * a) * scale, bb * scale, -ab * scale, aa * scale


@compiled
def _forgetting(state: Normal, law: Normal, kept: float) -> Normal:
    square = kept * kept
    return (
        law[0] + kept * (state[0] - law[0]),
        law[1] + kept * (state[1] - law[1]),
        law[2] + square * (state[2] - law[2]),
        law[3] + square * (state[3] - law[3]),
        law[4] + square * (state[4] - law[4]),
    )


@compiled
def _along(state: Normal, p: float, q: float) -> tuple[float, float]:
    """Return the mean and the variance of p a + q b."""
    a, b, aa, ab, bb = state
    return p * a + q * b, p * p * aa + 2 * p * q * ab + q * q * bb


@compiled
def _given(state: Normal, sites: Floats, i: int) -> Normal:
    state = _given_one(state, sites[i, 0], sites[i, 1], sites[i, 2], sites[i, 3])
    return _given_one(state, -1.0, 1.0, sites[i, 4], sites[i, 5])


@compiled
def _given_one(state: Normal, p: float, q: float, precision: float, pull: float) -> Normal:
    a, b, aa, ab, bb = state
    mean, variance = _along(state, p, q)
    u, v, gain = aa * p + ab * q, ab * p + bb * q, 1 / (1 + precision * variance)
    move, loss = (pull - precision * mean) * gain, precision * gain
    return a + u * move, b + v * move, aa - u * u * loss, ab - u * v * loss, bb - v * v * loss


@compiled
def tilted(square: float, prior: float, freedom: float) -> tuple[float, float, float]:
    """Weigh a log variance η ~ N(0, `prior`) by Student's likelihood of one error.

    Return the log of their integral, without Student's constant, and the mean and variance of η.
    """
    ratio, half, mode, width = square / freedom, (freedom + 1) / 2, 0.0, prior
    for _ in range(30):
        share = ratio / (ratio + math.exp(mode))
        width = 1 / (half * share * (1 - share) + 1 / prior)
        step = (half * share - 0.5 - mode / prior) * width
        mode += max(min(step, 1.0), -1.0)
        if step * step < 1e-3 * width:
            break
    top = half * math.log1p(ratio * math.exp(-mode)) + mode / 2 + mode * mode / (2 * prior)
    total = first = second = 0.0
    for k in range(len(_NODES)):
        offset = math.sqrt(width) * _NODES[k]
        at = mode + offset
        cost = half * math.log1p(ratio * math.exp(-at)) + at / 2 + at * at / (2 * prior)
        weight = _WEIGHTS[k] * math.exp(top - cost + _NODES[k] ** 2 / 2)
        total, first, second = total + weight, first + weight * offset, second + weight * offset**2
    first /= total
    variance = min(second / total - first * first, prior)
    return math.log(total * math.sqrt(width / prior)) - top, mode + first, variance


@compiled
def sweep(
    rows: Floats,
    kept: Floats,
    law: Normal,
    freedom: float,
    backwards: bool,
    sites: Floats,
    messages: Floats,
    out: Floats,
) -> float:
    """Renew each site in turn, and return the sum of the errors' log predictive densities.

    `rows` holds S, N, K, the squared error, the error, its slope in b - a, and the b - a that it
    was found at. `kept[i]` is the correlation between points i - 1
    and i. `messages` holds what the points ahead say of each, and is left with what those behind
    do. `out` gets a, b, the variance of h·(a, b), and the first two arguments of `tilted`.
    """
    count, state, stationary, total = len(rows), law, _inverted(law), 0.0
    for step in range(count):
        i = count - 1 - step if backwards else step
        state = _forgetting(state, law, kept[i + backwards])
        own, ahead = _inverted(state), messages[i]
        both = own[0] + ahead[0], own[1] + ahead[1], own[2] + ahead[2], own[3] + ahead[3]
        others = _inverted((both[0], both[1], both[2], both[3], own[4] + ahead[4]))
        for k in range(5):
            ahead[k] = own[k] - stationary[k]
        signal, noise = rows[i, 0] * math.exp(others[0]), rows[i, 1] * math.exp(others[1])
        variance = signal + noise + rows[i, 2]
        if variance > 0:
            p, q = signal / variance, noise / variance
            mean, prior = _along(others, p, q)
            out[i, 3], out[i, 4] = rows[i, 3] / variance, max(prior, 1e-9)
            density, move, narrowed = tilted(out[i, 3], out[i, 4], freedom)
            precision = 1 / narrowed - 1 / out[i, 4]
            sites[i, 0], sites[i, 1], sites[i, 2] = p, q, precision
            sites[i, 3] = precision * mean + move / narrowed
            weight = (freedom + 1) / (freedom * variance * math.exp(move) + rows[i, 3])
            sites[i, 4] = weight * rows[i, 5] ** 2
            sites[i, 5] = sites[i, 4] * rows[i, 6] - weight * rows[i, 4] * rows[i, 5]
            total += density - math.log(variance) / 2
            state, others = _given(state, sites, i), _given(others, sites, i)
            out[i, 2] = narrowed / max(p + q, 1e-3) ** 2
        out[i, 0], out[i, 1] = others[0], others[1]
    return total


@compiled
def evidence(sites: Floats, kept: Floats, law: Normal) -> float:
    """Return the log marginal likelihood of a law, as the sites show it, up to a constant."""
    state, total, product = law, 0.0, 1.0
    for i in range(len(sites)):
        state = _forgetting(state, law, kept[i])
        for p, q, k in ((sites[i, 0], sites[i, 1], 2), (-1.0, 1.0, 4)):
            mean, variance = _along(state, p, q)
            precision, pull = sites[i, k], sites[i, k + 1]
            widening = 1 + precision * variance
            total += (pull * (pull * variance + 2 * mean) - precision * mean**2) / (2 * widening)
            product *= widening
            state = _given_one(state, p, q, precision, pull)
        if product > 1e100:
            total, product = total - math.log(product) / 2, 1.0
    return total - math.log(product) / 2


@compiled
def densities(squares: Floats, priors: Floats, freedom: float) -> float:
    """Return the sum of the first results of `tilted`."""
    total = 0.0
    for i in range(len(squares)):
        total += tilted(squares[i], priors[i], freedom)[0]
    return total
