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
from xspectral._model.interface import Model
from xspectral._predict.simulation.mixture import Mixture, mixture_of

Keys = NDArray[np.uint64]

_TAPS = 10
_SPACING = 0.85  # Of the lattice, times the band's width. The variance then ripples by 0.2%.
_LEVELS = 2**16
_ACROSS = (np.arange(16) + 0.5) / 16 - 0.5  # Where a mean is read, in its widths.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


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
        return cls(mixture_of(model), origin, model.cutoff, keys)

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
        out = np.empty((len(index), len(self.keys)))
        _fill_white(-int(stream), index, self.keys, _quantiles(), out)
        return out

    def white_at(self, stream: Stream, x: Floats) -> Floats:
        """Return `white` noise that belongs to locations, down to a millionth of a step."""
        return self.white(stream, np.fmod(np.rint(self._scaled(x) * 2**20), 2**62).astype(np.int64))

    def smooth_at(self, stream: Stream, x: Floats, length: float) -> Floats:
        """Return standard normal values that change over `length` inverse cutoffs."""
        nodes, across = np.divmod(self._scaled(x) / length, 1.0)
        index, turn = nodes.astype(np.int64), np.pi / 2 * across[:, None]
        return np.cos(turn) * self.white(stream, index) + np.sin(turn) * self.white(
            stream, index + 1
        )

    def _scaled(self, x: Floats) -> Floats:
        return np.fmod(x - self.origin, 2.0**64 / self.scale) * self.scale


@cache
def _quantiles() -> NDArray[np.float32]:
    """Return equally likely values of a standard normal variable. A lookup beats a logarithm."""
    from scipy.special import ndtri

    values = ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS)
    return (values / values.std()).astype(np.float32)


_mix = inlined(mixed)


@inlined
def _normal_pair(
    quantiles: NDArray[np.float32], key: np.uint64, node: int
) -> tuple[np.float32, np.float32]:
    bits = _mix(key + np.uint64(node) * _GOLDEN)
    return quantiles[bits >> np.uint64(48)], quantiles[bits & np.uint64(_LEVELS - 1)]


@compiled
def _fill_white(
    stream: int, index: Integers, keys: Keys, quantiles: NDArray[np.float32], out: Floats
) -> None:
    for r in range(len(keys)):
        key = _mix(keys[r] + np.uint64(stream) * _GOLDEN)
        for i in range(len(index)):
            first, second = _normal_pair(quantiles, key, index[i])
            out[i, r] = (first + second) * np.sqrt(0.5)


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
                        pair = _normal_pair(quantiles, band_keys[r], node + k)
                        noise[r, 0, k], noise[r, 1, k] = pair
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
