"""What a record's nonstationarity, and its gaps, mean at each target.

Kriging is locally stationary. Each point's noise is divided by the signal's scale, which sets the
weights, and the variance at a target is multiplied by it. The weights take an upper envelope of
that scale: else a quiet point would count for so little that a loud neighbour swung past it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Flags, Floats, Integers, Points

_MOST_SPREAD = 3.0  # Beyond it, the variance would rest on scales too rare to have been seen.


class Locality(NamedTuple):
    """Of some targets."""

    signal: Floats
    noise: Floats
    """The expected factors on their variances."""
    spread: Floats
    """The variance of the logarithm of the true factor, which makes the tails heavy."""
    doubt: Floats
    """The variance that the error of a nearby jump's size adds."""
    excess: Floats
    """How far the envelope lies above `signal`."""
    scatter: Floats
    """The variance of the noise that the weights assume."""
    gap: Floats
    """The distance between the points on either side."""

    def factor(self, variance: Floats) -> Floats:
        """Return what multiplies a kriging variance. The noise's part of it has the envelope's."""
        share = self.scatter / (self.scatter + np.maximum(variance, np.finfo(float).tiny))
        return self.signal + self.excess * share


@dataclass(frozen=True)
class LocalScales:
    """Along some points. The factors are those on the variances of the signal and the noise."""

    points: Points
    """As they were observed."""
    log_signal: Floats
    log_noise: Floats
    log_envelope: Floats
    spread: Floats
    step: Floats
    """The size that is usual there."""
    doubt: Floats
    spikes: Integers
    """Their rows in the record."""
    noise: Floats
    """The variance of each point's noise at its local scale, before any weight."""
    memory: float
    far_spread: float
    """Over `memory` steps into a gap, the scales return to one, and their spread to this."""

    def at(self, at: Floats) -> tuple[Floats, ...]:
        """Return all of `Locality` but the gap."""
        x, logs = self.points.x, (self.log_signal, self.log_noise, self.log_envelope)
        signal, noise, envelope = (np.interp(at, x, column) for column in logs)
        spread, step = (np.interp(at, x, column) for column in (self.spread, self.step))
        after = np.minimum(np.searchsorted(x, at), len(x) - 1)
        distance = np.minimum(np.abs(x[after] - at), np.abs(x[np.maximum(after - 1, 0)] - at))
        kept = np.exp(-np.maximum(distance / step - 1, 0) / self.memory)
        far = min(self.far_spread, _MOST_SPREAD)
        spread = np.minimum(spread, _MOST_SPREAD) * kept**2 + far * (1 - kept**2)
        shift = (spread - far * (1 - kept)) / 2
        factors = np.exp(kept * signal + shift), np.exp(kept * noise + shift)
        doubt, scatter = (np.interp(at, x, column) for column in (self.doubt, self.noise))
        excess = factors[0] * np.expm1(kept * (envelope - signal))
        return *factors, spread, doubt * kept, excess, scatter * np.exp(-envelope)


def gaps(x: Floats, at: Floats) -> Floats:
    """Return the distance between the rising locations around each target, as `interpolate_na`."""
    padded = np.concatenate([[-np.inf], x, [np.inf]])
    return padded[np.searchsorted(x, at) + 1] - padded[np.searchsorted(x, at, "right")]


def too_wide(gap: Floats, max_gap: float) -> Flags:
    # On a grid, rounding must not decide about a gap of just that width.
    return gap > max_gap * (1 + 1e-9)
