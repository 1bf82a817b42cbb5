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
from xspectral._pair.fit.step import PairScaling

_MOST_ZETA = 6.0  # A coherence within 3e-5 of one. Beyond it, rounding would decide the fit.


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
        return replace(
            self, covariance=self.covariance.at(stepped(self.parameters, step, *self.bounds))
        )

    def with_records(self, first: State, second: State, zeta: Floats) -> Self:
        covariance = replace(
            self.covariance, records=(first.covariance, second.covariance), zeta=zeta
        )
        link = replace(self.link, lines=covariance.slots.shared)
        return type(self)(covariance, (first.prior, second.prior), link)

    def mended(self, information: Floats, score: PairScore) -> Floats:
        """`ascend` asks for this and for `learnt`, but a pair gains nothing from either."""
        return information

    def quadratic(self, score: PairScore, information: Floats) -> QuadraticModel:
        records = list(map(RecordScaling, self.covariance.records, self.priors, score.records))
        scaling = PairScaling(self.covariance, self.bounds, records, information)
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
