"""A pair that is too long to hold, fitted at a few resolutions.

At each, the points are summed on nodes that both records share, and the cross products of the
nodes' means enter the same likelihood as points do. Averaging filters both records alike, so it
leaves their coherence and phase as they were. The widest nodes take in every point, and give the
slow bands and the delay. Finer ones cover windows spread over the record, moved by that delay.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.options import Options
from xspectral._base.points import Floats, Points
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.parameters import Line
from xspectral._fit.spectrum.problem import Problem
from xspectral._model.interface import Estimate
from xspectral._pair.estimate import model_of
from xspectral._pair.fit.fit import Link, link
from xspectral._pair.fit.guess import unrelated
from xspectral._pair.fit.problem import PairProblem, interpolation, on_bands
from xspectral._statistics.sample import draw, scatter
from xspectral._statistics.summary import summarise

NODES = 2**16
"""Of each resolution. The time is in proportion, and the variance of the fast bands inversely."""
_WINDOW = 2**12  # Nodes. Longer windows see slower bands, but there are fewer of them.
_RATIO = 160  # Of one resolution to the next. A window then holds three of its slowest cycles.
_SUBDIVISION = 4  # Of the sparser record's step, at the finest: most of its nodes are one point.
_TOP = np.pi / 4  # Radians a node. Above it the next resolution takes over, as it aliases less.
_FEWEST = 16  # Nodes of each record in a window.


class Windows(NamedTuple):
    """Where one series is summed on nodes."""

    starts: Floats
    length: float
    width: float
    """Of a node."""

    def sums(self, points: Points, estimate: Estimate, series: int) -> Floats:
        """Return each node's window and number, and its sums of w, w x, w y and w² variance."""
        window = np.searchsorted(self.starts, points.x, "right") - 1
        x = points.x - self.starts[window]
        inside = (window >= 0) & (x < self.length)
        points, window, x = points[inside], window[inside], x[inside]
        fit, model, known = estimate.series[series], estimate.residual_model, points.known
        y = points.y - estimate.terms(series).at(points, fit.centre, fit.coefficients)
        weight = 1 / (1 + known / (model.nugget + model.semivariogram(np.array([self.width]))))
        number = np.floor(x / self.width)
        return merged(np.array([window, number, weight, weight * x, weight * y, weight**2 * known]))

    def means(self, sums: Floats) -> list[Points]:
        """Return, for each window, the mean location and residual of each node that has points."""
        window, _, weight, x, y, variance = sums
        x = self.starts[window.astype(int)] + x / weight
        means = Points(x, y / weight, variance / weight**2)
        return [means[window == number] for number in range(len(self.starts))]


def merged(*sums: Floats) -> Floats:
    """Add up the neighbouring columns that belong to one node."""
    columns = np.hstack(sums)
    starts = np.flatnonzero(np.diff(columns[:2], prepend=-1).any(axis=0))
    return np.vstack([columns[:2, starts], np.add.reduceat(columns[2:], starts, axis=1)])


Reads = Sequence[Callable[[int, Windows], list[Points]]]
"""For each record, what returns the `Windows.means` of one of its series."""


class _Resolution(NamedTuple):
    """A fit, and how it lies in the whole problem. Lengths are in the records' own unit."""

    found: Link
    cutoff: float
    delay: float
    """With that which was taken off beforehand."""
    step: float


def link_long(problem: PairProblem, reads: Reads) -> Link:
    """Fit the link at each resolution. The two spectra stay those of the single fits."""
    steps, delay, fitted = _steps(problem), 0.0, []
    for step in steps:
        width = step / _SUBDIVISION if step == steps[-1] else step
        if pairs := list(_means(problem, reads, step, width, delay, whole=step == steps[0])):
            records = [_problem_of(side, problem) for side in zip(*pairs, strict=True)]
            singles = list(map(_averaged, problem.singles, problem.records, [width] * 2))
            found = link(own := PairProblem.of(records, range(len(pairs)), singles))
            delay += found.state.covariance.delay / own.cutoff
            fitted.append(_Resolution(found, own.cutoff, delay, step))
    return _joined(problem, fitted)


def _steps(problem: PairProblem) -> Floats:
    """Return the spacing of each resolution, from the coarsest down to the sparser record's own."""
    finest = max(record.sampling.typical_step for record in problem.records)
    length = min(problem.span, 2 * problem.overlap) / problem.cutoff * len(problem.partners)
    ratio = max(length / NODES / finest, 1)
    count = int(np.ceil(np.log(ratio) / np.log(_RATIO))) + 1
    return finest * np.geomspace(ratio, 1, count)


