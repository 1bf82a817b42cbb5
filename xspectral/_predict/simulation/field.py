"""Gaussian random fields that can be read at any location, in any order.

Each band is white noise on a lattice, smoothed by a Gaussian and shifted to the band's frequency.
The noise is a hash of the seed, the band and the node, so nothing is stored and nothing depends
on which other locations are read.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache, reduce
from typing import Self

import numpy as np
from numpy.typing import NDArray

from xspectral._base.compiled import compiled, inlined
from xspectral._base.hashing import mixed
from xspectral._base.points import Floats, Integers
from xspectral._model.bands import Mixture, band_semivariograms
from xspectral._model.interface import Model
from xspectral._model.kernel import semivariogram_matrix
from xspectral._model.refined import RefinedModel

Keys = NDArray[np.uint64]

_TAPS = 10
_SPACING = 0.85  # Of the lattice, times the band's width. The variance then ripples by 0.2%.
_LEVELS = 2**16
_ACROSS = (np.arange(16) + 0.5) / 16 - 0.5  # Where a mean is read, in its widths.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_TAIL_OCTAVES = 20
_TAIL_LEFT = 1e-5  # The share of the tail's variance that its last band may stand for.
_TOLERANCE = 0.005
_RESOLUTIONS = (32, 64, 128, 256, 512)


Stream = IntEnum("Stream", "DATA_NOISE TARGET_NOISE TREND_ERROR SCALE JUMP SIZE SPIKE SPIKE_SIZE")
"""What white noise is for. The order is a part of what a seed gives."""


@dataclass(frozen=True)
class Field:
    """Realisations of a model's signal, one for each key."""

    mixture: Mixture
    origin: float
    scale: float
    keys: Keys

    @classmethod
    def of(cls, model: Model, origin: float, size: int, seed: int | tuple[int, ...]) -> Self:
        keys = np.random.SeedSequence(seed).generate_state(size, np.uint64).astype(np.uint64)
        return cls(_mixture_of(model), origin, model.cutoff, keys)

    def signal(self, x: Floats) -> Floats:
        """Return the (locations, realisations) values. Rising locations are read fastest."""
        out = np.zeros((len(x), len(self.keys)))
        _add_bands(self.mixture, self._scaled(x), self.keys, _quantiles(), out)
        return out

    def means(self, x: Floats, width: Floats | None) -> Floats:
        """Return the `signal`, averaged over intervals if they have a `width`."""
        if width is None:
            return self.signal(x)
        return reduce(np.add, (self.signal(x + width * node) for node in _ACROSS)) / len(_ACROSS)

    def white(self, stream: Stream, index: Integers) -> Floats:
        """Return (index, realisations) standard normal numbers. Streams are independent."""
        keys = mixed(self.keys - np.full(1, stream, np.uint64) * _GOLDEN)
        bits = mixed(keys + index.astype(np.uint64)[:, None] * _GOLDEN)
        return (_quantiles()[bits >> 48] + _quantiles()[bits & (_LEVELS - 1)]) * np.sqrt(0.5)

    def white_at(self, stream: Stream, x: Floats) -> Floats:
        """Return `white` noise that belongs to locations, down to a millionth of a step."""
        return self.white(stream, np.fmod(np.rint(self._scaled(x) * 2**20), 2**62).astype(np.int64))

    def smooth_at(self, stream: Stream, x: Floats, length: float) -> Floats:
        """Return standard normal values that change over `length` inverse cutoffs."""
        nodes, across = np.divmod(self._scaled(x) / length, 1.0)
        index, turn = nodes.astype(np.int64), np.pi / 2 * across[:, None]
        before, after = self.white(stream, index), self.white(stream, index + 1)
        return np.cos(turn) * before + np.sin(turn) * after

    def _scaled(self, x: Floats) -> Floats:
        return np.fmod(x - self.origin, 2.0**64 / self.scale) * self.scale


