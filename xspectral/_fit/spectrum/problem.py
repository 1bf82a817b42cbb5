"""A record made ready for the search: in its own natural units, and laid out in blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.options import Options
from xspectral._base.points import Floats, Integers, Points
from xspectral._base.threads import Map
from xspectral._fit.spectrum.covariance import Basis, Covariance
from xspectral._fit.spectrum.likelihood import Likelihood
from xspectral._fit.spectrum.parameters import Slots
from xspectral._fit.spectrum.prior import Prior
from xspectral._fit.spectrum.sampling import Sampling
from xspectral._fit.spectrum.whittle import FrequencyBins, bins_of
from xspectral._linear.blocks import Blocks, Nodes
from xspectral._linear.trend import least_squares, reliability
from xspectral._model.averaging import LEAST_HALF
from xspectral._model.refined import RefinedModel
from xspectral._statistics import multiscale
from xspectral._statistics.sample import Sample
from xspectral._statistics.summary import Summary

VAGUE = 30.0
"""A known error variance, over that of the values, beyond which a point would spoil a pair sum."""
# A record this short, whose changes add up to so few variances, loses nothing on the coarse levels.
_SHORT, _SMOOTH = 1024, 64
_DRIFT = 30.0  # The prior spread of a trend's term, in standard deviations of the values.


class Earlier(NamedTuple):
    """The smooth fit under which values of another kind became these readings."""

    model: RefinedModel
    prior: Prior
    censored: float
    """The share of the readings that stand for bounds."""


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
    near: Earlier | None = None

    @classmethod
    def of(
        cls,
        samples: Sequence[Sample],
        summaries: Sequence[Summary],
        options: Options,
        map: Map = map,
    ) -> Self:
        return cls(Sampling(samples, summaries, options), [each.points for each in samples], map)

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
        return [self._detrended.y[own] for own in self._detrended.by_series()]

    @cached_property
    def scale(self) -> float:
        """The root mean square of the residuals, or of their rounding if there are none."""
        if self.given_scale is not None:
            return self.given_scale
        size = max(np.abs(points.y).max() for points in self.points) or 1.0
        weights = np.concatenate(list(map(reliability, self.points))) * self._detrended.usable
        square = np.average((self._detrended.y / size) ** 2, weights=weights**2)
        return float(size * max(np.sqrt(square), 1e-15))

    @cached_property
    def blocks(self) -> Blocks:
        nodes = self._detrended
        scaled = replace(
            nodes,
            x=nodes.x * self.cutoff,
            y=nodes.y / self.scale,
            error_variance=nodes.error_variance / self.scale**2,
        )
        if (widths := self.sampling.widths) is not None:
            scaled = replace(scaled, half=np.maximum(widths * self.cutoff / 2, LEAST_HALF))
        return Blocks.of(scaled, self.sampling.layouts)

    @cached_property
    def paired(self) -> list[Integers]:
        """The nodes of each series whose pairs show the variogram, in the levels' direction."""
        nodes = self.blocks.nodes
        limit = VAGUE * (1 + np.median(nodes.error_variance))
        good = nodes.usable & (nodes.error_variance <= limit)
        each = zip(self.sampling.finest, nodes.by_series(), strict=True)
        return [own.start + places[good[own][places]] for places, own in each]

    @cached_property
    def bins(self) -> FrequencyBins | None:
        """Those of the points in hand. None if they could add nothing to the blocks."""
        if not self.options.pointwise:
            return None
        nodes, scales = self.blocks.nodes, self.sampling.scales
        y = nodes.y[np.concatenate(self.paired)]
        if len(y) <= _SHORT and np.sum(np.diff(y) ** 2) / 2 < _SMOOTH:
            return None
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
        return replace(self.likelihood(blocks.sampled(8, root=1.0)), stride=2)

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
            uncertainty=np.delete(root, slots.nugget, axis=0),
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

    @cached_property
    def _detrended(self) -> Nodes:
        terms, sampling, parts = self.options.trend, self.sampling, []
        each = zip(self.points, self.trends, sampling.summaries, sampling.repeats, strict=True)
        for series, (points, trend, summary, repeats) in enumerate(each):
            design = terms.design_of(points, summary.centre)
            # The likelihood allows for an unknown constant itself; the other terms are its drift.
            drift = design[:, min(terms.powers, 1) :]
            spread = drift.std(axis=0)
            drift = drift * (_DRIFT / np.where(spread > 0, spread, np.inf))
            x, y = points.x - points.x[len(points) // 2], points.y - design @ trend
            parts.append((x, y, points.known, drift, np.full(len(x), series), repeats.usable))
        return Nodes(*map(np.concatenate, zip(*parts, strict=True)))
