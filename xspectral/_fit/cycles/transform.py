"""Fourier sums over irregular points, by finufft."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xspectral._base.elementary import waves
from xspectral._base.points import Floats

Complexes = NDArray[np.complexfloating]

# The low frequencies of a steep spectrum are small differences of large weights, so the sums need
# many digits. These are the most that finufft's smaller grid gives.
_ACCURACY: dict[str, Any] = {"eps": 2e-9, "upsampfac": 1.25, "nthreads": 1}
_FEW_TERMS = 2**20  # So many are summed sooner than finufft makes its plan.
_MOST_RADIANS = 2**22  # Of extent times range of frequency, which sets the memory of one call.


class Grid(NamedTuple):
    """Evenly spaced angular frequencies."""

    first: float
    step: float
    size: int
    segments: int = 1
    """How many stretches of a series have their powers averaged. With one, all add coherently."""

    @property
    def omega(self) -> Floats:
        return self.first + self.step * np.arange(self.size)

    @property
    def last(self) -> float:
        return self.first + self.step * (self.size - 1)


def on_grid(x: Floats, values: Floats, grid: Grid) -> Complexes:
    """Return Σ values exp(-iωx) at each frequency of the grid."""
    if len(x) * grid.size <= _FEW_TERMS:
        # Each wave is the product of one from a coarse grid and one from a fine grid.
        steps = np.arange(side := math.isqrt(grid.size) + 1.0)[:, None] * grid.step
        coarse = waves(-(grid.first + side * steps) * x) * values
        return (coarse @ waves(-steps * x).T).ravel()[: grid.size]
    import finufft

    middle = grid.first + grid.step * (grid.size // 2)
    shifted = values * waves(-middle * x)
    return finufft.nufft1d1(grid.step * x, shifted, grid.size, isign=-1, **_ACCURACY)


def at_frequencies(x: Floats, values: Floats, omega: Floats) -> Complexes:
    """Return Σ values exp(-iωx) at any frequencies."""
    import finufft

    if len(x) * len(omega) < 2**14 or not np.ptp(omega):
        return values @ waves(-np.outer(x, omega))
    part = np.floor((x - x.min()) * np.ptp(omega) / _MOST_RADIANS)
    total: Complexes = np.zeros(len(omega), complex)
    for chosen in (part == number for number in np.unique(part)):
        total += finufft.nufft1d3(x[chosen], values[chosen] + 0j, omega, isign=-1, **_ACCURACY)
    return total
