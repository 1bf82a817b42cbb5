"""The derivative and the integrals of a kernel's semivariogram, exact for its polynomials."""

from dataclasses import dataclass
from math import comb
from typing import TYPE_CHECKING, Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.kernel import NODES, TERMS, Kernel, interpolate

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

_SLOW = 0.5  # A cell that spans fewer radians of a line holds its cosine in its polynomial.


@dataclass(frozen=True)
class Piecewise:
    """P(h) + Re Σ A(h) exp(iωh) at scaled lags h ≥ 0, with piecewise polynomials P and A."""

    plain: PPoly
    waves: tuple[tuple[float, PPoly], ...]

    @classmethod
    def of(cls, kernel: Kernel) -> Self:
        """Return the semivariogram of a kernel."""
        from scipy.interpolate import PPoly

        edges, lags = kernel.cells.edges(), kernel.cells.nodes()
        edges = np.concatenate([[0.0], edges, 2 * edges[-1:]])
        plain, waves = _from_left_edges(edges, kernel.tables[0], kernel.sills[0]), []
        for c in range(1, len(kernel.sills)):
            table, sill = kernel.tables[c], kernel.sills[c]
            omega = kernel.frequencies[c] / kernel.scale
            slow = np.append(omega * np.diff(edges[:-1]) < _SLOW, False)
            values = np.polynomial.polynomial.polyval(NODES, table.T)
            whole = values + (sill - values) * 2 * np.sin(omega * lags / 2) ** 2
            plain += slow * _from_left_edges(edges, interpolate(whole), sill)
            plain[-1, ~slow] += sill
            amplitude = _from_left_edges(edges, table, sill).astype(complex)
            amplitude[-1] -= sill
            waves.append((omega, PPoly(amplitude * ~slow, edges)))
        return cls(PPoly(plain, edges), tuple(waves))

    @property
    def extent(self) -> float:
        """A scaled lag past which the semivariogram is constant."""
        return float(self.plain.x[-1])

    def __call__(self, lag: Floats) -> Floats:
        total = self.plain(lag)
        for omega, amplitude in self.waves:
            total += (amplitude(lag) * np.exp(1j * omega * lag)).real
        return total

    def derivative(self) -> Self:
        waves = []
        for omega, amplitude in self.waves:
            changed = 1j * omega * amplitude.c
            changed[1:] += amplitude.derivative().c
            waves.append((omega, type(amplitude)(changed, amplitude.x)))
        return type(self)(self.plain.derivative(), tuple(waves))

    def integral(self) -> Self:
        """Return the integral from zero."""
        edges, powers = self.plain.x, np.arange(len(self.plain.c), 0, -1)
        plain, waves = np.pad(self.plain.c / powers[:, None], ((0, 1), (0, 0))), []
        plain[-1, 1:] = np.cumsum(np.polyval(plain, np.diff(edges)))[:-1]
        for omega, amplitude in self.waves:
            # By parts: B' + iωB = A, solved from the highest power down.
            solved = amplitude.c / (1j * omega)
            for row in range(1, TERMS):
                solved[row] -= (TERMS - row) * solved[row - 1] / (1j * omega)
            at_left = (solved[-1] * np.exp(1j * omega * edges[:-1])).real
            at_right = (np.polyval(solved, np.diff(edges)) * np.exp(1j * omega * edges[1:])).real
            plain[-1] += np.cumsum(np.append(0.0, at_right[:-1]) - at_left)
            waves.append((omega, type(amplitude)(solved, edges)))
        return type(self)(type(self.plain)(plain, edges), tuple(waves))


def _from_left_edges(edges: Floats, table: Floats, sill: float) -> Floats:
    """Return a table's (falling powers, cells) coefficients in the lag past each left edge.

    The `edges` add one cell at each end: of zero before the table, and of the sill after it.
    """
    powers = np.arange(TERMS)
    shift = np.array([[comb(n, k) * (-1.0) ** (n - k) for n in powers] for k in powers])
    shifted = shift @ table.T * (2 / np.diff(edges[1:-1])) ** powers[:, None]
    shifted = np.pad(shifted, ((0, 0), (1, 1)))
    shifted[0, -1] = sill
    return shifted[::-1]
