"""The derivative and the integrals of a kernel's semivariogram, exact for its polynomials."""

from dataclasses import dataclass
from math import comb
from typing import TYPE_CHECKING, Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.kernel import TERMS, Kernel

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

_SLOW = 2.0  # A cell that spans fewer radians of a line holds its cosine as a Taylor series.
_TAYLOR_TERMS = 24


@dataclass(frozen=True)
class Piecewise:
    """P(h) + Re Σ A(h) exp(iωh) at scaled lags h ≥ 0, with piecewise polynomials P and A."""

    plain: "PPoly"
    waves: tuple[tuple[float, "PPoly"], ...]

    @classmethod
    def of(cls, kernel: Kernel) -> Self:
        """Return the semivariogram of a kernel."""
        from scipy.interpolate import PPoly

        edges, tables = _from_left_edges(kernel)
        plain = np.zeros((TERMS + _TAYLOR_TERMS * (len(tables) > 1), len(edges) - 1))
        plain[:TERMS], waves = tables[0], []
        for c in range(1, len(tables)):
            omega, sill = kernel.frequencies[c] / kernel.scale, kernel.sills[c]
            slow = omega * np.diff(edges) < _SLOW
            slow[-1] = False
            plain[:, slow] += _slow_line(sill, omega, edges[:-1][slow], tables[c][:, slow])
            plain[0, ~slow] += sill
            amplitude = tables[c].astype(complex)
            amplitude[0] -= sill
            waves.append((omega, PPoly((amplitude * ~slow)[::-1], edges)))
        return cls(PPoly(plain[::-1], edges), tuple(waves))

    @property
    def extent(self) -> float:
        """A scaled lag past which the semivariogram is constant."""
        return float(self.plain.x[-1])

    def __call__(self, lag: Floats) -> Floats:
        # High powers belong to short lags alone, and would overflow at long ones.
        plain, series = self.plain, self.plain.c[: -TERMS - 2].any(axis=0)
        total = type(plain).construct_fast(plain.c[-TERMS - 2 :], plain.x)(lag)
        if series.any():
            short = lag < plain.x[1:][series].max()
            total[short] = plain(lag[short])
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


def _from_left_edges(kernel: Kernel) -> tuple[Floats, Floats]:
    """Return edges, and (components, powers, cells) coefficients in the lag past each left edge.

    One cell is added at each end: of zero before the table, and of the sill after it.
    """
    edges, powers = kernel.cells.edges(), np.arange(TERMS)
    shift = np.array([[comb(n, k) * (-1.0) ** (n - k) for n in powers] for k in powers])
    tables = shift @ kernel.tables.transpose(0, 2, 1) * (2 / np.diff(edges)) ** powers[:, None]
    tables = np.pad(tables, ((0, 0), (0, 0), (1, 1)))
    tables[:, 0, -1] = kernel.sills
    return np.concatenate([[0.0], edges, 2 * edges[-1:]]), tables


def _slow_line(sill: float, omega: float, left: Floats, table: Floats) -> Floats:
    """Return the coefficients of sill (1 - cos ωh) + table(h) cos ωh."""
    steps = np.append(1.0, 1j * omega / np.arange(1, _TAYLOR_TERMS + 1))
    cosine = (np.cumprod(steps)[:, None] * np.exp(1j * omega * left)).real
    series = np.zeros((TERMS + _TAYLOR_TERMS, len(left)))
    series[0] = 2 * sill * np.sin(omega * left / 2) ** 2
    series[1 : len(cosine)] = -sill * cosine[1:]
    for power, coefficient in enumerate(table):
        series[power : power + len(cosine)] += coefficient * cosine
    return series
