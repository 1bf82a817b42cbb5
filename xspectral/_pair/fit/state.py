"""A point of a pair's search, made of each record's own and of the link between them."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats
from xspectral._fit.spectrum.prior import Penalty, Prior
from xspectral._fit.spectrum.scoring import Relaxation, State, stepped, with_exact_nugget
from xspectral._fit.spectrum.step import QuadraticModel, RecordScaling
from xspectral._linear.quadratic import inverse_root, solve
from xspectral._pair.fit.covariance import PairCovariance, PairSlots
from xspectral._pair.fit.likelihood import PairScore
from xspectral._pair.fit.prior import CrossPrior
from xspectral._pair.fit.step import PairScaling

_MISSED = 1.5  # Times the expected curvature. Less would take a step's own bending for an error.
_MOST_ZETA = 6.0  # A coherence within 3e-5 of one. Beyond it, rounding would decide the fit.


@dataclass(frozen=True)
class PairState:
    """What `ascend` searches."""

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
        low[self.slots.shapes[1]] = high[self.slots.shapes[1]] = self.parameters[
            self.slots.shapes[1]
        ]
        return low, high

    def penalty_at(self, parameters: Floats) -> Penalty:
        parts = [
            p.penalty(parameters[own])
            for p, own in zip(self.priors, self.slots.records, strict=True)
        ]
        parts.append(self.link.penalty(parameters[self.slots.cross]))
        values, gradients, curvatures = zip(*parts, strict=True)
        return Penalty(sum(values), np.concatenate(gradients), _block_diagonal(*curvatures))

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
        first, second = (
            own.start + prior.slots.nugget
            for own, prior in zip(self.slots.records, self.priors, strict=True)
        )
        # The second record tells of the first's nugget too, so the first's own is a lower bound.
        least = max(score.records[0].nugget_information, information[first, first])
        information = with_exact_nugget(information, first, least)
        return with_exact_nugget(information, second, score.records[1].nugget_information)

    def learnt(self, information: Floats, step: Floats, fall: Floats) -> Floats:
        """Where a few blocks have missed much of the curvature, add it as BFGS would."""
        expected = information @ step
        if not fall @ step > _MISSED * (expected @ step) > 0:
            return information
        return (
            information
            + np.outer(fall, fall) / (fall @ step)
            - np.outer(expected, expected) / (expected @ step)
        )

    def quadratic(self, score: PairScore, information: Floats) -> QuadraticModel:
        records = list(map(RecordScaling, self.covariance.records, self.priors, score.records))
        scaling = PairScaling(self.covariance, self.bounds, records, information)
        return QuadraticModel(
            self.parameters, self.penalty_at, score.gradient, information, scaling
        )

    def uncertainty(self, gradient: Floats, information: Floats) -> Floats:
        """Return R, where R Rᵀ is the posterior covariance of the parameters."""
        own = [record.prior.loose_precision(record.parameters) for record in self.records]
        link = self.link.loose_precision(
            self.parameters[self.slots.cross],
            *self.marginal(self.slots.zeta, gradient, information),
        )
        precision, varying = information + _block_diagonal(*own, link), np.less(*self.bounds)
        root = np.eye(len(varying))[:, varying] @ inverse_root(precision[varying][:, varying])
        root[self.slots.shapes[1]] = root[self.slots.shapes[0]]
        return root

    def marginal(self, kept: slice, gradient: Floats, information: Floats) -> tuple[Floats, Floats]:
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
class PairRelaxation:
    """Adapts each of the three priors, as `Relaxation` does one."""

    records: tuple[Relaxation, ...] = field(default_factory=lambda: (Relaxation(), Relaxation()))
    factors: Floats = field(default_factory=lambda: np.ones(3))
    last: Floats = field(default_factory=lambda: np.zeros(3))

    def __call__(self, state: PairState, gradient: Floats, information: Floats) -> PairState:
        first, second = (
            adapt(record, *state.marginal(own, gradient, information)).prior
            for adapt, record, own in zip(
                self.records, state.records, state.slots.records, strict=True
            )
        )
        zeta = state.slots.zeta
        quadratic = state.marginal(zeta, gradient, information)
        scales = state.link.log_scales
        change = state.link.adapted(state.parameters[zeta], *quadratic).log_scales - scales
        self.factors[change * self.last < 0] /= 2
        self.last[:] = change
        link = replace(state.link, log_scales=scales + self.factors * change)
        return PairState(state.covariance, (first, second), link)


def _block_diagonal(*blocks: Floats) -> Floats:
    """As `scipy.linalg.block_diag`, without its checks, which would cost more than the copies."""
    edges = np.cumsum([0, *map(len, blocks)])
    matrix = np.zeros((edges[-1], edges[-1]))
    for block, start, stop in zip(blocks, edges, edges[1:], strict=False):
        matrix[start:stop, start:stop] = block
    return matrix
