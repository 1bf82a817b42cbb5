"""The part of a record in a band of frequencies.

Its best estimate is the kriged record, filtered. That is read at quadrature nodes, summed on the
grid of each edge, and filtered there. The variance of its error is read at the same nodes, shared
among slices of the band, and spread as far as the filter of each slice would.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.errors import DataError
from xspectral._base.points import Floats, Points
from xspectral._base.threads import Map
from xspectral._linear.section import Section
from xspectral._model.interface import lines_of
from xspectral._model.local import Locality
from xspectral._model.nonstationarity import Jumps
from xspectral._predict.kriging.distribution import Distribution
from xspectral._predict.kriging.predictor import Prediction, Predictor, contribute
from xspectral._predict.kriging.supports import Kriged
from xspectral._predict.kriging.trend import Trend
from xspectral._predict.parts.band import REACH, Band
from xspectral._predict.parts.errors import TINY, ErrorSpectra
from xspectral._predict.parts.grids import CYCLES, ORDER, PER_CYCLE, Gridded, filter_taps
from xspectral._predict.parts.nodes import LINE_LIFE, in_long_steps, quadrature

_BEYOND = 16.0  # Cycles past the data. From there on, the kriged record is too slow to be filtered.
_POINTS_AT_ONCE, _NODES_AT_ONCE = 2**14, 2**17
_MOST_NODES = 2**25
_LEVEL = 4.0  # Noises and widths within this factor share one table of errors.
_LEAST = _LEVEL**-3


class EdgeSums(NamedTuple):
    """What a stretch of the record adds to the grid of each edge, if anything."""

    grids: list[Gridded | None]
    start: float
    stop: float
    """Of the whole record, or infinite if the stretch does not know them."""


@dataclass(frozen=True)
class Filtering(Prediction):
    """It answers once it has been given the `EdgeSums` around its targets."""

    _: KW_ONLY
    band: Band
    errors: ErrorSpectra
    origin: float
    filtered: EdgeSums | None = None
    """Each grid has the kriged columns, then the variance of kriging, of the band, and of its
    slices before and after they are spread."""

    def sums(
        self, predictor: Predictor, extent: tuple[float, float], map: Map = map
    ) -> list[EdgeSums]:
        """Read the part of the record that a predictor answers for, as far as `extent` needs it."""
        section, ranges = predictor.section, []
        x, (start, stop) = section.points.x, _ends(section)
        for frequency, _ in self.band.edges:
            reach, beyond = REACH / frequency, 2 * self._beyond(frequency)
            low = max(section.low, start - beyond, extent[0] - reach)
            high = min(section.high, stop + beyond, extent[1] + reach)
            if (high - low) * frequency * PER_CYCLE > _MOST_NODES:
                raise DataError(
                    f"spans {(high - low) * frequency:,.0f} cycles of the band's edge, too many to "
                    "filter at once. Ask for the targets of one stretch at a time, or chunk it.",
                    "coordinate",
                )
            ranges.append((low, high))
        low, high = min(ranges)[0], max(own[1] for own in ranges)
        nodes, step = self._grid(len(ranges) - 1, *ranges[-1])
        # Cuts must be bounds of panels anyway, so that they change nothing.
        needed = nodes[in_long_steps(x, nodes, step)]
        cuts = np.concatenate([[low, high], x[::_POINTS_AT_ONCE][1:], needed[::_NODES_AT_ONCE][1:]])
        bounds = np.unique(np.clip(cuts, low, max(low, high)))
        found = map(lambda ends: self._sums(predictor, ranges, *ends), list(pairwise(bounds)))
        return [EdgeSums([None] * len(ranges), start, stop), *found]

    def given(self, at: Floats, *stretches: Sequence[EdgeSums]) -> Self:
        """Add up the sums, and filter them as far as some targets need."""
        sums, at = [own for stretch in stretches for own in stretch], at[np.isfinite(at)]
        if not len(at) or not sums:
            return self
        grids: list[Gridded | None] = []
        for edge, (frequency, _) in enumerate(self.band.edges):
            first, last = self._places(np.array([at.min(), at.max()]), frequency)
            own, reach = [g for each in sums if (g := each.grids[edge])], PER_CYCLE * CYCLES + ORDER
            joined = Gridded.joined(own, first - reach, last + reach) if own else None
            grids.append(joined and self._filtered(joined, edge))
        start, stop = max(each.start for each in sums), min(each.stop for each in sums)
        return replace(self, filtered=EdgeSums(grids, start, stop))

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        """Krige where the grids do not hold all of the answer: beyond the data, or above them."""
        if self.band.high == np.inf:
            return super().contribute(predictor, at)
        start, stop = _ends(predictor.section)
        found = Kriged(np.zeros((len(at), 1 + len(self.terms))), np.zeros(len(at)))
        for own in (at < start, at > stop):
            if own.any():
                found.explained[own], found.variance[own] = super().contribute(predictor, at[own])
        return found

    def finish(
        self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged, near: Locality
    ) -> Floats:
        band, terms = self.band, self.terms
        covariates = np.zeros((len(at), terms.covariates)) if given is None else given
        gains = np.full(len(terms), float(not band.low))
        gains[terms.cycle_columns] = np.repeat(band.gain(1 / np.array(terms.cycles)), 2)
        design = terms.design(at, covariates, trend.centre) * gains
        prediction, variance = trend.complete(design, self._in_band(at, kriged, near))
        level, jump, chance = (Jumps() if band.low else trend.jumps).at(at)
        mean = prediction[:, 0] + level + jump * chance
        core = variance + near.doubt * (not band.low)
        found = Distribution(mean, core, near.spread * (band.high == np.inf), jump, chance)
        return np.array([mean, found.variance, *found.quantiles(self.levels)])

    def _in_band(self, at: Floats, kriged: Kriged, near: Locality) -> Kriged:
        """Return the filtered columns, and the variance of the band at the local scale."""
        assert self.filtered is not None
        band, (grids, start, stop), columns = self.band, self.filtered, kriged.explained.shape[1]
        explained = kriged.explained * (band.high == np.inf)
        own = kriged.variance * near.factor(kriged.variance)
        spread = np.zeros(len(at))
        for (frequency, sign), grid in zip(band.edges, grids, strict=True):
            places = self._places(at, frequency)
            read = grid.at(places) if grid else np.zeros((len(at), columns + 4))
            kept = self._kept(at, frequency, start, stop)
            explained += sign * (read[:, :columns] + (1 - kept)[:, None] * kriged.explained)
            smooth, whole, sliced, more = read[:, columns:].T
            spread += np.maximum(more, 0)
        model = self.support.model
        prior = model.band_variance(2 * np.pi * band.low, 2 * np.pi * band.high) * near.signal
        if band.high == np.inf:
            # The error here is the band's, but for what the low-pass brings in from around.
            ratio = own / (smooth + TINY)
            spread = np.minimum(ratio * whole + np.maximum(spread - ratio * sliced, 0), prior)
        far = np.minimum(own, prior)
        if not band.low:
            far = np.maximum(own + prior - model.variance * near.signal, 0)
        return Kriged(explained, kept * spread + (1 - kept) * far)

    def _sums(
        self, predictor: Predictor, ranges: list[tuple[float, float]], low: float, high: float
    ) -> EdgeSums:
        points, (start, stop) = predictor.section.points, _ends(predictor.section)
        steps = [self._grid(edge, *np.clip(ends, low, high)) for edge, ends in enumerate(ranges)]
        nodes, weights = quadrature(self.support.model, points.x, steps, low, high)
        part = contribute(Prediction(self.support, self.terms), predictor, nodes)
        assert part is not None
        rows, (explained, variance), locality = part
        nodes, weights, variance = nodes[rows], weights[rows], np.maximum(variance, 0)
        variances = np.column_stack([variance, self._shares(points, nodes, variance)])
        variances *= Locality(*locality).factor(variance)[:, None]
        grids: list[Gridded | None] = []
        for (frequency, _), ends in zip(self.band.edges, ranges, strict=True):
            own = slice(*np.searchsorted(nodes, ends))
            kept = self._kept(nodes[own], frequency, start, stop)[:, None]
            columns = np.hstack([np.ones(kept.shape), kept * explained[own], variances[own]])
            places = self._places(nodes[own], frequency)
            grids.append(Gridded.of(places, weights[own], columns) if len(places) else None)
        return EdgeSums(grids, start, stop)

    def _shares(self, points: Points, nodes: Floats, variance: Floats) -> Floats:
        """Share each variance among the slices, by the better of the node's two neighbours."""
        model, step = self.support.model, np.pi / self.support.model.cutoff
        units = np.array([model.nugget + 1e-4 * model.semivariogram(np.array([step]))[0], step])
        first, last = np.searchsorted(points.x, nodes[[0, -1]])
        near = points[np.clip(np.arange(first - 1, last + 1), 0, len(points) - 1)]
        sizes = np.zeros((2, len(near)))
        sizes[0] = np.maximum(model.nugget + near.known, 0) / units[0]
        sizes[1] = 0.0 if near.width is None else near.width / units[1]
        levels = np.round(np.log(np.minimum(sizes[:, 1:], sizes[:, :-1]) + _LEAST) / np.log(_LEVEL))
        kinds, kind = np.unique(levels[0] + 1j * levels[1], return_inverse=True)
        kind = kind[np.searchsorted(points.x, nodes) - first]
        shares = np.empty((len(nodes), len(self.band.slices) + 1))
        for number, own in enumerate(np.column_stack([kinds.real, kinds.imag])):
            noise, width = units * (_LEVEL**own - _LEAST)
            shares[kind == number] = self.errors.shares(variance[kind == number], noise, width)
        return shares

    def _filtered(self, sums: Gridded, edge: int) -> Gridded:
        """Dividing by the sum of the weights takes the level out of the quadrature's error."""
        from scipy.signal import fftconvolve

        (frequency, _), slices = self.band.edges[edge], self.band.slices
        means = sums.columns[:, 1:] / np.maximum(sums.columns[:, :1], TINY)
        values, variances = np.hsplit(means, [-len(slices) - 2])
        (variance, *sliced, whole), spread = variances.T, np.zeros(len(means))
        for column, own in zip(sliced, slices, strict=True):
            if own.edge == edge:
                taps = own.taps(frequency)
                # Beyond the grid, a variance goes on as at each end.
                spread += fftconvolve(np.pad(column, len(taps) // 2, "edge"), taps, "valid")
        values = fftconvolve(values, filter_taps(self.band.taper)[:, None], "same", axes=0)
        return Gridded(sums.first, np.column_stack([values, variance, whole, sum(sliced), spread]))

    def _places(self, x: Floats, frequency: float) -> Floats:
        return (x - self.origin) * (PER_CYCLE * frequency)

    def _grid(self, edge: int, low: float, high: float) -> tuple[Floats, float]:
        """Return the nodes of an edge's grid between two places, and its step."""
        frequency = self.band.edges[edge][0]
        first, last = np.ceil(self._places(np.array([low, high]), frequency))
        step = 1 / (PER_CYCLE * frequency)
        return self.origin + step * np.arange(first, last), step

    def _beyond(self, frequency: float) -> float:
        lives = LINE_LIFE / lines_of(self.support.model)[:, 2]
        return float(np.max(lives, initial=_BEYOND / frequency))

    def _kept(self, x: Floats, frequency: float, start: float, stop: float) -> Floats:
        """Return the share of the kriged record that is filtered. It fades beyond the data."""
        kept, outside = np.ones(len(x)), np.flatnonzero((x < start) | (x > stop))
        across = np.maximum(start - x[outside], x[outside] - stop) / self._beyond(frequency) - 1
        kept[outside] = np.cos(np.pi / 2 * np.sin(np.pi / 2 * np.clip(across, 0, 1)) ** 2) ** 2
        return kept


def _ends(section: Section) -> tuple[float, float]:
    """Return those of the whole record, or infinity for one that the section does not hold."""
    x = section.points.x
    last = section.offset + len(x) == section.total
    return -np.inf if section.offset else x[0], x[-1] if last else np.inf
