"""Runs of distant points that enter a neighbourhood as one observation.

A run is averaged while the signal across it is small beside the noise. Otherwise its nearest part
or its most precise point stands for it, which loses information but is never wrong.
"""

import numpy as np

from xspectral._base.compiled import inlined
from xspectral._base.points import Floats
from xspectral._model.kernel import Kernel, locate, polynomial

_SPREAD = 0.6180339887  # Widest run over its distance. Irrational, so a regular grid never ties.
_TINY = 1e-300


@inlined
def roughness(kernel: Kernel, lag: float) -> float:
    """Return the semivariogram, without the dips that spectral lines make in it."""
    cell, t = locate(kernel.cells, lag * kernel.scale)
    if cell >= kernel.cells.total:
        total = kernel.sills[0]
    else:
        total = polynomial(kernel.tables, 0, max(cell, 0), t) if lag > 0 else 0.0
    return total + oscillation(kernel, lag)


@inlined
def oscillation(kernel: Kernel, lag: float) -> float:
    """Return the most that spectral lines add to the semivariogram up to a lag."""
    total = 0.0
    for c in range(1, len(kernel.sills)):
        total += abs(kernel.sills[c]) * min((kernel.frequencies[c] * lag) ** 2 / 2, 2.0)
    return total


@inlined
def lossless_run(
    kernel: Kernel, x: Floats, noise: Floats, first: int, direction: int, most: int, loss: float
) -> int:
    """Count the points from `first` whose signal varies by under `loss` of their mean's noise."""
    count, step, precision = 1, 1, 1 / (noise[first] + _TINY)
    growing = True
    while step > 0 and count < most:
        step = min(step, most - count)
        last = first + direction * (count + step - 1)
        start, more = min(last, first + direction * count), 0.0
        for i in range(np.uint64(start), np.uint64(start + step)):
            more += 1 / (noise[i] + _TINY)
        if roughness(kernel, abs(x[last] - x[first])) * (precision + more) <= loss:
            count, precision = count + step, precision + more
            step = 2 * step if growing else step // 2
        else:
            step, growing = step // 2, False
    return count


@inlined
def compact_run(x: Floats, first: int, direction: int, most: int, origin: float) -> int:
    """Count the points from `first` that lie close together, as seen from `origin`."""
    width, low, high = _SPREAD * abs(x[first] - origin), 1, most
    while low < high:
        count = (low + high + 1) // 2
        if abs(x[first + direction * (count - 1)] - x[first]) <= width:
            low = count
        else:
            high = count - 1
    return low


@inlined
def most_precise(noise: Floats, first: int, direction: int, count: int) -> int:
    """Return the nearest of the least noisy points of a run."""
    best = first
    for i in range(first, first + direction * count, direction):
        if noise[i] < noise[best]:
            best = i
    return best


@inlined
def average(
    x: Floats, noise: Floats, columns: Floats, start: int, stop: int, variation: float, out: Floats
) -> tuple[float, float]:
    """Write the weighted mean of each column to `out`, and return its location and noise."""
    variation += _TINY
    low, high, least = np.uint64(start), np.uint64(stop), noise[start] + variation
    total = moment = spread = 0.0
    for i in range(low, high):
        weight = least / (noise[i] + variation)
        total += weight
        moment += weight * (x[i] - x[low])
        spread += weight * weight * noise[i]
    for c in range(len(columns)):
        level, change = columns[c, low], 0.0
        for i in range(low, high):
            change += least / (noise[i] + variation) * (columns[c, i] - level)
        out[c] = level + change / total
    spread /= total * total
    # The mean of the signal is not quite the signal at the mean location.
    return x[low] + moment / total, spread + variation / 3 * min(variation / (spread + _TINY), 1.0)
