"""How a step of a pair's search is measured, bounded, and felt by the likelihood.

As for one record, the likelihood is taken as quadratic in the weights, in which the covariance is
linear. That follows the narrow valleys of a high coherence, and the one along which the delay
trades against the phases.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.step import RecordScaling
from xspectral._pair.fit.covariance import PairCovariance
from xspectral._pair.model import Complexes

# What a unit of ζ, and a radian of the phase that the delay gives, count as beside a log weight.
# Less would allow longer steps, but on an information that no longer holds.
_ZETA_UNIT, _RADIAN_UNIT = 3.0, 6.0


@dataclass(frozen=True)
class PairScaling:
    """The `Scaling` of a pair's parameters."""

    covariance: PairCovariance
    limits: tuple[Floats, Floats]
    """The least and the greatest of each parameter."""
    records: list[RecordScaling]
    information: Floats

    @cached_property
    def units(self) -> Floats:
        """The delay counts in the typical ω of what tells the phase. It is held if nothing does."""
        zeta, slots = self.covariance.zeta, self.covariance.slots
        turn = np.append(-zeta[1], zeta[0])
        of_phase = turn @ self.information[slots.zeta, slots.zeta] @ turn
        omega = np.sqrt(self.information[-1, -1] / of_phase) if of_phase > 1 else 0.0
        own = [record.units for record in self.records]
        return np.concatenate([*own, np.full(zeta.size, _ZETA_UNIT), [_RADIAN_UNIT * omega]])

    def bounds(self, radius: float) -> tuple[Floats, Floats]:
        slots = self.covariance.slots
        low, high = (limit - self.covariance.parameters for limit in self.limits)
        for record, own in zip(self.records, slots.records, strict=True):
            low[own], high[own] = record.bounds(radius)
        # Each is clipped on its own, so that no parameter which strays holds back all the others.
        most = 0.999 * radius / np.maximum(self.units, 1e-300)
        most[slots.shapes[1]], most[-1] = 0.0, most[-1] * (self.units[-1] > 0)
        return np.maximum(low, -most), np.minimum(high, most)

    def linear_change(self, step: Floats) -> tuple[Floats, Floats]:
        before, slots = self.covariance, self.covariance.slots
        change, jacobian = step.copy(), np.eye(len(step))
        for record, own in zip(self.records, slots.records, strict=True):
            change[own], jacobian[own, own] = record.linear_change(step[own])
        if not step.any():
            return change, jacobian
        # ζ makes up what the other parameters leave of the true change of the weights.
        after, omega = before.at(before.parameters + step), before.frequencies
        turn = np.exp(-1j * omega * step[-1])
        old, new = _complex(before.weights.ravel()), turn * _complex(after.weights.ravel())
        slopes = turn[:, None] * _complex(after.jacobian[:-1])
        slopes[:, -1] = -1j * omega * (new - old)
        wanted = np.column_stack([new - old + 1j * omega * old * step[-1], slopes])
        by_records, by_zeta, _ = np.hsplit(before.jacobian[:-1], [slots.zeta.start, -1])
        given = by_records @ np.column_stack([change, jacobian])[: slots.zeta.start]
        solved = np.linalg.solve(by_zeta, np.vstack([wanted.real, wanted.imag]) - given)
        change[slots.zeta], jacobian[slots.zeta] = solved[:, 0], solved[:, 1:]
        return change, jacobian


def _complex(parts: Floats) -> Complexes:
    """Join the real parts, which are the first half of the rows, and the imaginary ones."""
    return parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :]
