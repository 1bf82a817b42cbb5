"""What is believed of the link between two records before the data are seen.

Over log frequency, the real and imaginary parts of ζ are Matérn-3/2 processes about zero. The
marginal likelihood chooses their common range and the size of each. So unrelated records shrink to
no coherence, a constant coherence is pooled over all the bands, and a plain delay keeps no other
phase. Each shared line has a ζ of its own.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.prior import Penalty

# The logs of the real part's size, of the imaginary part's, and of the range in bands.
_TYPICAL = np.log([1.0, 0.4, 5.0])
_SPREAD = np.array([1.2, 1.5, 0.9])
# A quadratic likelihood holds only nearby, so each choice is among values near the present ones.
_CHANGES = np.array(list(product([-0.6, 0.0, 0.6], repeat=3)))
_EVERY_CHOICE = np.array(list(product(*np.log(np.geomspace([0.02, 0.02, 1.5], [5, 5, 100], 6)).T)))
_ROUGHNESS = 1e-4  # The share of variance that is each band's own. It keeps the precision finite.
_LINE_SIZE = 3.0  # Of a line's ζ. Wide, as a cycle that both records have is often one cycle.


@dataclass(frozen=True)
class CrossPrior:
    """Beliefs about the parameters of `PairSlots.cross`."""

    bands: int
    lines: int
    radian: float = 0.0
    """The scale of the delay's Cauchy prior: a delay so short that it could pass for a phase.

    Zero holds the delay.
    """
    log_scales: Floats = field(default_factory=_TYPICAL.copy)

    def penalty(self, parameters: Floats) -> Penalty:
        zeta, delay = parameters[:-1], parameters[-1]
        curvature = np.zeros((len(parameters), len(parameters)))
        curvature[:-1, :-1] = self._precision
        curvature[-1, -1] = 2 / ((self.radian or 1.0) ** 2 + delay**2)
        value = zeta @ self._precision @ zeta - 2 * np.log(curvature[-1, -1])
        return Penalty(value / 2, curvature @ parameters, curvature)

    def adapted(self, zeta: Floats, gradient: Floats, information: Floats) -> Self:
        """Move the sizes and the range to their means under a quadratic log-likelihood of ζ."""
        choices = self.log_scales + _CHANGES
        weights = self._weighed(choices, zeta, gradient, information)[0]
        return replace(self, log_scales=weights @ choices)

    def loose_precision(self, parameters: Floats, gradient: Floats, information: Floats) -> Floats:
        """Return the prior's precision once the scales are admitted to be uncertain.

        It is the mean prior covariance over all scales, as a quadratic log-likelihood of ζ weighs
        them. That leaves room for what the data could not have ruled out.
        """
        weights, precisions = self._weighed(_EVERY_CHOICE, parameters[:-1], gradient, information)
        precision, likely = self.penalty(parameters).curvature, weights > 1e-3 * weights.max()
        covariance = np.average(np.linalg.inv(precisions[likely]), 0, weights[likely])
        precision[:-1, :-1] = np.linalg.inv(covariance)
        # The preference for a short delay steadies the estimate, and is no ground for confidence.
        precision[-1, -1] /= 100
        return precision

    def _weighed(
        self, choices: Floats, zeta: Floats, gradient: Floats, information: Floats
    ) -> tuple[Floats, Floats]:
        """Return the probability of each choice of scales, and its prior precision."""
        prior = np.array([self._precision_at(choice) for choice in choices])
        precision, score = prior + information, gradient + information @ zeta
        mean = np.linalg.solve(precision, score[:, None])[..., 0]
        belief = mean @ score + np.linalg.slogdet(prior)[1] - np.linalg.slogdet(precision)[1]
        belief -= np.sum(((choices - _TYPICAL) / _SPREAD) ** 2, axis=1)
        weights = np.exp((belief - belief.max()) / 2)
        return weights / weights.sum(), prior

    @cached_property
    def _precision(self) -> Floats:
        return self._precision_at(self.log_scales)

    def _precision_at(self, log_scales: Floats) -> Floats:
        *sizes, length = np.exp(log_scales)
        count = self.bands + self.lines
        precision = np.eye(2 * count) / _LINE_SIZE**2
        for start, size in zip((0, count), sizes, strict=True):
            rows = slice(start, start + self.bands)
            precision[rows, rows] = _matern_precision(self.bands, length) / size**2
        return precision


@lru_cache(maxsize=8)
def _matern_precision(bands: int, length: float) -> Floats:
    distance = np.sqrt(3) * np.abs(np.arange(bands) - np.arange(bands)[:, None]) / length
    return np.linalg.inv((1 + distance) * np.exp(-distance) + _ROUGHNESS * np.eye(bands))
