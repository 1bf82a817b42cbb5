"""Kriging each point from all the others, or from those outside a gap around it.

Neighbouring points are left out in batches. One factorisation serves for the observations that a
whole batch keeps. The batch is then halved again and again, and each half conditions on whatever
more it keeps, so the cost is that of a few factorisations and not one for each point.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Flags, Floats, Integers
from xspectral._linear.neighbourhood import RunMeans
from xspectral._linear.system import (
    NOT_DEFINITE,
    ROUNDINGS,
    System,
    between,
    factorise,
    factorise_in_order,
    given_anchor,
    project,
    rounding_scale,
    standardised,
)
from xspectral._linear.tiles import FINE
from xspectral._model.averaging import Intervals
from xspectral._model.kernel import Kernel

_LOCAL_ITEMS = 400
_LEAF_ITEMS = 24


class Errors(NamedTuple):
    """Simple kriging of withheld observations."""

    columns: Floats
    """Each column less its estimate, with shape (points, columns)."""
    variance: Floats
    products: Floats
    """For each point, the columns' products under the inverse covariance of what was kept.

    Only an exact omission estimates the trend again, so any other has them for no column.
    """


class _Open(NamedTuple):
    """Points that are yet to be conditioned on or predicted, given all that already were."""

    items: Integers
    covariance: Floats
    columns: Floats
    products: Floats


@dataclass(frozen=True)
class Omission:
    """Point i is predicted without the points from `first[i]` to `last[i]`, itself among them."""

    kernel: Kernel
    runs: RunMeans
    first: Integers
    last: Integers
    exact: bool

    def errors(self, start: int, stop: int) -> Errors:
        """Withhold each point from `start` to `stop`. One with nothing left to go by gives NaN."""
        first, last = self.first[start:stop], self.last[start:stop]
        items = np.unique(np.r_[first[0] : first[-1], start:stop, last[0] : last[-1]])
        bare = first[0] == 0 and last[-1] == len(self.runs.data.x)
        if bare and stop - start == 1:
            shape, kept = (1, len(self.runs.data.columns)), self.exact * len(self.runs.data.columns)
            return Errors(np.full(shape, np.nan), np.full(1, np.nan), np.zeros((1, kept, kept)))
        if bare or (not self.exact and len(items) > _LOCAL_ITEMS):
            middle = (start + stop) // 2
            return joined(self.errors(start, middle), self.errors(middle, stop))
        state, size = self._open(self._outer_system(start, stop), items)
        single = (last - first == 1).all()
        for rounding in ROUNDINGS:
            rounded = state._replace(covariance=state.covariance + np.diag(rounding * size))
            with suppress(np.linalg.LinAlgError):
                return _each_from_the_rest(rounded) if single else self._halve(rounded, start, stop)
        raise ValueError(NOT_DEFINITE)

    def _outer_system(self, start: int, stop: int) -> System:
        """Factorise the observations that every point of the batch keeps."""
        runs, low, high = self.runs, int(self.first[start]), int(self.last[stop - 1])
        if self.exact:
            return factorise(self.kernel, runs.data.take(np.r_[:low, high : len(runs.data.x)]))
        # What the hole leaves of the runs at its ends enters as single points.
        first, after = runs.holding(low), runs.holding(high - 1) + 1
        beside = runs.data.take(np.r_[high : runs.bounds[after], runs.bounds[first] : low])
        probes = np.linspace(runs.data.x[start], runs.data.x[stop - 1], 4)
        for effort in FINE.attempts():
            chosen = runs.around(first, after, effort.size)
            present = runs.in_reach(chosen, low, high)
            system = factorise_in_order(self.kernel, beside.then(runs.means.take(chosen[present])))
            late = np.count_nonzero(present[-effort.late :])
            if effort.suffices(system, system.semivariogram(self.kernel, probes), late):
                break
        return system

    def _open(self, system: System, items: Integers) -> tuple[_Open, Floats]:
        """Condition on a system. Also return the size of what each variance was rounded beside."""
        x, noise, columns, width = self.runs.data.take(items)
        explained, loadings, to_anchor, _ = project(
            system, system.semivariogram(self.kernel, x, width)
        )
        among = between(self.kernel, Intervals(x, width), Intervals(x, width))
        prior = given_anchor(system.sill, system.anchor_noise, among, to_anchor, to_anchor)
        whitened = standardised(system, system.whitened if self.exact else system.whitened[:0])
        covariance = prior - loadings @ loadings.T + np.diag(noise)
        state = _Open(items, covariance, columns.T - explained, whitened @ whitened.T)
        return state, rounding_scale(self.kernel, to_anchor)

    def _halve(self, state: _Open, start: int, stop: int) -> Errors:
        items, first, last = state.items, self.first[start:stop], self.last[start:stop]
        kept = (items < first[0]) | (items >= last[-1])
        needed = (items < first[-1]) | (items >= last[0]) | ((items >= start) & (items < stop))
        state = _conditioned(state, kept, needed & ~kept)
        if len(state.items) <= _LEAF_ITEMS:
            keeps = (state.items < first[:, None]) | (state.items >= last[:, None])
            return _each_from(state, np.searchsorted(state.items, np.arange(start, stop)), keeps)
        middle = (start + stop) // 2
        return joined(self._halve(state, start, middle), self._halve(state, middle, stop))


def _conditioned(state: _Open, known: Flags, rest: Flags) -> _Open:
    from scipy.linalg import solve_triangular

    rows = state.covariance[known]
    factor = np.linalg.cholesky(rows[:, known])
    loadings, whitened = (
        solve_triangular(factor, right, lower=True, check_finite=False)
        for right in (rows[:, rest], state.columns[known])
    )
    kept = whitened[:, : len(state.products)]
    return _Open(
        state.items[rest],
        state.covariance[rest][:, rest] - loadings.T @ loadings,
        state.columns[rest] - loadings.T @ whitened,
        state.products + kept.T @ kept,
    )


def _each_from(state: _Open, targets: Integers, keeps: Flags) -> Errors:
    """Predict each target from the items that its row of `keeps` marks."""
    np.linalg.cholesky(state.covariance)  # Raises if rounding has made a variance negative.
    both = keeps[:, :, None] & keeps[:, None, :]
    cross = state.covariance[targets] * keeps
    columns = state.columns[:, : len(state.products)] * keeps[:, :, None]
    matrices = np.where(both, state.covariance, np.eye(len(state.items)))
    solved = np.linalg.solve(matrices, np.dstack([cross, columns]))
    weights = solved[:, :, 0]
    return Errors(
        state.columns[targets] - weights @ state.columns,
        state.covariance[targets, targets] - (weights * cross).sum(axis=1),
        state.products + columns.transpose(0, 2, 1) @ solved[:, :, 1:],
    )


def _each_from_the_rest(state: _Open) -> Errors:
    """Predict each item from all the others, by the diagonal of the inverse covariance."""
    from scipy.linalg.lapack import dtrtri

    inverse, _ = dtrtri(np.linalg.cholesky(state.covariance), lower=True)
    whitened, variance = inverse @ state.columns, 1 / (inverse**2).sum(axis=0)
    errors = inverse.T @ whitened * variance[:, None]
    kept, whole = errors[:, : len(state.products)], whitened[:, : len(state.products)]
    own = kept[:, :, None] * kept[:, None, :] / variance[:, None, None]
    return Errors(errors, variance, state.products + whole.T @ whole - own)


def joined(*parts: Errors) -> Errors:
    return Errors(*map(np.concatenate, zip(*parts, strict=True)))
