"""Directions, as the two components of a unit vector that share one spectrum.

Given the kriged vector, a direction is taken to be normal, wrapped round the circle.
"""

from dataclasses import dataclass

import numpy as np

from xspectral._base.points import Floats

_HARMONICS = np.arange(1, 25)
_DEVIATIONS = np.linspace(0.4, 5.0, 93)  # Radians. Less never wraps, and more is uniform.
_MOMENTS = np.exp(-(np.outer(_DEVIATIONS, _HARMONICS) ** 2) / 2)
"""The mean cosine of each harmonic, for each of the deviations."""


@dataclass(frozen=True)
class Circle:
    """The components lie across and along one direction, so that they turn with the data."""

    turn: float
    origin: float
    """The mean direction."""
    start: float
    """Of the range that the data use."""

    @property
    def radian(self) -> float:
        return self.turn / (2 * np.pi)

    @property
    def radius(self) -> float:
        """At this length, the mean of the components' spectra is that of small swings."""
        return float(np.sqrt(2) * self.radian)

    def components(self, y: Floats) -> tuple[Floats, Floats]:
        angle = (y - self.origin) / self.radian
        return self.radius * np.sin(angle), self.radius * np.cos(angle)

    def direction(self, across: Floats, along: Floats) -> Floats:
        return self.wrapped(self.origin + self.radian * np.arctan2(across, along))

    def wrapped(self, y: Floats) -> Floats:
        # A tiny negative angle rounds to a whole turn, which the second remainder takes to zero.
        return self.start + (y - self.start) % self.turn % self.turn

    def shortest(self, change: Floats) -> Floats:
        """Return the shortest turn that makes a change."""
        return (change + self.turn / 2) % self.turn - self.turn / 2

    def deviation(self, across: Floats, along: Floats, variance: Floats) -> Floats:
        """Return that of the angle before it is wrapped. `variance` is that of each component.

        Neighbours that disagree give a short vector, and so a vague direction.
        """
        length = np.maximum(across**2 + along**2, 1e-20 * self.radius**2)
        return self.radian * np.sqrt(np.log1p(2 * variance / length))

    def variance(self, deviation: Floats) -> Floats:
        """Return the mean square of the shortest turn."""
        squares = np.pi**2 / 3 + 4 * _MOMENTS @ ((-1.0) ** _HARMONICS / _HARMONICS**2)
        return self._tabulated(deviation, np.sqrt(squares)) ** 2

    def quantile(self, deviation: Floats, level: float) -> Floats:
        """Return that of the shortest turn."""
        turns = np.linspace(-np.pi, np.pi, 2001)
        waves = np.sin(np.outer(_HARMONICS, turns)) / (np.pi * _HARMONICS[:, None])
        below = np.maximum.accumulate(0.5 + turns / (2 * np.pi) + _MOMENTS @ waves, axis=1)
        return self._tabulated(deviation, np.array([np.interp(level, row, turns) for row in below]))

    def _tabulated(self, deviation: Floats, table: Floats) -> Floats:
        known = np.append(0.0, _DEVIATIONS), np.append(0.0, table)
        return self.radian * np.interp(deviation / self.radian, *known)
