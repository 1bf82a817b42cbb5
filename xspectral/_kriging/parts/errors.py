"""How the error of kriging is shared among the frequencies.

Even sampling at a step d = 2π/Ω, with noise of variance σ², leaves the error spectrum

    E(ω) = f(ω) A(ω) / (f(ω) + A(ω)),    A(ω) = Σ_{k≠0} f(ω + kΩ) + σ²/Ω.

A place in an irregular record is taken to have that of the step which gives its kriging variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._kriging.parts.nodes import lines_of
from xspectral._model.averaging import gain
from xspectral._model.interface import Model
from xspectral._model.lines import envelope_exponent, line_spectra

_PER_E_FOLD, _STEPS = 8, 48
_ALIASES = np.array([-2, -1, 1, 2])[:, None, None]
_ACROSS_LINE = np.sinh(np.linspace(-5, 5, 31))  # In its half-widths.
_TINY = 1e-300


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
        spectrum = np.maximum(model.spectrum(omega), _TINY)
        background = np.maximum(spectrum - line_spectra(lines, omega).sum(axis=0), 1e-9 * spectrum)
        weights = (
            2 * np.diff(bounds)[:, None] * np.column_stack([np.ones(len(omega)), parts(omega)])
        )
        steps = np.geomspace(0.01 / model.cutoff, 100 * span, _STEPS)
        return cls(model, omega, weights, spectrum, background, steps)

    def shares(self, variance: Floats, noise: float, width: float) -> Floats:
        """Return the (places, parts) variances, among data of some noise and width."""
        table = np.log(np.maximum.accumulate(self._errors(noise, width) @ self.weights) + _TINY)
        logs = np.log(variance + _TINY)
        place = np.interp(logs, table[:, 0], np.arange(float(_STEPS)))
        row = np.minimum(place.astype(int), _STEPS - 2)
        shares = np.exp(table[:, 1:] - table[:, :1])
        below, above = shares[row], shares[row + 1]
        return (below + (place - row)[:, None] * (above - below)) * variance[:, None]

    def _errors(self, noise: float, width: float) -> Floats:
        """Return E for each step."""
        omega, rate, lines = self.omega, 2 * np.pi / self.steps[:, None], lines_of(self.model)
        own = np.minimum(width, self.steps[:, None])
        aliases = np.abs(omega + _ALIASES * rate)
        near = np.exp(np.interp(np.log(aliases + _TINY), np.log(omega), np.log(self.background)))
        # Further aliases are an integral. So is what changes of a line from one point to the next.
        above = np.cumsum((self.background * self.weights[:, 0])[::-1])[::-1] / 2
        above = np.exp(
            [
                np.interp(np.log(np.abs(end) + _TINY), np.log(omega), np.log(above + _TINY))
                for end in (omega + 2.5 * rate, omega - 2.5 * rate)
            ]
        )
        total = self.background @ self.weights[:, 0]
        far = above[0] + np.where(omega < 2.5 * rate, above[1], total - above[1])
        far *= np.maximum(1 - own / self.steps[:, None], 0)
        lost = lines[:, 0] @ -np.expm1(-envelope_exponent(lines, self.steps / 3))
        aliased = (
            np.sum(near * gain(aliases, own) ** 2, axis=0) + (far + lost[:, None] + noise) / rate
        )
        return self.spectrum * aliased / (self.spectrum * gain(omega, own) ** 2 + aliased + _TINY)