def _mixture_of(model: Model) -> Mixture:
    """Return the refined model's own bands, or bands narrow enough to follow the closed form."""
    if isinstance(model, RefinedModel):
        return model.mixture(_tail_bands(model.decay_rate, 2))
    lags = np.geomspace(1, 2.0**15, 512)
    wanted = semivariogram_matrix(model.kernel, np.zeros(1), lags / model.cutoff)[0]
    for resolution in _RESOLUTIONS:
        mixture = _sliced(model, resolution)
        found = mixture.weights @ band_semivariograms(mixture.centres, mixture.widths, lags)
        if np.abs(found / wanted - 1).max() < _TOLERANCE:
            break
    return mixture


def _tail_bands(decay_rate: float, per_octave: int) -> int:
    octaves = min(-np.log2(_TAIL_LEFT) / (decay_rate - 1), _TAIL_OCTAVES)
    return int(np.ceil(per_octave * (octaves + 1)))


def _sliced(model: Model, resolution: int) -> Mixture:
    """Cut the spectrum into slices of at most 1 / `resolution` of the cutoff, and then its tail."""
    edges, growth = [0.0, 2.0**-14], min(8 / resolution, 1 / 6)
    while edges[-1] < 1:
        edges.append(min(edges[-1] + min(max(growth * edges[-1], edges[1]), 1 / resolution), 1))
    if model.tail_scale > 0:
        edges.extend(2 ** (np.arange(1, _tail_bands(model.decay_rate, 4)) / 4))
    low, high = np.array(edges[:-1]), np.array(edges[1:])
    limits = np.append(high[:-1], np.inf)
    weights = [model.band_variance(*ends) for ends in np.c_[low, limits] * model.cutoff]
    widths = 0.5 * (high - low)
    return Mixture(np.sqrt(low * high), widths, np.maximum(weights, 0))


@cache
def _quantiles() -> NDArray[np.float32]:
    """Return equally likely values of a standard normal variable. A lookup beats a logarithm."""
    from scipy.special import ndtri

    values = ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS)
    return (values / values.std()).astype(np.float32)


_mix = inlined(mixed)


@compiled
def _add_bands(
    mixture: Mixture, x: Floats, keys: Keys, quantiles: NDArray[np.float32], out: Floats
) -> None:
    noise, taps, bell = np.empty((len(keys), 2, _TAPS)), np.empty(_TAPS), np.empty(_TAPS)
    band_keys, square, middle = np.empty_like(keys), _SPACING**2, _TAPS // 2 - 1
    for k in range(_TAPS):
        bell[k] = np.exp(-square * (k - middle) ** 2)
    for band in range(len(mixture.weights)):
        amplitude = np.sqrt(mixture.weights[band] * _SPACING / np.sqrt(np.pi / 2))
        density, turns = mixture.widths[band] / _SPACING, mixture.centres[band] / (2 * np.pi)
        for r in range(len(keys)):
            band_keys[r] = _mix(keys[r] + np.uint64(band) * _GOLDEN)
        held = np.nan
        for i in range(len(x) if amplitude > 0 else 0):
            cell = np.floor(x[i] * density)
            if cell != held:
                held, node = cell, int(np.fmod(cell, 2.0**62))
                for r in range(len(keys)):
                    for k in range(_TAPS):
                        bits = _mix(band_keys[r] + np.uint64(node + k) * _GOLDEN)
                        noise[r, 0, k] = quantiles[bits >> np.uint64(48)]
                        noise[r, 1, k] = quantiles[bits & np.uint64(_LEVELS - 1)]
            # exp(-s²(t - k)²) = exp(-s²t²) exp(2s²t)^k exp(-s²k²): two exponentials for all taps.
            within = min(max(x[i] * density - cell, 0.0), 1.0)
            tap = amplitude * np.exp(-square * within * (within + 2 * middle))
            ratio = np.exp(2 * square * within)
            for k in range(_TAPS):
                taps[k] = tap * bell[k]
                tap *= ratio
            phase = 2 * np.pi * (x[i] * turns - np.rint(x[i] * turns))
            cosine, sine = np.cos(phase), np.sin(phase)
            for r in range(len(keys)):
                real = imaginary = 0.0
                for k in range(_TAPS):
                    real += taps[k] * noise[r, 0, k]
                    imaginary += taps[k] * noise[r, 1, k]
                out[i, r] += real * cosine + imaginary * sine
