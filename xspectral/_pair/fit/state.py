"""A point of a pair's search, made of each record's own and of the link between them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from xspectral._base.points import Floats
from xspectral._fit.spectrum.prior import Penalty, Prior
from xspectral._fit.spectrum.scoring import State, stepped
from xspectral._fit.spectrum.step import QuadraticModel, RecordScaling
from xspectral._linear.quadratic import inverse_root, solve
from xspectral._pair.fit.covariance import PairCovariance, PairSlots
from xspectral._pair.fit.likelihood import PairScore
from xspectral._pair.fit.prior import CrossPrior

_MOST_ZETA = 6.0  # A coherence within 3e-5 of one. Beyond it, rounding would decide the fit.
# What a unit of ζ, and a radian of the phase that the delay gives, count as beside a log weight.
# Less would allow longer steps, but on an information that no longer holds.
_ZETA_UNIT, _RADIAN_UNIT = 3.0, 6.0


@dataclass(frozen=True)
class PairState:
    """What `maximise` searches."""

    covariance: PairCovariance
    priors: tuple[Prior, Prior]
    link: CrossPrior

    @property
    def slots(self) -> PairSlots:
        return self.covariance.slots

    @property
    def parameters(self) -> Floats:
        return self.covariance.parameters

    @property
    def records(self) -> list[State]:
        return list(map(State, self.covariance.records, self.priors))

    @property
    def penalty(self) -> float:
        return self.penalty_at(self.parameters).value

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        most = np.full(self.covariance.zeta.size + 1, _MOST_ZETA)
        most[-1] = np.inf if self.link.radian else 0.0
        lower, upper = ([p.lower for p in self.priors], [p.upper for p in self.priors])
        low, high = np.concatenate([*lower, -most]), np.concatenate([*upper, most])
        following = self.slots.shapes[1]
        low[following] = high[following] = self.parameters[following]
        return low, high

    def penalty_at(self, parameters: Floats) -> Penalty:
        value, gradient, curvature = 0.0, 0 * parameters, np.zeros((len(parameters),) * 2)
        penalties = [prior.penalty for prior in self.priors] + [self.link.penalty]
        for penalty, own in zip(penalties, (*self.slots.records, self.slots.cross), strict=True):
            part, gradient[own], curvature[own, own] = penalty(parameters[own])
            value += part
        return Penalty(value, gradient, curvature)

    def moved(self, step: Floats) -> Self:
        parameters = stepped(self.parameters, step, *self.bounds)
        return replace(self, covariance=self.covariance.at(parameters))

    def unshared(self, line: int, record: int, span: float) -> Self:
        """Take a shared line from one record, and leave it to the other as its own."""
        records = [each.without_line(line) for each in self.records]
        kept = self.covariance.records[1 - record].lines[line]
        records[1 - record] = records[1 - record].with_line(kept, span)
        first, second = records
        zeta = np.delete(self.covariance.zeta, self.slots.bands + line, axis=1)
        both = replace(self.covariance, records=(first.covariance, second.covariance), zeta=zeta)
        link = replace(self.link, lines=both.slots.shared)
        return type(self)(both, (first.prior, second.prior), link)

    def mended(self, information: Floats, score: PairScore) -> Floats:
        """`maximise` asks for this, but a pair gains nothing from it."""
        return information

    def quadratic(self, score: PairScore, information: Floats) -> QuadraticModel:
        records = list(map(RecordScaling, self.covariance.records, self.priors, score.records))
        scaling = PairScaling(self, records, information)
        return QuadraticModel(
            self.parameters, self.penalty_at, score.gradient, information, scaling
        )

    def uncertainty(self, gradient: Floats, information: Floats) -> Floats:
        """Return R, where R Rᵀ is the posterior covariance of the parameters."""
        precision, varying = information.copy(), np.less(*self.bounds)
        for prior, own in zip(self.priors, self.slots.records, strict=True):
            precision[own, own] += prior.loose_precision(self.parameters[own])
        own, of_zeta = self.slots.cross, self._marginal(self.slots.zeta, gradient, information)
        precision[own, own] += self.link.loose_precision(self.parameters[own], *of_zeta)
        root = inverse_root(precision, varying)
        root[self.slots.shapes[1]] = root[self.slots.shapes[0]]
        return root

    def adapted(self, gradient: Floats, information: Floats) -> Self:
        """Adapt each of the three priors to a quadratic log-likelihood."""
        first, second = (
            record.adapted(*self._marginal(own, gradient, information)).prior
            for record, own in zip(self.records, self.slots.records, strict=True)
        )
        zeta = self.slots.zeta
        link = self.link.adapted(
            self.parameters[zeta], *self._marginal(zeta, gradient, information)
        )
        return replace(self, priors=(first, second), link=link)

    def _marginal(
        self, kept: slice, gradient: Floats, information: Floats
    ) -> tuple[Floats, Floats]:
        """Return the quadratic log-likelihood of some parameters, the rest integrated out."""
        penalty, (lower, upper) = self.penalty_at(self.parameters), self.bounds
        rest: NDArray[np.bool_] = (lower < self.parameters) & (self.parameters < upper)
        rest[kept] = False
        between = information[rest][:, kept]
        explained = solve((information + penalty.curvature)[rest][:, rest], between)
        return (
            gradient[kept] - (gradient - penalty.gradient)[rest] @ explained,
            information[kept, kept] - between.T @ explained,
        )


@dataclass(frozen=True)
class PairScaling:
    """The `Scaling` of a pair's parameters.

    As for one record, the likelihood is taken as quadratic in the weights, in which the covariance
    is linear. That follows the narrow valleys of a high coherence, and the one along which the
    delay trades against the phases.
    """

    state: PairState
    records: list[RecordScaling]
    information: Floats

    @cached_property
    def units(self) -> Floats:
        """The delay counts in the typical ω of what tells the phase. It is held if nothing does."""
        zeta, slots = self.state.covariance.zeta, self.state.slots
        turn = np.append(-zeta[1], zeta[0])
        of_phase = turn @ self.information[slots.zeta, slots.zeta] @ turn
        omega = np.sqrt(self.information[-1, -1] / of_phase) if of_phase > 1 else 0.0
        own = [record.units for record in self.records]
        return np.concatenate([*own, np.full(zeta.size, _ZETA_UNIT), [_RADIAN_UNIT * omega]])

    def bounds(self, radius: float) -> tuple[Floats, Floats]:
        slots = self.state.slots
        low, high = (limit - self.state.parameters for limit in self.state.bounds)
        for record, own in zip(self.records, slots.records, strict=True):
            low[own], high[own] = record.bounds(radius)
        # Each is clipped on its own, so that no parameter which strays holds back all the others.
        most = 0.999 * radius / np.maximum(self.units, 1e-300)
        most[slots.shapes[1]], most[-1] = 0.0, most[-1] * (self.units[-1] > 0)
        return np.maximum(low, -most), np.minimum(high, most)

    def linear_change(self, step: Floats) -> tuple[Floats, Floats]:
        before, slots = self.state.covariance, self.state.slots
        change, jacobian = step.copy(), np.eye(len(step))
        for record, own in zip(self.records, slots.records, strict=True):
            change[own], jacobian[own, own] = record.linear_change(step[own])
        if not step.any():
            return change, jacobian
        # ζ makes up what the other parameters leave of the true change of the weights.
        after, omega = before.at(before.parameters + step), before.frequencies
        turn = np.exp(-1j * omega * step[-1])
        old, new = [1, 1j] @ before.weights, turn * ([1, 1j] @ after.weights)
        real, imaginary = np.split(after.jacobian[:-1], 2)
        slopes = turn[:, None] * (real + 1j * imaginary)
        slopes[:, -1] = -1j * omega * (new - old)
        wanted = np.column_stack([new - old + 1j * omega * old * step[-1], slopes])
        by_records, by_zeta, _ = np.hsplit(before.jacobian[:-1], [slots.zeta.start, -1])
        given = by_records @ np.column_stack([change, jacobian])[: slots.zeta.start]
        solved = np.linalg.solve(by_zeta, np.vstack([wanted.real, wanted.imag]) - given)
        change[slots.zeta], jacobian[slots.zeta] = solved[:, 0], solved[:, 1:]
        return change, jacobian
