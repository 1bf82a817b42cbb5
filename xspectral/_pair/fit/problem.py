"""Two records made ready for the joint search: on one axis, and with the same bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xspectral._base.points import Floats, Integers, Points
from xspectral._fit.spectrum.covariance import Basis, Covariance, band_basis
from xspectral._fit.spectrum.prior import smooth_log_weights
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.sampling import CUTOFF_LIMIT
from xspectral._linear.blocks import PREDICTED, Blocks
from xspectral._model.bands import SPACING, band_spectra
from xspectral._model.interface import Estimate
from xspectral._model.refined import RefinedModel
from xspectral._pair.estimate import model_of
from xspectral._pair.fit.delay import Scan, scan
from xspectral._pair.fit.likelihood import Candidates, PairLikelihood
from xspectral._statistics.summary import Summary

_MOST_FOLDS = 16  # Of the sparser record's Nyquist frequency. The scan's time is in proportion.


@dataclass(frozen=True)
class PairProblem:
    """The first record is the one that is given. Locations are in inverse cutoffs."""

    records: tuple[Problem, Problem]
    partners: Sequence[int]
    """For each series of the second record, its series in the first."""
    singles: Sequence[Estimate]
    """The fit of each record alone."""

    @classmethod
    def of(cls, records: list[Problem], partners: Sequence[int], singles: list[Estimate]) -> Self:
        """Give both the higher of their cutoffs. Means over intervals count as blurred points."""
        cutoffs = [record.cutoff for record in records]
        cutoff = min(max(cutoffs), CUTOFF_LIMIT / 2 * min(cutoffs))
        samplings = (
            replace(r.sampling, options=replace(r.options, cutoff=cutoff), exact=False)
            for r in records
        )
        first, second = (replace(r, sampling=s) for r, s in zip(records, samplings, strict=True))
        return cls((first, second), partners, singles)

    @property
    def cutoff(self) -> float:
        return self.records[0].cutoff

    @cached_property
    def span(self) -> float:
        """Of the longest pair of series together."""
        starts, stops = self._extents
        return float(np.max(stops.max(axis=0) - starts.min(axis=0)))

    @cached_property
    def overlap(self) -> float:
        """The length that a typical pair of series has in common."""
        starts, stops = self._extents
        return float(np.median(stops.min(axis=0) - starts.max(axis=0)))

    @cached_property
    def basis(self) -> Basis:
        own = [record.basis for record in self.records]
        shortest = 2.0 ** min(basis.cells.octave for basis in own)
        return band_basis(max(basis.free for basis in own), shortest, self.span)

    @cached_property
    def alone(self) -> list[Covariance]:
        """The single fits on the pair's bands, without their sinusoids."""
        covariances = []
        for record, single in zip(self.records, self.singles, strict=True):
            model = on_bands(model_of(single).without_sinusoids, self.cutoff, self.basis.free)
            basis = replace(self.basis, widths=record.basis.widths)
            covariances.append(replace(record.covariance_of(model), basis=basis))
        return covariances

    def backgrounds(self, omega: Floats) -> Floats:
        """Return the spectrum of each one's bands and noise, as a row."""
        noise = self._steps * [own.nugget for own in self.alone] / (2 * np.pi)
        bands = [own.weights for own in self.alone] @ band_spectra(*self.basis.layout, omega)
        return bands + noise[:, None]

    def likelihood(
        self, blocks: Sequence[Blocks], delay: float, rows: int = PREDICTED
    ) -> PairLikelihood:
        """Return that of some blocks of each record, with the neighbours that suit a delay."""
        second = replace(blocks[1], weight=blocks[1].weight / self.records[1].sampling.copies)
        batches = self._candidates.batches(second, delay)
        first = replace(self.records[0].likelihood(blocks[0]), informing=max(rows, PREDICTED // 2))
        return PairLikelihood(first, blocks[1].nodes, batches, rows)

    def scan(self) -> Scan:
        """Look for a relation between what the records leave unexplained alone."""
        whitened = []
        for record, own in zip(self.records, self.alone, strict=True):
            nodes = record.blocks.nodes
            residual = record.likelihood(record.blocks).weighted_residual(own)
            whitened.append([Points(nodes.x[s], residual[s]) for s in nodes.by_series()])
        pairs = [
            (whitened[0][partner], replace(own, x=own.x + shift))
            for own, partner, shift in zip(whitened[1], self.partners, self._shifts, strict=True)
        ]
        # The members of an ensemble are the same values again, and no further evidence.
        pairs = pairs[:: round(self.records[1].sampling.copies)]
        lines = np.vstack([own.lines for own in self.alone])
        # The denser record resolves what the sparser one aliases.
        top = np.pi / max(self._steps.min(), self._steps.max() / _MOST_FOLDS)
        return scan(pairs, self.backgrounds, lines, top, self.overlap / 2)

    @property
    def _steps(self) -> Floats:
        return np.array([record.sampling.typical_step * self.cutoff for record in self.records])

    @cached_property
    def _extents(self) -> Floats:
        """The starts and the stops, each with shape (2 records, pairs of series)."""
        first, second = (record.sampling.summaries for record in self.records)
        sides = [first[partner] for partner in self.partners], second
        ends = [[(summary.start, summary.stop) for summary in side] for side in sides]
        return self.cutoff * np.moveaxis(np.array(ends) - np.array(ends)[0, :, :1], -1, 0)

    @cached_property
    def _shifts(self) -> Floats:
        # Each series' nodes count from an origin of their own, and begin with its first point.
        first, second = (
            record.blocks.nodes.x[[rows.start for rows in record.blocks.nodes.by_series()]]
            for record in self.records
        )
        return self._extents[0, 1] + first[list(self.partners)] - second

    @cached_property
    def _candidates(self) -> Candidates:
        first, second = self.records
        nodes, rows = first.blocks.nodes, list[Integers]()
        for finest, own in zip(first.sampling.finest, nodes.by_series(), strict=True):
            rows.append(own.start + finest[nodes.usable[own][finest]])
        density = sampling_rate(first.sampling.summaries) / sampling_rate(second.sampling.summaries)
        sizes = np.bincount(second.blocks.depth + 1)
        return Candidates(nodes, [rows[k] for k in self.partners], self._shifts, density, sizes)


def interpolation(at: Floats, knots: Floats) -> Floats:
    """Return the matrix that interpolates values at the `knots` linearly."""
    return np.column_stack([np.interp(at, knots, unit) for unit in np.eye(len(knots))])


def on_bands(model: RefinedModel, cutoff: float, free: int) -> RefinedModel:
    """Return nearly the same spectrum on other bands, by interpolating its log density."""
    known, ratio = len(model.weights), cutoff / model.cutoff
    # Where each new band lies among the old ones. Above those, the decay rate takes over.
    place = np.arange(free) + known - free + np.log(ratio) / SPACING
    above = np.maximum(place - known + 1, 0)
    mixing = np.column_stack([interpolation(place, np.arange(float(known))), -SPACING * above])
    old_white, new_white = (smooth_log_weights(bands, 0.0, 0.0) for bands in (known, free))
    log_density = mixing @ np.append(np.log(model.weights) - old_white, model.decay_rate)
    weights = ratio * np.exp(log_density + new_white)
    uncertainty = np.vstack([mixing @ model.uncertainty[: known + 1], model.uncertainty[known:]])
    return replace(model, cutoff=cutoff, weights=weights, uncertainty=uncertainty)


def sampling_rate(summaries: Sequence[Summary]) -> float:
    return sum(each.count for each in summaries) / sum(each.stop - each.start for each in summaries)
