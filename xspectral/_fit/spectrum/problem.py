"""A record made ready for the search: in its own natural units, and laid out in blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xspectral._base.normal import median
from xspectral._base.options import Options
from xspectral._base.points import Floats, Integers, Points
from xspectral._base.threads import Map
from xspectral._fit.spectrum.covariance import Basis, Covariance
from xspectral._fit.spectrum.likelihood import Likelihood
from xspectral._fit.spectrum.parameters import Slots
from xspectral._fit.spectrum.sampling import Sampling
from xspectral._fit.spectrum.whittle import FrequencyBins, bins_of
from xspectral._linear.blocks import PREDICTED, Blocks
from xspectral._linear.trend import least_squares, reliability
from xspectral._model.refined import RefinedModel
from xspectral._statistics import multiscale
from xspectral._statistics.sample import Sample
from xspectral._statistics.summary import Summary

VAGUE = 30.0
"""A known error variance, over that of the values, beyond which a point would spoil a pair sum."""
_SHORT = 4096  # Points. So few lose next to nothing on the coarse levels.


@dataclass(frozen=True)
class Problem:
    """Series that share a spectrum.

    In its blocks, locations are in inverse cutoffs, and values are residuals from a least-squares
    trend, in units of `scale`.
    """

    sampling: Sampling
    points: Sequence[Points]
    """Those of the samples, perhaps with other values."""
    map: Map = map
    given_scale: float | None = None
    """With one scale, the parameters and the likelihoods of two problems can be compared."""
    held_nugget: float | None = None
    """The mean of a local noise."""

    @classmethod
    def of(
        cls,
        samples: Sequence[Sample],
        summaries: Sequence[Summary],
        options: Options,
        map: Map = map,
    ) -> Self:
        return cls(Sampling(samples, summaries, options), [each.points for each in samples], map)

    def with_points(self, points: Sequence[Points]) -> Self:
        """Take other values, on the same scale."""
        return replace(self, points=points, given_scale=self.scale)

    @property
    def options(self) -> Options:
        return self.sampling.options

    @property
    def nugget(self) -> float | None:
        """One that the search may not move."""
        return self.options.nugget if self.held_nugget is None else self.held_nugget

    @property
    def cutoff(self) -> float:
        return self.sampling.cutoff

    @property
    def span(self) -> float:
        return self.sampling.span

    @property
    def basis(self) -> Basis:
        return self.sampling.basis

    @cached_property
    def trends(self) -> list[Floats]:
        """The least-squares coefficients of each series."""
        each = zip(self.points, self.sampling.summaries, strict=True)
        return [least_squares(self.options.trend, points, s.centre) for points, s in each]

    @cached_property
    def residuals(self) -> list[Floats]:
        """What those leave of each series' values."""
        each = zip(self.points, self.trends, self.sampling.summaries, strict=True)
        return [p.y - self.options.trend.at(p, s.centre, trend) for p, trend, s in each]

    @cached_property
    def scale(self) -> float:
        """The root mean square of the residuals, or of their rounding if there are none."""
        if self.given_scale is not None:
            return self.given_scale
        size = max(np.abs(points.y).max() for points in self.points) or 1.0
        weights = np.concatenate(list(map(reliability, self.points))) ** 2
        weights *= self.sampling.nodes.usable
        square = (np.concatenate(self.residuals) / size) ** 2 @ weights / weights.sum()
        return float(size * max(np.sqrt(square), 1e-15))

    @cached_property
    def blocks(self) -> Blocks:
        y, known = np.concatenate(self.residuals), np.concatenate([p.known for p in self.points])
        nodes = replace(self.sampling.nodes, y=y / self.scale, error_variance=known / self.scale**2)
        return replace(self.sampling.blocks, nodes=nodes)

    @cached_property
    def paired(self) -> list[Integers]:
        """The nodes of each series whose pairs show the variogram, in the levels' direction."""
        nodes = self.blocks.nodes
        limit = VAGUE * (1 + median(nodes.error_variance))
        good = nodes.usable & (nodes.error_variance <= limit)
        each = zip(self.sampling.finest, nodes.by_series(), strict=True)
        return [own.start + places[good[own][places]] for places, own in each]

    @cached_property
    def bins(self) -> FrequencyBins | None:
        """Those of the points in hand. None if they could add nothing to the blocks."""
        if not self.options.pointwise or self.sampling.count <= _SHORT:
            return None
        nodes, scales = self.blocks.nodes, self.sampling.scales
        y = nodes.y[np.concatenate(self.paired)]
        apart = 2 * multiscale.LAGS * scales.widths[-1]  # So that no pair spans two series.
        x = [
            np.abs(nodes.x[rows] - nodes.x[rows[:1]]) + k * apart
            for k, rows in enumerate(self.paired)
        ]
        return self.bins_of(multiscale.scan(np.concatenate(x), y, 0.0, scales).pairs)

    def bins_of(self, pairs: multiscale.Pairs) -> FrequencyBins | None:
        return bins_of(pairs, self.sampling.scales, self.span, self.basis, self.sampling.copies)

    def likelihood(self, blocks: Blocks) -> Likelihood:
        return Likelihood(blocks, not len(self.options.trend), self.map, self.sampling.copies)

    def informing(self, blocks: Blocks) -> Likelihood:
        """Return a likelihood for the information alone, which a sample of the points gives."""
        rows = PREDICTED if self.basis.exact else PREDICTED // 2  # That of means is rough already.
        return replace(self.likelihood(blocks.sampled(8, root=1.0)), informing=rows)

    def model_of(self, covariance: Covariance, uncertainty: Floats | None = None) -> RefinedModel:
        """Return the model in the record's units, by default with no uncertainty."""
        slots, variance, given = covariance.slots, self.scale**2, self.nugget
        root = np.empty((len(covariance.parameters), 0)) if uncertainty is None else uncertainty
        return RefinedModel(
            cutoff=self.cutoff,
            weights=np.exp(covariance.log_weights) * variance,
            decay_rate=covariance.decay_rate,
            nugget=covariance.nugget * variance if given is None else given,
            lines=np.exp(covariance.parameters[slots.lines]).reshape(-1, 4) * self.line_units,
            uncertainty=root[np.arange(len(root)) != slots.nugget],
        )

    def covariance_of(self, model: RefinedModel) -> Covariance:
        """Undo `model_of`. The problem must have the model's cutoff."""
        variance = self.scale**2
        log_weights = np.log(model.weights / variance)
        log_lines = np.log(model.lines / self.line_units)
        parameters = Slots.pack(log_weights, model.decay_rate, model.nugget / variance, log_lines)
        return Covariance(self.sampling.basis_of(len(model.weights)), parameters)

    @property
    def line_units(self) -> list[float]:
        return [self.scale**2, self.cutoff, self.cutoff, 1 / self.cutoff]
