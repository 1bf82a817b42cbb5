"""The part of a record in a band of frequencies.

Its best estimate is the kriged record, filtered. That is read at quadrature nodes, summed on the
grid of each edge, and filtered there. The variance of its error is read at the same nodes, shared
among slices of the band, and spread as far as the filter of each slice would.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from xspectral._base.errors import DataError
from xspectral._base.points import Floats
from xspectral._linear.section import Section
from xspectral._linear.system import System
from xspectral._model.interface import lines_of
from xspectral._model.local import Locality
from xspectral._model.nonstationarity import Jumps
from xspectral._predict.kriging.distribution import Distribution
from xspectral._predict.kriging.predictor import Prediction, Predictor, contribute
from xspectral._predict.kriging.supports import Kriged
from xspectral._predict.kriging.trend import Trend
from xspectral._predict.parts.band import REACH, Band
from xspectral._predict.parts.errors import ErrorSpectra
from xspectral._predict.parts.grids import CYCLES, ORDER, PER_CYCLE, Grid, convolved, filter_taps
from xspectral._predict.parts.nodes import LINE_LIFE, quadrature

_BEYOND = 16.0  # Cycles past the data. From there on, the kriged record is too slow to be filtered.
_POINTS_AT_ONCE, _NODES_AT_ONCE = 2**14, 2**17
_MOST_NODES = 2**25
_LEVEL = 4.0  # Noises and widths within this factor share one table of errors.
_LEAST = _LEVEL**-3
_TINY = 1e-300


class Sums(NamedTuple):
    """What a stretch of the record adds to the grid of each edge, if anything."""

    grids: list[Grid | None]
    start: float
    stop: float
    """Of the whole record, or infinite if the stretch does not know them."""


class _Data(NamedTuple):
    """The rising observations of a predictor, and what it answers for."""

    x: Floats
    noise: Floats
    width: Floats
    start: float
    stop: float
    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True)
class Filtering(Prediction):
    """It answers once it has been given the `Sums` around its targets."""

    _: KW_ONLY
    band: Band
    errors: ErrorSpectra
    origin: float
    filtered: Sums | None = None
    """Each grid has the kriged columns, then the variance of kriging, of the band, and of its
    slices before and after they are spread."""

    def sums(
        self,
        predictor: Predictor,
        extent: tuple[float, float],
        map: Callable[..., Iterable[Any]] = map,
    ) -> list[Sums]:
        """Read the part of the record that a predictor answers for, as far as `extent` needs it."""
        data, ranges = _data_of(predictor, self.support.model.nugget), []
        for frequency, _ in self.band.edges:
            reach, beyond = REACH / frequency, 2 * self._beyond(frequency)
            low = max(data.low, data.start - beyond, extent[0] - reach)
            high = min(data.high, data.stop + beyond, extent[1] + reach)
            if (high - low) * frequency * PER_CYCLE > _MOST_NODES:
                raise DataError(
                    f"spans {(high - low) * frequency:,.0f} cycles of the band's edge, too many to "
                    "filter at once. Ask for the targets of one stretch at a time, or chunk it.",
                    "coordinate",
                )
            ranges.append((low, high))
        low, high = min(ranges)[0], max(own[1] for own in ranges)
        nodes, step = self._grids(ranges, low, high)[-1]
        # Cuts must be bounds of panels anyway, so that they change nothing.
        long = (
            np.diff(data.x, prepend=-np.inf, append=np.inf)[np.searchsorted(data.x, nodes)] > step
        )
        cuts = [
            np.array([low, high]),
            data.x[::_POINTS_AT_ONCE][1:],
            nodes[long][::_NODES_AT_ONCE][1:],
        ]
        bounds = np.unique(np.clip(np.concatenate(cuts), low, max(low, high)))
        found = map(lambda ends: self._sums(predictor, data, ranges, *ends), list(pairwise(bounds)))
        return [Sums([None] * len(ranges), data.start, data.stop), *found]

    def given(self, at: Floats, *stretches: Sequence[Sums]) -> Self:
        """Add up the sums, and filter them as far as some targets need."""
        sums, at = [own for stretch in stretches for own in stretch], at[np.isfinite(at)]
        if not len(at) or not sums:
            return self
        grids: list[Grid | None] = []
        for edge, (frequency, _) in enumerate(self.band.edges):
            first, last = self._places(np.array([at.min(), at.max()]), frequency)
            own, reach = [g for each in sums if (g := each.grids[edge])], PER_CYCLE * CYCLES + ORDER
            grids.append(
                self._filtered(Grid.joined(own, first - reach, last + reach), edge) if own else None
            )
        return replace(
            self, filtered=Sums(grids, max(s.start for s in sums), min(s.stop for s in sums))
        )

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        """Krige where the grids do not hold all of the answer: beyond the data, or above them."""
        if self.band.high == np.inf:
            return super().contribute(predictor, at)
        data = _data_of(predictor, 0.0)
        found = Kriged(np.zeros((len(at), 1 + len(self.terms))), np.zeros(len(at)))
        for own in (at < data.start, at > data.stop):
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
            read = (
                np.zeros((len(at), columns + 4))
                if grid is None
                else grid.at(self._places(at, frequency))
            )
            kept = self._kept(at, frequency, start, stop)
            explained += sign * (read[:, :columns] + (1 - kept)[:, None] * kriged.explained)
            smooth, whole, sliced, more = read[:, columns:].T
            spread += np.maximum(more, 0)
        model = self.support.model
        prior = model.band_variance(2 * np.pi * band.low, 2 * np.pi * band.high) * near.signal
        if band.high == np.inf:
            # The error here is the band's, but for what the low-pass brings in from around.
            ratio = own / (smooth + _TINY)
            spread = np.minimum(ratio * whole + np.maximum(spread - ratio * sliced, 0), prior)
        far = (
            np.minimum(own, prior)
            if band.low
            else np.maximum(own + prior - model.variance * near.signal, 0)
        )
        return Kriged(explained, kept * spread + (1 - kept) * far)

    def _sums(
        self,
        predictor: Predictor,
        data: _Data,
        ranges: list[tuple[float, float]],
        low: float,
        high: float,
    ) -> Sums:
        plain = Prediction(self.support, self.terms)
        nodes, weights = quadrature(
            self.support.model, data.x, self._grids(ranges, low, high), low, high
        )
        part = contribute(plain, predictor, nodes)
        assert part is not None
        rows, (explained, variance), locality = part
        nodes, weights, variance = nodes[rows], weights[rows], np.maximum(variance, 0)
        variances = np.column_stack([variance, self._shares(data, nodes, variance)])
        variances *= Locality(*locality).factor(variance)[:, None]
        grids: list[Grid | None] = []
        for (frequency, _), ends in zip(self.band.edges, ranges, strict=True):
            own = slice(*np.searchsorted(nodes, ends))
            kept = self._kept(nodes[own], frequency, data.start, data.stop)[:, None]
            columns = np.hstack([np.ones(kept.shape), kept * explained[own], variances[own]])
            grids.append(
                Grid.of(self._places(nodes[own], frequency), weights[own], columns)
                if len(kept)
                else None
            )
        return Sums(grids, data.start, data.stop)

    def _shares(self, data: _Data, nodes: Floats, variance: Floats) -> Floats:
        """Share each variance among the slices, by the better of the node's two neighbours."""
        model, step = self.support.model, np.pi / self.support.model.cutoff
        units = np.array([model.nugget + 1e-4 * model.semivariogram(np.array([step]))[0], step])
        first, last = np.searchsorted(data.x, nodes[[0, -1]])
        near = np.clip(np.arange(first - 1, last + 1), 0, len(data.x) - 1)
        sizes = np.array([data.noise[near], data.width[near]]) / units[:, None]
        levels = np.round(np.log(np.minimum(sizes[:, 1:], sizes[:, :-1]) + _LEAST) / np.log(_LEVEL))
        if (levels == levels[:, :1]).all():
            return self.errors.shares(variance, *units * (_LEVEL ** levels[:, 0] - _LEAST))
        kinds, kind = np.unique(levels[0] + 1j * levels[1], return_inverse=True)
        kind = kind[np.searchsorted(data.x, nodes) - first]
        shares = np.empty((len(nodes), len(self.band.slices) + 1))
        for number, own in enumerate(np.column_stack([kinds.real, kinds.imag])):
            shares[kind == number] = self.errors.shares(
                variance[kind == number], *units * (_LEVEL**own - _LEAST)
            )
        return shares

    def _filtered(self, sums: Grid, edge: int) -> Grid:
        """Dividing by the sum of the weights takes the level out of the quadrature's error."""
        (frequency, _), slices = self.band.edges[edge], self.band.slices
        means = sums.columns[:, 1:] / np.maximum(sums.columns[:, :1], _TINY)
        values, variance, sliced, whole = np.split(
            means, [-len(slices) - 2, -len(slices) - 1, -1], axis=1
        )
        spread = np.zeros(variance.shape)
        for column, own in zip(sliced.T, slices, strict=True):
            if own.edge == edge:
                spread += _spread_out(column, own.taps(frequency))[:, None]
        values = convolved(values, filter_taps(self.band.taper))
        return Grid(
            sums.first,
            np.hstack([values, variance, whole, sliced.sum(axis=1, keepdims=True), spread]),
        )

    def _places(self, x: Floats, frequency: float) -> Floats:
        return (x - self.origin) * (PER_CYCLE * frequency)

    def _grids(
        self, ranges: list[tuple[float, float]], low: float, high: float
    ) -> list[tuple[Floats, float]]:
        """Return the nodes of each edge's grid between two places, and its step."""
        grids = []
        for (frequency, _), ends in zip(self.band.edges, ranges, strict=True):
            step, (first, last) = (
                1 / (PER_CYCLE * frequency),
                np.ceil(self._places(np.clip(ends, low, high), frequency)),
            )
            grids.append((self.origin + step * np.arange(first, last), step))
        return grids

    def _beyond(self, frequency: float) -> float:
        lives = LINE_LIFE / lines_of(self.support.model)[:, 2]
        return float(np.max(lives, initial=_BEYOND / frequency))

    def _kept(self, x: Floats, frequency: float, start: float, stop: float) -> Floats:
        """Return the share of the kriged record that is filtered. It fades beyond the data."""
        kept, outside = np.ones(len(x)), np.flatnonzero((x < start) | (x > stop))
        across = np.maximum(start - x[outside], x[outside] - stop) / self._beyond(frequency) - 1
        kept[outside] = np.cos(np.pi / 2 * np.sin(np.pi / 2 * np.clip(across, 0, 1)) ** 2) ** 2
        return kept


def _spread_out(variance: Floats, taps: Floats) -> Floats:
    """Filter it. Beyond the grid it goes on as at each end."""
    beyond = np.append(np.cumsum(taps[: len(taps) // 2])[::-1], np.zeros(len(variance)))
    ends = variance[0] * beyond[: len(variance)] + variance[-1] * beyond[: len(variance)][::-1]
    return convolved(variance[:, None], taps)[:, 0] + ends


def _data_of(predictor: Predictor, nugget: float) -> _Data:
    data = predictor.data
    if isinstance(data, System):
        order = np.argsort(data.x)
        x, widths = data.x[order], 0 * data.x if data.width is None else data.width[order]
        assert data.noise is not None
        return _Data(x, data.noise[order], widths, x[0], x[-1])
    assert isinstance(data, Section)
    x, width = data.points.x, data.points.width
    start = x[0] if not data.offset else -np.inf
    stop = x[-1] if data.offset + len(x) == data.total else np.inf
    noise = np.maximum(nugget + data.points.known, 0)
    return _Data(
        x, noise, np.zeros(len(x)) if width is None else width, start, stop, data.low, data.high
    )
