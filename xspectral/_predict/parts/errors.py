"""How the error of kriging is shared among the frequencies.

Even sampling at a step d = 2π/Ω, with noise of variance σ², leaves the error spectrum

    E(ω) = f(ω) A(ω) / (f(ω) + A(ω)),    A(ω) = Σ_{k≠0} f(ω + kΩ) + σ²/Ω.

A place in an irregular record is taken to have that of the step which gives its kriging variance.
Its aliases are smeared, so the sum becomes an integral.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.averaging import gain
from xspectral._model.interface import Model, lines_of
from xspectral._model.lines import envelope_exponent, line_spectra

_PER_E_FOLD, _STEPS = 8, 48
_NEAREST = 0.6  # Of Ω. From there on, the integral of a random walk's spectrum is the sum over k.
_ACROSS_LINE = np.sinh(np.linspace(-5, 5, 31))  # In its half-widths.
TINY = 1e-300


@dataclass(frozen=True)
class ErrorSpectra:
    model: Model
    omega: Floats
    weights: Floats
    """Shape (frequencies, parts): what E at each adds to each part of its variance."""
    spectrum: Floats
    background: Floats
    """f, and the same without its lines."""
    steps: Floats

    @classmethod
    def of(
        cls, model: Model, span: float, edges: Floats, parts: Callable[[Floats], Floats]
    ) -> Self:
        """`parts` gives the (frequencies, parts) squared gains, which may jump at the `edges`."""
        lines, low, high = lines_of(model), 0.01 / span, 1e4 * model.cutoff
        omega = np.geomspace(low, high, int(_PER_E_FOLD * np.log(high / low)))
        near = lines[:, 1:2] + lines[:, 2:3] * _ACROSS_LINE
        bounds = np.unique(np.concatenate([[0.0], omega, edges, near[near > 0]]))
        omega = (bounds[1:] + bounds[:-1]) / 2
        spectrum = np.maximum(model.spectrum(omega), TINY)
        background = np.maximum(spectrum - line_spectra(lines, omega).sum(axis=0), 1e-9 * spectrum)
        gains = np.column_stack([np.ones(len(omega)), parts(omega)])
        steps = np.geomspace(0.01 / model.cutoff, 100 * span, _STEPS)
        return cls(model, omega, 2 * np.diff(bounds)[:, None] * gains, spectrum, background, steps)

    def shares(self, variance: Floats, noise: float, width: float) -> Floats:
        """Return the (places, parts) variances, among data of some noise and width."""
        table = np.log(np.maximum.accumulate(self._errors(noise, width) @ self.weights) + TINY)
        logs, shares = np.log(variance + TINY), np.exp(table[:, 1:] - table[:, :1])
        return np.column_stack([np.interp(logs, table[:, 0], own) * variance for own in shares.T])

    def _errors(self, noise: float, width: float) -> Floats:
        """Return E for each step."""
        omega, rate, lines = self.omega, 2 * np.pi / self.steps[:, None], lines_of(self.model)
        own, parts = np.minimum(width, self.steps[:, None]), self.background * self.weights[:, 0]
        above = np.log(np.cumsum(parts[::-1])[::-1] / 2 + TINY)
        ends = omega + _NEAREST * rate, omega - _NEAREST * rate
        upper, lower = np.exp(np.interp(np.log(np.abs(ends) + TINY), np.log(omega), above))
        beyond = upper + np.where(ends[1] < 0, lower, np.maximum(parts.sum() - lower, 0))
        beyond *= gain(rate - np.minimum(omega, rate / 2), own) ** 2
        seen = self.spectrum * gain(omega, own) ** 2 + TINY

        def given(lost: Floats) -> Floats:
            aliased = (beyond + lost[:, None] + noise) / rate
            return self.spectrum * aliased / (seen + aliased)

        # Of a line, only what remains unknown is aliased: at least its change between two points.
        lost = lines[:, 0] @ -np.expm1(-envelope_exponent(lines, self.steps / 3))
        of_lines = self.weights[:, 0] * (1 - self.background / self.spectrum)
        return given(np.maximum(lost, given(lost) @ of_lines))
