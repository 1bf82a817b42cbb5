"""Points as kriging sees them: each with its noise, and with the columns to be interpolated."""

from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats, Integers, Points
from xspectral._model.interface import Model

COINCIDENT = 1e-6
"""Locations closer than this, over the cutoff, are repeats of one another."""
_NEGLIGIBLE = 1e-6


class Measurements(NamedTuple):
    """Writable, contiguous arrays in rising order of `x`."""

    x: Floats
    noise: Floats
    """Variance of each value about the signal."""
    columns: Floats
    """Shape (columns, points): the values, then the trend's terms. All get the same weights."""
    width: Floats | None = None
    """Of the interval that each value is a mean over."""

    def take(self, index: Integers) -> Measurements:
        """Return the observations at `index`."""
        width = None if self.width is None else self.width[index]
        return Measurements(self.x[index], self.noise[index], self.columns[:, index], width)

    def then(self, other: Measurements) -> Measurements:
        """Return these observations, followed by others of the same record."""
        both = zip(self, other, strict=True)
        return Measurements._make(a if a is None else np.concatenate([a, b], -1) for a, b in both)


def observe(model: Model, points: Points, design: Floats) -> Measurements:
    """Return the observations of points whose trend has the given design matrix."""
    columns = np.empty((1 + design.shape[1], len(points)))
    columns[0], columns[1:] = points.y, design.T
    return Measurements(np.array(points.x), noise_variance(model, points), columns, points.width)


def noise_variance(model: Model, points: Points) -> Floats:
    """Return the nugget plus each point's known error variance.

    Repeats that differ prove that there is noise. Where the model allows them next to none, their
    own scatter takes its place.
    """
    noise = model.nugget + points.known
    apart = np.diff(points.x) > COINCIDENT / model.cutoff
    if points.width is not None:
        apart |= np.diff(points.width) != 0
    if apart.all():
        return noise
    run = np.append(0, np.cumsum(apart))
    counts = np.bincount(run)
    deviation = points.y - (np.bincount(run, points.y) / counts)[run]
    scatter = np.bincount(run, deviation**2) / np.maximum(counts - 1, 1)
    contradicted = np.bincount(run, noise) / counts < _NEGLIGIBLE * scatter
    return np.where(contradicted[run], scatter[run], noise)
