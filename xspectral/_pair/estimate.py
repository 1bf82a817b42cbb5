"""What the fit of two records returns, and their coherence, gain and phase."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.interface import Estimate
from xspectral._model.refined import MOST_LOG_ERROR, RefinedModel
from xspectral._pair.model import Complexes, CrossModel

_NEARLY_ONE = 1 - 1e-12


def model_of(record: Estimate) -> RefinedModel:
    """Only the refined method fits a pair."""
    assert isinstance(record.model, RefinedModel)
    return record.model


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

    def rotary(self, omega: Floats, factor: float, scores: Floats) -> Floats:
        """Return the clockwise and anticlockwise f, with shape (2, normal scores, omega).

        The first record is the east component, and `factor` times the second the north one.
        """
        (first, second), signs = map(model_of, self.records), np.array([[1.0], [-1.0]])
        east, north = first.spectrum(omega) / 2, factor**2 * second.spectrum(omega) / 2
        tiny = 1e-12 * (east + north) + np.finfo(float).tiny
        spectra = np.maximum(east + north + signs * factor * self.cross.spectrum(omega).imag, tiny)
        if not scores.any():
            return np.repeat(spectra[:, None], len(scores), axis=1)
        both = east[:, None] * first.log_errors(omega) + north[:, None] * second.log_errors(omega)
        turning = factor * self._cross_errors(omega).imag
        errors = np.linalg.norm(both + signs[..., None] * turning, axis=2) / spectra
        # A weak one is a small difference, whose error is added and is no factor.
        return spectra[:, None] * np.exp(np.arcsinh(scores[:, None] * errors[:, None]))

    def relation(self, omega: Floats, with_errors: bool = True) -> Relation:
        """The errors take most of the time. Where they are left out, they are zero."""
        models = list(map(model_of, self.records))
        first, second = (np.sqrt(model.spectrum(omega) + np.finfo(float).tiny) for model in models)
        coherency = self.cross.spectrum(omega) / (first * second)
        if not with_errors:
            return Relation(coherency, second / first, *np.zeros((4, len(omega))))
        by_first, by_second = (model.log_errors(np.abs(omega)) / 2 for model in models)
        turn = np.exp(-1j * np.angle(coherency)) / (first * second)
        errors, modulus = turn[:, None] * self._cross_errors(omega), np.abs(coherency)[:, None]
        along, by_ratio = errors.real - modulus * (by_first + by_second), by_second - by_first
        parts = along, errors.imag, by_ratio, along + modulus * by_ratio
        return Relation(coherency, second / first, *np.linalg.norm(parts, axis=2))

    def _cross_errors(self, omega: Floats) -> Complexes:
        model = model_of(self.first)
        return self.cross.spectrum_errors(omega, model.uncertainty[len(model.weights) + 1 :])
