"""Spikes and jumps: abrupt features that stand out from calm surroundings.

Stepwise regression in each suspect window explains the innovations by single points and by steps.
The shape of that explanation then tells a spike, a burst and a jump from a feature of the signal,
which rises and falls by degrees.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._estimators.adaptive.windows import Residuals, innovations, whitening

TILE, HALO = 60, 36
"""The points that a window answers for, and those that it holds on each side of them."""
FALSE_ALARMS = 0.01
"""The chance that a record without jumps is said to have any."""
MEDIAN_SQUARE = 0.4549  # Of a standard normal variable.

_SPIKE = 6.0  # Local standard deviations. Lesser errors are left to the heavy tails.
_BURST = 8.0  # Likewise, at both ends of a run, since to drop one wrongly costs more.
_ENTRY = 3.5  # Likewise, to enter the regression.
_SUSPECT, _PROMISING = 4.0, 4.5  # Likewise, to have a window examined, and to begin a regression.
_CROWD = 2.0  # In a spiky record, the most that a side's scale may exceed its window's, to enter.
_SIDE, _CLOSE = 21, 4  # The points to each side that give the local scale, and that must be calm.
_FREEDOM = 30  # What that scale is worth.
_LONGEST = 16  # Points of a burst. A longer offset is two jumps.
_SHARP = 0.25  # Of its height, the least that a burst rises at once, and the most that it leaves.
_RAGGED = 0.7  # One less the correlation of neighbours, above which a burst is noise.
_ABRUPT = 0.95  # The share of a change that one step must make, or else it is a steep front.
_FLAT = 0.2  # The most that the top of a bed varies, over its height.


class Kind(Enum):
    SPIKES = auto()
    """One location, or points whose errors are unrelated."""
    BURST = auto()
    """Points that leave and return abruptly, and are off by similar amounts."""
    BED = auto()
    """The same, by one amount."""
    ANOMALY = auto()
    """Points that leave or return by degrees."""
    JUMP = auto()


class Feature(NamedTuple):
    kind: Kind
    rows: Integers
    """The points that are off, or the first after a jump."""
    sizes: Floats
    """How far each is off."""
    errors: Floats
    score: float
    """Its size in local standard errors."""
    edges: Floats
    """The locations of the point before it, of its first and last, and of the point after."""


def p_value(score: Floats | float, count: int) -> Floats:
    """Return the chance that any of `count` steps without a jump scores as high."""
    from scipy.special import stdtr

    return -np.expm1(-2 * count * stdtr(_FREEDOM, -np.abs(score)))


def find_features(
    data: Residuals, resolution: float, total: int, spiky: bool = False
) -> list[Feature]:
    """Search a stretch that starts at a multiple of `TILE`, in a record of `total` points.

    In a `spiky` record, a rough stretch is first suspected of being a crowd of spikes.
    """
    if len(data) < 4 * _CLOSE:
        return []
    error, variance = (part[0] for part in innovations(data, data.noise[None]))
    floor = resolution**2 / variance

    def in_tile(start: int) -> Iterator[Feature]:
        index = np.arange(max(start - HALO, 0), min(start + TILE + HALO, len(data)))
        kept = index[~data[index].copies]
        if len(kept) < 4 * _CLOSE:
            return
        original = np.searchsorted(kept, index, "right") - 1
        for feature in _Regression.of(data[kept], floor[kept], spiky).features(total):
            if start <= kept[feature.rows[0]] < start + TILE:
                which, rows = np.nonzero(feature.rows[:, None] == original)
                sizes, errors = feature.sizes[which], feature.errors[which]
                yield feature._replace(rows=index[rows], sizes=sizes, errors=errors)

    starts = set(TILE * (suspects(error / np.sqrt(variance), floor) // TILE))
    found = [feature for start in sorted(starts) for feature in in_tile(start)]
    # A feature disturbs the innovations after it, which may have hidden another.
    after = {TILE * (min(feature.rows[0] + _SIDE, len(data) - 1) // TILE) for feature in found}
    return found + [feature for start in sorted(after - starts) for feature in in_tile(start)]


def suspects(errors: Floats, floor: Floats) -> Integers:
    """Return the points at which standardised innovations are far off, alone or for a while."""
    far = errors**2 > _SUSPECT**2 * np.maximum(_robust_scale(errors**2), floor)
    scale = np.maximum(_robust_scale(errors**2, 3 * _SIDE), floor)
    for run in (3, 10):
        far |= np.convolve(errors, np.ones(run))[run - 1 :] ** 2 > _SUSPECT**2 * run * scale
    # A run's sum may peak a little before or after its jump, and so in the next tile.
    rows = np.flatnonzero(far)
    return np.clip(np.append(rows - 2, rows + 2), 0, len(errors) - 1)


def _variance(squares: Floats) -> float:
    """Return it by the median. For so few values, a sort is far quicker than `numpy.median`."""
    ordered = np.sort(squares)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / (2 * MEDIAN_SQUARE)


def _robust_scale(squares: Floats, side: int = _SIDE) -> Floats:
    """Return the variance on the rougher side of each point, by the median."""
    from scipy.ndimage import median_filter

    if len(squares) <= side:
        return np.full(len(squares), _variance(squares))
    middle, index, half = median_filter(squares, side), np.arange(len(squares)), side // 2
    sides = middle[half : len(squares) - half].take([index - 2 * half - 1, index + 1], mode="clip")
    return sides.max(axis=0) / MEDIAN_SQUARE


@dataclass(frozen=True)
class _Regression:
    """A regression of whitened values. Terms are a spike at each point, then a step before each."""

    x: Floats
    values: Floats
    terms: Floats
    floor: Floats
    """The least variance of each point's innovation, which rounding sets."""
    spiky: bool

    @classmethod
    def of(cls, data: Residuals, floor: Floats, spiky: bool) -> "_Regression":
        root = np.vstack(
            [np.zeros(len(data)), whitening(data.kernel, data.x[None], data.noise[None])[0]]
        )
        steps = np.cumsum(root[:, ::-1], axis=1)[:, ::-1]
        # A step needs a few points on each side, and two locations to lie between.
        steps[:, np.diff(data.x, prepend=data.x[0]) == 0] = steps[:, :3] = steps[:, -2:] = 0.0
        values = root @ (data.y - np.median(data.y))
        return cls(
            data.x, values, np.hstack([root, steps]), floor + 1e-9 * np.mean(values**2), spiky
        )

    def features(self, total: int) -> list[Feature]:
        """Return the features that are significant, when only those are taken out."""
        chosen = self._select()
        groups = list(self._groups(chosen)) if len(chosen) else []
        while groups:
            chosen = np.concatenate([terms for _, terms in groups])
            found = list(self._measure(groups, chosen))
            kept = [_significant(feature, total) for feature in found]
            if all(kept):
                return found
            groups = [group for group, keep in zip(groups, kept, strict=True) if keep]
        return []

    def _select(self) -> Integers:
        """Add the term that explains most, while any stands out. Then drop the needless ones."""
        count, residual, terms = len(self.x), self.values.copy(), self.terms
        # Of what the chosen terms leave of each other one: its square, and its product.
        sizes, products = np.einsum("ij,ij->j", terms, terms), residual @ terms
        least = 1e-8 * sizes + 1e-300
        chosen: list[int] = []
        scale, basis = np.full(2 * count, np.inf), np.empty((count // 2, count))

        def direction_of(term: int) -> Floats:
            part, known = terms[:, term], basis[: len(chosen)]
            for _ in range(2):  # Once would leave the rounding of a nearly dependent term.
                part = part - known @ part @ known
            return part / np.sqrt(part @ part + 1e-300)

        while len(chosen) < count // 2:
            gain = products**2 / np.maximum(sizes, least) * (sizes > least)
            gain[count:] *= 1 - 1e-6  # Where either would do, a spike claims less.
            if not (gain > _ENTRY**2 * scale).any():
                # Under noise a jump lifts many innovations, so the scale must be found without it.
                direction = direction_of(best := int(gain.argmax()))
                scale = self._scale(residual - direction * (direction @ residual), [*chosen, best])
            if not (gain > (_ENTRY if chosen else _PROMISING) ** 2 * scale).any():
                break
            gain[gain <= _ENTRY**2 * scale] = 0.0
            basis[len(chosen)] = direction = direction_of(best := int(gain.argmax()))
            chosen.append(best)
            residual -= direction * (direction @ residual)
            shares, products = np.array([direction, residual]) @ terms
            sizes -= shares**2
        while chosen:
            sizes, variances, _ = self._regress(np.array(chosen))
            scores = sizes**2 / variances / scale[chosen]
            if scores.min() > _ENTRY**2:
                break
            del chosen[scores.argmin()]
        return np.array(chosen, int)

    def _scale(self, residual: Floats, chosen: list[int]) -> Floats:
        """Return the robust variance at each term, from the innovations that were not fitted."""
        free = self._unfitted(np.array(chosen, int))
        scale = np.interp(np.arange(len(self.x)), free, _robust_scale(residual[free] ** 2))
        if self.spiky:
            scale = np.minimum(scale, _CROWD**2 * _variance(residual[free] ** 2))
        return np.tile(np.maximum(scale, self.floor), 2)

    def _unfitted(self, chosen: Integers) -> Integers:
        free = np.ones(len(self.x), bool)
        free[0] = free[chosen % len(self.x)] = False
        return np.flatnonzero(free)

    def _regress(self, chosen: Integers) -> tuple[Floats, Floats, Floats]:
        """Return the sizes of some terms, their variances, and the residual."""
        design = self.terms[:, chosen]
        norms = np.linalg.norm(design, axis=0)
        products = design.T @ design / np.outer(norms, norms) + 1e-13 * np.eye(len(chosen))
        covariance = np.linalg.inv(products) / np.outer(norms, norms)
        sizes = covariance @ (self.values @ design)
        return sizes, np.abs(covariance.diagonal()), self.values - design @ sizes

    def _groups(self, chosen: Integers) -> Iterator[tuple[Kind, Integers]]:
        """Yield the kind of each feature that the chosen terms draw, and terms that suit it."""
        count, sizes = len(self.x), np.zeros(2 * len(self.x))
        sizes[chosen] = self._regress(chosen)[0]
        offset = np.concatenate([[0.0], sizes[:count] + np.cumsum(sizes[count:])])
        offset = np.append(offset, np.cumsum(sizes[count:])[-1])
        edges = np.flatnonzero(np.diff(offset))
        for run in _excursions(edges, offset):
            first, last = run[0], run[-1]
            heights = offset[first + 1 : last + 1] - offset[first]
            left = offset[last + 1] - offset[first]
            if len(run) > 1 and abs(left) <= _SHARP * np.abs(heights).max():
                off = np.abs(heights) > 2 * abs(left)
                kind = _shape(heights, self.x[first:last])
                at_an_end = kind is Kind.BED and (first == 0 or last == count)
                yield Kind.BURST if at_an_end else kind, first + np.flatnonzero(off)
                continue
            changes = np.abs(np.diff(offset)[run])
            steepest = count + run[[changes.argmax()]]
            if changes.max() > _ABRUPT * changes.sum() and steepest[0] in chosen:
                yield Kind.JUMP, steepest

    def _jump_error(self, residual: Floats, rows: Integers, scale: float) -> float:
        """Return that of a jump at one of the longer steps, which any jump must stand out from.

        Among clustered points, the short steps show only the noise.
        """
        precisions = np.sum(self.terms[:, len(self.x) + rows] ** 2, axis=0)
        variances = np.divide(1, precisions, out=np.zeros(len(rows)), where=precisions > 0)
        usual = np.quantile(variances, 0.8)
        weights = np.minimum(variances, usual) + np.finfo(float).tiny
        return float(np.sqrt(usual * max(scale, np.average(residual[rows] ** 2, weights=weights))))

    def _measure(self, groups: list[tuple[Kind, Integers]], chosen: Integers) -> Iterator[Feature]:
        sizes, variances, residual = self._regress(chosen)
        free, start = self._unfitted(chosen), 0
        for kind, terms in groups:
            own, rows = slice(start, start + len(terms)), terms % len(self.x)
            distance = np.maximum(rows[0] - free, free - rows[-1])
            close, side = (residual[free[distance <= reach]] ** 2 for reach in (_CLOSE, _SIDE))
            if self.spiky and len(side):  # Or else one spike that was missed would hide the next.
                side = np.minimum(side, _SPIKE**2 * _variance(side))
            means = (squares.mean() for squares in (close, side) if len(squares))
            scale = max([self.floor[rows].max(), *means])
            errors = np.sqrt(variances[own] * scale)
            least = 0.0
            if kind is Kind.JUMP:
                least = self._jump_error(residual, free[distance <= HALO], scale)
            scores = np.abs(sizes[own]) / np.maximum(errors, least)
            doubted = kind in (Kind.BURST, Kind.BED) and not self.spiky
            score = scores[[0, -1]].min() if doubted else scores.max()
            edges = self.x.take([rows[0] - 1, rows[0], rows[-1], rows[-1] + 1], mode="clip")
            yield Feature(kind, rows, sizes[own], errors, score, edges)
            start = own.stop


def _excursions(edges: Integers, offset: Floats) -> Iterator[Integers]:
    """Group the edges, at which the offset changes, into runs that belong together.

    Edges that nearly touch always do. A run that leaves an offset takes in later ones that undo it.
    """
    runs = np.split(edges, np.flatnonzero(np.diff(edges) > 1) + 1)
    while runs:
        first, taken = runs[0][0], 1
        for number, run in enumerate(runs, 1):
            if number > 1 and run[-1] - first > _LONGEST:
                break
            heights = offset[first + 1 : run[-1] + 2] - offset[first]
            # A later spike is no undoing, however small it makes the offset look.
            undone = number == 1 or abs(heights[-1]) < abs(heights[runs[0][-1] - first]) / 2
            if undone and abs(heights[-1]) <= _SHARP * np.abs(heights).max():
                taken = number
                break
        yield np.concatenate(runs[:taken])
        del runs[:taken]


def _shape(heights: Floats, x: Floats) -> Kind:
    """Classify points that leave the record by these heights, and return to it."""
    changes, top = np.diff(heights, prepend=0, append=0), np.abs(heights).max()
    if x[0] == x[-1] or changes @ changes > 2 * _RAGGED * heights @ heights:
        return Kind.SPIKES
    one_swing = np.abs(changes).sum() < 2.3 * np.ptp(np.append(heights, 0))
    if one_swing and min(abs(heights[0]), abs(heights[-1])) < _SHARP * top:
        return Kind.ANOMALY
    return Kind.BED if np.ptp(heights) < _FLAT * top else Kind.BURST


def _significant(feature: Feature, total: int) -> bool:
    if feature.kind is Kind.JUMP:
        return bool(p_value(feature.score, total) < FALSE_ALARMS)
    return feature.score > (_BURST if feature.kind in (Kind.BURST, Kind.BED) else _SPIKE)
