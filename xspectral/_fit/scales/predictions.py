"""Each point of the finest level, as its block predicts it: what the local scales are read from."""

from typing import NamedTuple

from xspectral._base import lanes
from xspectral._base.compiled import compiled
from xspectral._base.lanes import in_lanes, spread
from xspectral._base.points import Floats, Integers, Points
from xspectral._linear.blocks import GIVEN, PREDICTED, ROWS, Layout
from xspectral._linear.whitener import factorised
from xspectral._model.kernel import Kernel


class Predictions(NamedTuple):
    points: Integers
    variance: Floats
    noise_share: Floats
    known_share: Floats
    """The parts of the variance that the nugget and the known errors cause."""
    error: Floats
    slope: Floats
    """Of the error, in the logarithm of the nugget."""


def predictions(
    layout: Layout, kernel: Kernel, points: Points, signal: Floats, noise: Floats
) -> Predictions:
    """Predict the points of some blocks of the finest level, given the factor on the signal."""
    rows, present = layout.groups
    signal = signal[rows]
    noise, known = (each[rows] / signal * present for each in (noise, points.known))
    y, found = points.y[rows], lanes.empty(len(rows), 5, PREDICTED)
    unit, batches = factorised(layout, kernel, points.x, noise + known, points.width)
    for own, factors in batches(0, 1):
        _predict(
            factors, y[own], noise[own] / unit, known[own] / unit, lanes.empty(ROWS), found[own]
        )
    found[:, 0] *= unit * signal[:, GIVEN:]
    real = present[:, GIVEN:]
    return Predictions(rows[:, GIVEN:][real], *(found[:, k][real] for k in range(5)))


@compiled
def _predict(
    factors: Floats, values: Floats, noises: Floats, knowns: Floats, work: Floats, out: Floats
) -> None:
    """With V = L⁻¹ and z = Vy, the noise N moves error t by -Σ_{j<t} (V N Vᵀ)_tj z_j / V_tt."""
    factor = in_lanes(factors)
    y = in_lanes(values)
    noise = in_lanes(noises)
    known = in_lanes(knowns)
    earlier, found = in_lanes(work), in_lanes(out)
    for g in range(len(factor)):
        for t in range(ROWS):
            earlier[t] = z = slope = of_noise = of_known = spread(0.0)
            for j in range(t + 1):
                weight = factor[g, j, t]
                z += weight * y[g, j]
                slope -= weight * noise[g, j] * earlier[j]
                of_noise += weight * weight * noise[g, j]
                of_known += weight * weight * known[g, j]
            for j in range(t + 1):
                earlier[j] += factor[g, j, t] * z
            if t >= GIVEN:
                size, k = 1 / factor[g, t, t], t - GIVEN
                found[g, 0, k], found[g, 1, k], found[g, 2, k] = size * size, of_noise, of_known
                found[g, 3, k], found[g, 4, k] = z * size, slope * size