def _means(
    problem: PairProblem, reads: Reads, step: float, width: float, shift: float, *, whole: bool
) -> Iterator[tuple[Points, Points]]:
    for series, partner in enumerate(problem.partners):
        first = problem.records[0].sampling.summaries[partner]
        second = problem.records[1].sampling.summaries[series]
        low, high = max(first.start + shift, second.start), min(first.stop + shift, second.stop)
        if whole:
            starts, length = np.array([low - (high - low) / 2]), 2 * (high - low)
        else:
            # Windows go where the second record has points.
            x, length = problem.records[1].points[series].x, _WINDOW * step
            numbers = np.unique((x[(x >= low) & (x < high)] - low) // length)
            wanted = max(NODES // (_WINDOW * len(problem.partners)), 1)
            starts = low + length * numbers[scatter(len(numbers), wanted)]
        # On a regular record, the borders of the nodes must not fall on its points.
        starts = starts - 0.3137 * width
        ones = reads[0](partner, Windows(starts - shift, length, width))
        for one, other in zip(ones, reads[1](series, Windows(starts, length, width)), strict=True):
            if min(len(one), len(other)) >= _FEWEST:
                yield one, replace(other, x=other.x - shift)


def _problem_of(series: Sequence[Points], whole: PairProblem) -> Problem:
    samples = [draw(points, 0, len(points)) for points in series]
    return Problem.of(samples, list(map(summarise, series)), Options(), whole.records[0].map)


def _averaged(single: Estimate, record: Problem, width: float) -> Estimate:
    """Return roughly the model of a record's means, for the search to start from."""
    model = model_of(single).without_sinusoids
    count = max(width / record.sampling.typical_step, 1)
    nugget = (model.nugget + model.semivariogram(np.array([width / 2]))[0] * (count > 1)) / count
    lines = model.lines[model.lines[:, Line.FREQUENCY] * width < np.pi / 2]
    return replace(single, model=replace(model, nugget=nugget, lines=lines))


def _joined(problem: PairProblem, fitted: list[_Resolution]) -> Link:
    """Give each band and line the ζ of the coarsest resolution that shows it."""
    from scipy.linalg import block_diag

    state, offers = unrelated(problem)
    for line, record in offers:  # Only those that both single fits have are shared.
        state = state.unshared(line, record, problem.span)
    omega, delay = problem.cutoff * state.covariance.frequencies, fitted[-1].delay
    bands, lines = np.split(omega, [state.slots.bands])
    sources = np.searchsorted([_TOP / each.step for each in fitted[:-1]], omega)
    timed = [each for each in fitted if each.found.state.link.radian]
    zeta, of_zeta, of_delay = np.zeros(len(omega), complex), [], []
    for k, each in enumerate(fitted):
        own, root = each.found.state.covariance, each.found.uncertainty
        own_bands, own_lines = np.split(each.cutoff * own.frequencies, [own.slots.bands])
        apart = np.abs(lines[:, None] - own_lines)
        nearest = apart == apart.min(axis=1, keepdims=True, initial=np.inf)
        turn = (sources == k) * np.exp(1j * omega * (delay - each.delay))
        mixing = turn[:, None] * block_diag(interpolation(bands, own_bands), nearest)
        zeta += (part := mixing @ ([1, 1j] @ own.zeta))
        # A phase has the error of its own delay too, less that of the one which is reported.
        (real, imaginary), by_delay = np.split(root[own.slots.zeta], 2), root[-1] / each.cutoff
        of_zeta.append(mixing @ (real + 1j * imaginary) - 1j * np.outer(omega * part, by_delay))
        of_delay.extend(by_delay * bool(timed and each is timed[-1]))
    errors = np.hstack(of_zeta) + 1j * np.outer(omega * zeta, of_delay)
    roots = map(_root_of, problem.singles, problem.records, state.covariance.records)
    root = block_diag(*roots, np.vstack([errors.real, errors.imag, of_delay]))
    root[-1] *= problem.cutoff

    parts = np.array([zeta.real, zeta.imag])
    covariance = replace(state.covariance, zeta=parts, delay=delay * problem.cutoff)
    state = replace(state, covariance=covariance, link=replace(state.link, radian=len(timed)))
    chance = min(each.found.scan.log_chance for each in fitted) + np.log(len(fitted))
    scan = fitted[0].found.scan._replace(log_chance=chance)
    return Link(state, root, scan, all(each.found.converged for each in fitted), covariance)


def _root_of(single: Estimate, record: Problem, covariance: Covariance) -> Floats:
    """Return a single fit's own uncertainty, as that of the parameters of `covariance`."""
    model = on_bands(model_of(single).without_sinusoids, record.cutoff, covariance.basis.free)
    smooth, lines = np.split(model.uncertainty, [covariance.slots.nugget])
    omega = covariance.lines[:, Line.FREQUENCY] * record.cutoff
    nearest = [np.abs(model.lines[:, Line.FREQUENCY] - each).argmin() for each in omega]
    lines = lines.reshape(len(model.lines), len(Line), smooth.shape[1])[nearest]
    root = np.pad(np.vstack([smooth, 0 * smooth[:1], *lines]), [(0, 0), (0, 1)])
    root[covariance.slots.nugget, -1] = single.diagnostics["nugget_error"] / record.scale**2
    return root
