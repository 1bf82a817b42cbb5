"""The covariance of a value, a slope or a block mean of the second record with the first."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from xspectral._base.points import Floats
from xspectral._linear.measurements import Measurements
from xspectral._model.kernel import Kernel
from xspectral._pair.model import CrossModel, line_carrier
from xspectral._predict.kriging.calculus import Piecewise
from xspectral._predict.kriging.supports import Means, Slopes, Support

_STEP = 1e-4  # In inverse cutoffs. C₁₂ is smooth, so a central difference gives eight digits.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL = 6.0  # The radians of a line that those nodes integrate to 1e-9.


def over(data: Measurements, covariance: Callable[[Floats], Floats]) -> Floats:
    """Average a cross-covariance, which is smooth, over the interval of each observation."""
    if data.width is None:
        return covariance(data.x)
    each = zip(_NODES / 2, _WEIGHTS / 2, strict=True)
    return reduce(np.add, (share * covariance(data.x + node * data.width) for node, share in each))


@dataclass(frozen=True)
class WithFirst:
    """Gives the covariance of targets with the first record."""

    cross: CrossModel

    def __call__(self, support: Support, at: Floats, x: Floats) -> Floats:
        kernel, lag = self.cross.kernel, at[:, None] - x - self.cross.delay
        if isinstance(support, Slopes):
            step = _STEP / kernel.scale
            return (kernel(lag - step) - kernel(lag + step)) / (2 * step)
        if not isinstance(support, Means):
            return self.cross.sill - kernel(lag)
        width = np.reshape(support.width, (-1, 1))
        bands = (self._integral(lag + width / 2) - self._integral(lag - width / 2)) / width
        total = self.cross.sill - kernel.line_weights.real.sum() - bands
        for line, weight in zip(kernel.lines, kernel.line_weights, strict=True):
            panels = int(line[1] * width.max() / _PANEL) + 1
            nodes = (np.arange(panels)[:, None] + (_NODES + 1) / 2).ravel() / panels - 0.5
            for node, share in zip(nodes, np.tile(_WEIGHTS / (2 * panels), panels), strict=True):
                total += share * (weight * line_carrier(line, lag + node * width)).real
        return total

    def _integral(self, lag: Floats) -> Floats:
        """Integrate the bands' part of the kernel from zero."""
        scale, total = self.cross.cutoff, np.empty(lag.shape)
        for side, integral in zip((lag >= 0, lag < 0), self._integrals, strict=True):
            total[side] = integral(np.abs(lag[side]) * scale)
        return np.sign(lag) * total / scale

    @cached_property
    def _integrals(self) -> list[Piecewise]:
        kernel = self.cross.kernel
        sills = np.array([self.cross.sill - kernel.line_weights.real.sum()])
        sides = (Kernel(1.0, kernel.cells, t[None], sills, np.zeros(1), 1.0) for t in kernel.tables)
        return [Piecewise.of(side).integral() for side in sides]
