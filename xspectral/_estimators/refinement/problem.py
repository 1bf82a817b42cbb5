"""A record made ready for the search: in its own natural units, and laid out in blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.options import Options
from xspectral._base.points import Floats, Integers
from xspectral._estimators.refinement.blocks import Blocks, arrange
from xspectral._estimators.refinement.covariance import Basis, Covariance, band_basis
from xspectral._estimators.refinement.likelihood import Likelihood, Map
from xspectral._estimators.refinement.parameters import Slots
from xspectral._estimators.refinement.suspects import (
    NO_SPIKES,
    GrossSpikes,
    Repeats,
    find_repeats,
    find_spikes,
)
from xspectral._estimators.refinement.whittle import SpectralCells, cells_of
from xspectral._estimators.statistics import multiscale
from xspectral._estimators.statistics.sample import Sample, scatter
from xspectral._estimators.statistics.summary import Summary
from xspectral._estimators.trend import least_squares
from xspectral._model.bands import MOST_BANDS, SPACING
from xspectral._model.refined import RefinedModel

CUTOFF_LIMIT = 1e4
"""The most that a cutoff may exceed the default."""
_FEWEST_BANDS = 4
_COINCIDENT = 1e-7  # Of the mean step. Closer points say nothing about the sampling rate.
_NEIGHBOURS = 16  # More would blur bursts into their gaps; fewer would be misled by repeats.
_DRIFT = 30.0  # The prior spread of a trend's term, in standard deviations of the values.


@dataclass(frozen=True)
class Problem:
    """Series that share a spectrum.

    In its blocks, locations are in inverse cutoffs, and values are residuals from a least-squares
    trend, in units of `scale`.
    """

    samples: Sequence[Sample]
    summaries: Sequence[Summary]
    options: Options
    map: Map = map
    cleaned: bool = False
    """Whether spikes have been taken out already."""
    stand_ins: Sequence[Integers] = ()
    """The rows of each sample that took their places, where those are known."""

    @cached_property
    def typical_step(self) -> float:
        return float(self._steps[len(self._steps) // 2])

    @cached_property
    def cutoff(self) -> float:
        # The mean step misleads on clustered records, so this takes the lower quartile.
        default, given = np.pi / self._steps[len(self._steps) // 4], self.options.cutoff
        if given is not None and given > CUTOFF_LIMIT * default:
            raise ValueError(
                f"cutoff={given:g} is beyond the limit of {CUTOFF_LIMIT * default:g}, "
                f"{CUTOFF_LIMIT:,.0f} times what the sampling resolves. Lower it, or leave it out."
            )
        return float(default if given is None else given)

    @cached_property
    def span(self) -> float:
        """Of the longest series, in inverse cutoffs."""
        return max(summary.stop - summary.start for summary in self.summaries) * self.cutoff

    @cached_property
    def scale(self) -> float:
        """The root mean square of the residuals, or of their rounding if there are none."""
        size = max(max(-s.lowest.value, s.highest.value) for s in self.summaries)
        residual = self._detrended.nodes.y[self._detrended.nodes.usable] / size
        return float(size * max(np.sqrt(np.mean(residual**2)), 1e-15))

    @cached_property
    def basis(self) -> Basis:
        """Its lowest band has about one radian in the span."""
        return self._basis(int(np.clip(np.log(self.span) / SPACING + 2, _FEWEST_BANDS, MOST_BANDS)))

    @cached_property
    def spikes(self) -> list[GrossSpikes]:
        """They are left out of the blocks."""
        if not self.cleaned:
            return [find_spikes(sample.points) for sample in self.samples]
        known = [GrossSpikes(rows, 0.0, 0.0) for rows in self.stand_ins]
        return known or [NO_SPIKES] * len(self.samples)

    @cached_property
    def spike_variance(self) -> float:
        """What the spikes add to an estimated nugget, so that predictions allow for them."""
        if self.options.nugget is not None:
            return 0.0
        counts = [summary.count for summary in self.summaries]
        return float(np.average([spikes.variance for spikes in self.spikes], weights=counts))

    @cached_property
    def repeats(self) -> list[Repeats]:
        """Those that would mislead are left out of the blocks."""
        return [
            find_repeats(sample.points, _COINCIDENT * summary.step, self.options.nugget)
            for sample, summary in zip(self.samples, self.summaries, strict=True)
        ]

    @cached_property
    def blocks(self) -> Blocks:
        return self._scaled(self._detrended)

    @property
    def copies(self) -> int:
        """How many of the series hold the same values, at alternative locations."""
        return len(self.samples) if self.options.ensemble else 1

    @property
    def sampled(self) -> bool:
        """Whether the samples lack some of the points."""
        return any(len(sample.points) < sample.count for sample in self.samples)

    @cached_property
    def scales(self) -> multiscale.Scales:
        """Those of the pair sums. Their step is the usual one over a few neighbouring points."""
        steps = []
        for sample, summary in zip(self.samples, self.summaries, strict=True):
            x, index = sample.points.x[::_NEIGHBOURS], sample.levels[0].index[::_NEIGHBOURS]
            lags = np.diff(x)[np.diff(index) == _NEIGHBOURS] / _NEIGHBOURS
            steps.append(lags if len(lags) else [summary.step])
        step = max(float(np.median(np.concatenate(steps))), self.typical_step)
        return multiscale.choose_scales(step * self.cutoff, self.span)

    @cached_property
    def cells(self) -> SpectralCells | None:
        """Those of the points in hand."""
        nodes, x, y = self.blocks.nodes, [], []
        apart = 2 * multiscale.LAGS * self.scales.widths[-1]  # So that no pair spans two series.
        for number, (sample, rows) in enumerate(zip(self.samples, nodes.by_series(), strict=True)):
            kept = rows.start + np.flatnonzero(nodes.usable[rows][: len(sample.points)])
            x.append(nodes.x[kept] - nodes.x[rows.start] + number * apart)
            y.append(nodes.y[kept])
        return self.cells_of(multiscale.scan(np.hstack(x), np.hstack(y), 0.0, self.scales).pairs)

    def cells_of(self, pairs: multiscale.Pairs) -> SpectralCells | None:
        return cells_of(pairs, self.scales, self.span, self.basis, self.copies)

    def likelihood(self, blocks: Blocks) -> Likelihood:
        return Likelihood(blocks, not len(self.options.trend), self.map, self.copies)

    def informing(self, blocks: Blocks) -> Likelihood:
        """Return a likelihood for the information alone, which a sample of the points gives."""
        return replace(self.likelihood(blocks.sampled(8, root=1.0)), stride=2)

    def model_of(self, covariance: Covariance, uncertainty: Floats | None = None) -> RefinedModel:
        """Return the model in the record's units, by default with no uncertainty."""
        slots, variance, options = covariance.slots, self.scale**2, self.options
        nugget = covariance.nugget * variance + self.spike_variance
        root = np.empty((len(covariance.parameters), 0)) if uncertainty is None else uncertainty
        return RefinedModel(
            cutoff=self.cutoff,
            weights=covariance.weights[slots.log_weights] * variance,
            decay_rate=covariance.decay_rate,
            nugget=nugget if options.nugget is None else options.nugget,
            lines=covariance.lines * self._line_units,
            uncertainty=np.delete(root, slots.nugget, axis=0),
        )

    def covariance_of(self, model: RefinedModel) -> Covariance:
        """Undo `model_of`. The problem must have the model's cutoff."""
        variance = self.scale**2
        nugget = max(model.nugget - self.spike_variance, 1e-12 * model.nugget) / variance
        log_weights, log_lines = (
            np.log(model.weights / variance),
            np.log(model.lines / self._line_units),
        )
        parameters = Slots.pack(log_weights, model.decay_rate, nugget, log_lines)
        return Covariance(self._basis(len(model.weights)), parameters)

    @property
    def _line_units(self) -> list[float]:
        return [self.scale**2, self.cutoff, self.cutoff, 1 / self.cutoff]

    @cached_property
    def _steps(self) -> Floats:
        """A sorted sample of the distances between neighbouring locations."""
        parts = []
        for sample, summary in zip(self.samples, self.summaries, strict=True):
            steps = np.diff(sample.points.x)[np.diff(sample.levels[0].index) == 1]
            steps = steps[steps > _COINCIDENT * summary.step]
            parts.append(steps[scatter(len(steps), 2**16)] if len(steps) else [summary.step])
        return np.sort(np.concatenate(parts))

    def _basis(self, free: int) -> Basis:
        steps = [np.diff(sample.points.x) for sample in self.samples]
        shortest = min(step.min(where=step > 0, initial=np.inf) for step in steps)
        return band_basis(free, shortest * self.cutoff, self.span)

    @cached_property
    def _detrended(self) -> Blocks:
        terms, centres = self.options.trend, [summary.centre for summary in self.summaries]
        left_out = [
            sample.levels[0].index[np.append(spikes.rows, repeats.rows)]
            for sample, spikes, repeats in zip(self.samples, self.spikes, self.repeats, strict=True)
        ]
        blocks = arrange(self.samples, terms, centres, left_out)
        nodes = blocks.nodes
        # The likelihood allows for an unknown constant by itself; the other terms are its drift.
        drift = nodes.design[:, min(terms.powers, 1) :].copy()
        each = zip(self.samples, self.spikes, centres, nodes.by_series(), strict=True)
        for sample, spikes, centre, rows in each:
            points = sample.points
            if spikes.variance:  # A fill value would leave no digits for the rest.
                points = points[np.delete(np.arange(len(points)), spikes.rows)]
            # `arrange` made these arrays, so they are ours to change.
            nodes.y[rows] -= nodes.design[rows] @ least_squares(terms, points, centre)
            nodes.x[rows] -= sample.points.x[len(sample.points) // 2]
            spread = drift[rows].std(axis=0)
            drift[rows] *= _DRIFT / np.where(spread > 0, spread, np.inf)
        return replace(blocks, nodes=replace(nodes, design=drift))

    def _scaled(self, blocks: Blocks) -> Blocks:
        nodes = replace(
            blocks.nodes,
            x=blocks.nodes.x * self.cutoff,
            y=blocks.nodes.y / self.scale,
            error_variance=blocks.nodes.error_variance / self.scale**2,
        )
        return replace(blocks, nodes=nodes)
