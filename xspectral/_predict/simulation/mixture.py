"""Any model's spectrum as a sum of Gaussian bands, which is the form that can be simulated."""

from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.bands import band_layout, band_semivariograms, tail_weights
from xspectral._model.interface import Model
from xspectral._model.kernel import semivariogram_matrix
from xspectral._model.refined import RefinedModel

_TAIL_OCTAVES = 20
_TAIL_LEFT = 1e-5  # The share of the tail's variance that its last band may stand for.
_TOLERANCE = 0.005
_RESOLUTIONS = (32, 64, 128, 256, 512)


class Mixture(NamedTuple):
    """C(h) = Σ weight exp(-width² h²/2) cos(centre h), with h in units of one over the cutoff."""

    centres: Floats
    widths: Floats
    weights: Floats


def mixture_of(model: Model) -> Mixture:
    """Return the refined model's own bands, or bands narrow enough to follow another model."""
    if isinstance(model, RefinedModel):
        tail = _tail_bands(model.decay_rate, 2)
        weights = model.weights[-1] * tail_weights(model.decay_rate, tail)
        bands = Mixture(*band_layout(len(model.weights), tail), np.append(model.weights, weights))
        lines = [_line(line, model.cutoff) for line in model.lines]
        return Mixture(*map(np.concatenate, zip(bands, *lines, strict=True)))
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


def _line(line: Floats, cutoff: float) -> Mixture:
    """Split a line into bands. Their squared widths follow an inverse Gaussian distribution."""
    variance, frequency, width, core = line
    reach = np.arccosh(1 + 15 / (width * core))
    spread = np.linspace(-reach, reach, max(int(2 * reach) + 2, 12))
    weights = np.exp(-spread / 2 - width * core * (np.cosh(spread) - 1))
    widths = np.sqrt(width / core * np.exp(spread)) / cutoff
    centres = np.full(len(widths), frequency / cutoff)
    return Mixture(centres, widths, variance * weights / weights.sum())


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
