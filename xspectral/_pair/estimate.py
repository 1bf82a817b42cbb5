"""What the fit of two records returns, and their coherence, gain and phase."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.interface import Estimate
from xspectral._model.refined import MOST_LOG_ERROR, RefinedModel
from xspectral._pair.model import Complexes, CrossModel, in_batches

_NEARLY_ONE = 1 - 1e-12


class Relation(NamedTuple):
    """The relation at some frequencies, with standard errors to first order."""

    coherency: Complexes
    """f₁₂ / √(f₁f₂)."""
    ratio: Floats
    """√(f₂/f₁), the gain if the coherence were one."""
    along: Floats
    """The error of the coherency's modulus."""
    across: Floats
    """Its error at right angles to that."""
    ratio_error: Floats
    """Of the log ratio."""
    gain_error: Floats
    """Over the ratio."""

    def coherence(self, scores: Floats) -> Floats:
        """Return it with a row for each normal score. A score of zero gives the estimate."""
        modulus = np.minimum(np.abs(self.coherency), _NEARLY_ONE)
        # Fisher's z would blow up an error that exceeds the distance from one.
        base = np.minimum(modulus, np.sqrt(np.maximum(1 - 2 * self.along, 0)))
        fisher = np.arctanh(base) + np.outer(scores, self.along / (1 - base**2))
        return np.clip(modulus + np.tanh(fisher) - base, 0, 1) ** 2

    def gain(self, scores: Floats) -> Floats:
        """Likewise. The ratio's share of the error is a factor, and the rest is added."""
        modulus, tiny = np.abs(self.coherency), np.finfo(float).tiny
        factor = np.minimum(self.ratio_error, self.gain_error / (modulus + tiny))
        added = np.sqrt(np.maximum(self.gain_error**2 - (modulus * factor) ** 2, 0))
        # Two independent errors reach a joint score with less than that score each.
        share = np.array([modulus * factor, added]) / (self.gain_error + tiny)
        by_factor = np.exp(np.outer(scores, share[0] * np.minimum(factor, MOST_LOG_ERROR)))
        return self.ratio * by_factor * np.maximum(modulus + np.outer(scores, share[1] * added), 0)

    def phase(self, scores: Floats) -> Floats:
        """Likewise. Limits lie about the estimate, unwrapped, and ±π from it if any phase fits."""
        sine = np.outer(scores, self.across / (np.abs(self.coherency) + np.finfo(float).tiny))
        turn = np.where(np.abs(sine) < 1, np.arcsin(np.clip(sine, -1, 1)), np.pi * np.sign(sine))
        return np.angle(self.coherency) + turn


@dataclass(frozen=True)
class PairEstimate:
    """Two records and their link. Series of the same number are a pair."""

    first: Estimate
    second: Estimate
    cross: CrossModel
    diagnostics: Mapping[str, float]

    @property
    def records(self) -> tuple[Estimate, Estimate]:
        return self.first, self.second

    def swapped(self) -> PairEstimate:
        return replace(self, first=self.second, second=self.first, cross=self.cross.swapped())

    def relation(self, omega: Floats, errors: bool = True) -> Relation:
        """Leave out the `errors`, which take most of the time, to have them as zero."""
        parts = (self._relation(batch, errors) for batch in in_batches(omega))
        return Relation(*map(np.concatenate, zip(*parts, strict=True)))

    def rotary(self, omega: Floats, factor: float, scores: Floats) -> Floats:
        """Return the clockwise and anticlockwise f, with shape (2, normal scores, omega).

        The first record is the east component, and `factor` times the second the north one.
        """
        batches = in_batches(np.abs(omega))
        return np.concatenate([self._rotary(batch, factor, scores) for batch in batches], axis=2)

    def _cross_errors(self, omega: Floats, factor: Complexes) -> tuple[Floats, Floats]:
        model = cast(RefinedModel, self.first.model)
        return self.cross.spectrum_errors(
            omega, factor, model.uncertainty[len(model.weights) + 1 :]
        )

    def _rotary(self, omega: Floats, factor: float, scores: Floats) -> Floats:
        models = [cast(RefinedModel, record.model) for record in self.records]
        east, north = models[0].spectrum(omega) / 2, factor**2 * models[1].spectrum(omega) / 2
        signs = np.array([[1.0], [-1.0]])
        tiny = 1e-12 * (east + north) + np.finfo(float).tiny
        spectra = np.maximum(east + north + signs * factor * self.cross.spectrum(omega).imag, tiny)
        if not scores.any():
            return np.repeat(spectra[:, None], len(scores), axis=1)
        both = sum(
            own[:, None] * m.log_errors(omega) for own, m in zip((east, north), models, strict=True)
        )
        turning = self._cross_errors(omega, np.full(len(omega), complex(factor)))[1]
        errors = np.linalg.norm(both + signs[..., None] * turning, axis=2) / spectra
        # A weak one is a small difference, whose error is added and is no factor.
        return spectra[:, None] * np.exp(np.arcsinh(scores[:, None] * errors[:, None]))

    def _relation(self, omega: Floats, with_errors: bool) -> Relation:
        models = [cast(RefinedModel, record.model) for record in self.records]
        first, second = (np.sqrt(model.spectrum(omega) + np.finfo(float).tiny) for model in models)
        coherency = self.cross.spectrum(omega) / (first * second)
        if not with_errors:
            return Relation(coherency, second / first, *np.zeros((4, len(omega))))
        by_first, by_second = (m.log_errors(np.minimum(np.abs(omega), 1e100)) / 2 for m in models)
        turn = np.exp(-1j * np.angle(coherency)) / (first * second)
        along, across = self._cross_errors(omega, turn)
        along -= np.abs(coherency)[:, None] * (by_first + by_second)
        by_ratio = by_second - by_first
        by_gain = along + np.abs(coherency)[:, None] * by_ratio
        sizes = (np.sqrt(np.einsum("ij,ij->i", e, e)) for e in (along, across, by_ratio, by_gain))
        return Relation(coherency, second / first, *sizes)
