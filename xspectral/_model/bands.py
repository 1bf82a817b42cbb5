"""Gaussian bands at log-spaced frequencies: the basis of the refined spectrum.

Frequencies are in units of the cutoff, and lags in its inverse. Band j lies at 2^(j/2), so band 0
is at the cutoff and the tail is j > 0. With unit variance, its covariance is
exp(-σ² h²/2) cos(ωh), where σ is `WIDTH` times its frequency. One more band, at zero frequency,
fills the spectrum below the lowest.

Saved fits hold only the bands' variances, so this layout is part of the saved format.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.kernel import CELLS_PER_OCTAVE, Cells, interpolate

SPACING = np.log(2) / 2
"""Between neighbouring bands, in log frequency."""
WIDTH = 0.9 * SPACING
"""Wide enough that a power law of γ = 2 ripples by 0.2%, less than a million points can tell."""
ZERO_WIDTH = 0.6
"""σ of the band at zero, over the lowest frequency."""
ZERO_EXTENT = 2.7
"""Its variance over the lowest band's, in a white spectrum. These two make that flattest."""
_UNDERFLOW = -700.0

MOST_BANDS = 90
FINEST_OCTAVE = -40
"""Tables start no lower than this power of two."""

# From the lowest band's shortest lag to where every band has reached its sill.
_SHARED = Cells(
    FINEST_OCTAVE - MOST_BANDS // 2, CELLS_PER_OCTAVE * (MOST_BANDS // 2 - FINEST_OCTAVE + 7)
)


class Mixture(NamedTuple):
    """C(h) = Σ weight exp(-width² h²/2) cos(centre h), with h in units of one over the cutoff."""

    centres: Floats
    widths: Floats
    weights: Floats


def band_layout(free: int, tail: int) -> tuple[Floats, Floats]:
    """Return centres and widths: `free` bands from zero to the cutoff, and `tail` beyond it."""
    centres = np.exp(SPACING * np.arange(1 - free, tail + 1))
    widths = WIDTH * centres
    centres[0], widths[0] = 0.0, ZERO_WIDTH * centres[1]
    return centres, widths


def band_spectra(centres: Floats, widths: Floats, omega: Floats) -> Floats:
    """Return f(ω) of bands of unit variance, with shape (bands, omega)."""
    return (band_lobes(centres, widths, omega) + band_lobes(centres, widths, -omega)) / 2


@lru_cache(maxsize=8)
def spectra_on_knots(free: int, tail: int) -> tuple[Floats, Floats]:
    """Return log frequencies, four to a band from below the lowest, and `band_spectra` there."""
    log_knots = SPACING * np.arange(-free - 4, tail / 2, 1 / 4)
    return log_knots, band_spectra(*band_layout(free, tail), np.exp(log_knots))


def band_lobes(centres: Floats, widths: Floats, omega: Floats) -> Floats:
    """Return each band's density about its positive frequency alone."""
    exponents = (omega - centres[:, None]) * (np.sqrt(0.5) / widths[:, None])
    exponents *= -exponents
    # Results that underflow are many times slower.
    lobes = np.exp(exponents, out=np.zeros(exponents.shape), where=exponents > _UNDERFLOW)
    lobes *= 1 / (np.sqrt(2 * np.pi) * widths[:, None])
    return lobes


def band_semivariograms(centres: Floats, widths: Floats, lag: Floats) -> Floats:
    """Return 1 - C(h) of bands of unit variance, with shape (bands, lags), with no cancellation."""
    lost = -np.expm1(-((widths[:, None] * lag) ** 2) / 2)
    return lost + (1 - lost) * 2 * np.sin(centres[:, None] * lag / 2) ** 2


def band_tables(free: int, tail: int, cells: Cells) -> Floats:
    """Return the bands' semivariograms as `Kernel` tables, with shape (bands, cells * TERMS)."""
    # An octave only shifts a table's cells.
    octave, table = np.divmod(np.arange(1 - free, tail + 1), 2)
    octave[0], table[0] = octave[1], 2 + table[1]
    first = CELLS_PER_OCTAVE * (octave + cells.octave - _SHARED.octave)
    index = np.clip(first[:, None] + np.arange(cells.total), 0, _SHARED.total - 1)
    rows = index + _SHARED.total * table[:, None]
    return _shared_tables().take(rows, axis=0).reshape(len(table), -1)


@cache
def _shared_tables() -> Floats:
    """Tabulate bands 0 and 1, and the band at zero that goes below each of them."""
    frequency, nodes = np.exp(SPACING * np.arange(2)), _SHARED.nodes()
    widths = np.append(WIDTH * frequency, ZERO_WIDTH * frequency)
    values = band_semivariograms(np.append(frequency, [0, 0]), widths, nodes.ravel())
    return interpolate(values.reshape(-1, nodes.shape[1]))


def tail_weights(decay_rate: float, tail: int) -> Floats:
    """Return the variances of `tail` bands past the cutoff, over that of the band at the cutoff.

    The last stands for itself and all above it.
    """
    fall = SPACING * (decay_rate - 1)
    weights = np.exp(-fall * np.arange(1, tail + 1))
    weights[-1] /= -np.expm1(-fall)
    return weights
