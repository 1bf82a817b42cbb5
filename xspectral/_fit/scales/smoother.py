"""Expectation propagation for the two log scales, along a series.

An error of prediction has the variance S exp(a) + N exp(b) + K, from the signal, the nugget and the
known errors. Its likelihood is replaced by a normal *site* in h·(a, b), where h holds the shares
of the first two. The error itself changes with b - a, which sets the weights of the prediction, and
that gives a second site. A Kalman filter from each end then gives the scales at every point.
"""

import math

import numpy as np

from xspectral._base import elementary
from xspectral._base.compiled import compiled, inlined
from xspectral._base.lanes import in_lanes, spread, sqrt
from xspectral._base.points import Floats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()

Normal = tuple[float, float, float, float, float]
"""Two means and three entries of a covariance. Or the natural parameters, likewise."""


@inlined
def _inverted(normal: Normal) -> Normal:
    """Turn a mean and a covariance into the natural parameters, or back."""
    a, b, aa, ab, bb = normal
    scale = 1 / (aa * bb - ab * ab)
    return (bb * a - ab * b) * scale, (aa * b - ab * a) * scale, bb * scale, -ab * scale, aa * scale


@inlined
def _forgetting(state: Normal, process: Normal, kept: float) -> Normal:
    square = kept * kept
    return (
        process[0] + kept * (state[0] - process[0]),
        process[1] + kept * (state[1] - process[1]),
        process[2] + square * (state[2] - process[2]),
        process[3] + square * (state[3] - process[3]),
        process[4] + square * (state[4] - process[4]),
    )


@inlined
def _along(state: Normal, p: float, q: float) -> tuple[float, float]:
    """Return the mean and the variance of p a + q b."""
    a, b, aa, ab, bb = state
    return p * a + q * b, p * p * aa + 2 * p * q * ab + q * q * bb


@inlined
def _given(state: Normal, sites: Floats, i: int) -> Normal:
    state = _given_one(state, sites[i, 0], sites[i, 1], sites[i, 2], sites[i, 3])
    return _given_one(state, -1.0, 1.0, sites[i, 4], sites[i, 5])


@inlined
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
        share = ratio / (ratio + 1)
        width = 1 / (half * share * (1 - share) + 1 / prior)
        step = max(min((half * share - 0.5 - mode / prior) * width, 1.0), -1.0)
        mode, ratio = mode + step, ratio * math.exp(-step)
        if step * step < 1e-3 * width:
            break
    top, total, first, second = math.log(1 + ratio), _WEIGHTS[2], 0.0, 0.0
    for k in range(3, len(_NODES)):  # Those on each side of the middle one.
        node, weight = _NODES[k], _WEIGHTS[k]
        offset = math.sqrt(width) * node
        factor, bend = math.exp(offset), (offset * offset / prior - node * node) / 2
        tilt = offset * (0.5 + mode / prior)
        above = weight * math.exp(half * (top - math.log(1 + ratio / factor)) - tilt - bend)
        below = weight * math.exp(half * (top - math.log(1 + ratio * factor)) + tilt - bend)
        total, first = total + above + below, first + (above - below) * offset
        second += (above + below) * offset * offset
    first /= total
    density = (
        math.log(total * math.sqrt(width / prior)) - half * top - mode * (1 + mode / prior) / 2
    )
    return density, mode + first, min(second / total - first * first, prior)


@compiled
def sweep(
    rows: Floats,
    kept: Floats,
    process: Normal,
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
    do. `out` gets a, b and the variance of h·(a, b), and then the `tilts` of `densities`.
    """
    count, state, stationary, total = len(rows), process, _inverted(process), 0.0
    for step in range(count):
        i = count - 1 - step if backwards else step
        state = _forgetting(state, process, kept[i + backwards])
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
            out[i, 5], out[i, 6] = move, narrowed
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
def evidences(sites: Floats, apart: Floats, processes: Floats, work: Floats) -> None:
    """Add the log marginal likelihoods of some processes, as the sites show them, up to a constant.

    Each group of `processes` holds a `Normal`, and one over the persistence. Each of `work` holds a
    state, which starts as that `Normal`, and the result.
    """
    process, state = in_lanes(processes), in_lanes(work)
    for i in range(len(sites)):
        for g in range(len(process)):
            own = process[g, 0], process[g, 1], process[g, 2], process[g, 3], process[g, 4]
            now = state[g, 0], state[g, 1], state[g, 2], state[g, 3], state[g, 4]
            now = _forgetting(now, own, elementary.exp(-apart[i] * process[g, 5]))
            total, product = state[g, 5], spread(1.0)
            for p, q, k in ((sites[i, 0], sites[i, 1], 2), (-1.0, 1.0, 4)):
                mean, variance = _along(now, p, q)
                precision, pull = sites[i, k], sites[i, k + 1]
                widening = 1 + precision * variance
                gain = pull * (pull * variance + 2 * mean) - precision * mean * mean
                total, product = total + gain * (1 / widening) / 2, product * widening
                now = _given_one(now, p, q, precision, pull)
            state[g, 0], state[g, 1], state[g, 2], state[g, 3], state[g, 4] = now
            state[g, 5] = total - elementary.log(product) / 2


@compiled
def densities(tilts: Floats, freedom: float, factor: float, out: Floats) -> None:
    """Write the first result of `tilted` for other degrees of freedom, and a `factor` on squares.

    Each group of `tilts` holds its first two arguments, and its last two results for a process
    nearby.
    """
    given, found = in_lanes(tilts), in_lanes(out)
    for g in range(len(given)):
        ratio, prior, mean = given[g, 0] * (factor / freedom), given[g, 1], given[g, 2]
        width, total, top = sqrt(given[g, 3]), spread(0.0), spread(0.0)
        for k in range(len(_NODES)):
            at = mean + width * _NODES[k]
            tail = elementary.log(1 + ratio * elementary.exp(-at))
            cost = ((freedom + 1) * tail + at + at * at / prior - _NODES[k] * _NODES[k]) / 2
            top = top if k else cost
            total += _WEIGHTS[k] * elementary.exp(top - cost)
        found[g] = elementary.log(total * width / sqrt(prior)) - top
