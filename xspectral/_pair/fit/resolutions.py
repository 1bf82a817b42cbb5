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
from xspectral._model.bands import SPACING
from xspectral._model.interface import Estimate
from xspectral._model.refined import RefinedModel
from xspectral._pair.fit.fit import Link, link
from xspectral._pair.fit.guess import on_bands, sharing_lines, unrelated, unshared
from xspectral._pair.fit.problem import PairProblem
from xspectral._pair.fit.state import PairState
from xspectral._pair.model import TAIL_BANDS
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


Read = Callable[[int, int, Windows], list[Points]]
"""Given a record and one of its series, returns the means of the nodes in each window."""


class _Resolution(NamedTuple):
    """A fit, and how it lies in the whole problem. Lengths are in the records' own unit."""

    cutoff: float
    shift: float
    """The delay that was taken off beforehand."""
    top: float
    found: Link

    @property
    def delay(self) -> float:
        return self.shift + self.found.state.covariance.delay / self.cutoff


def link_long(problem: PairProblem, singles: Sequence[Estimate], read: Read) -> Link:
    """Fit the link at each resolution. The two spectra stay those of the single fits."""
    fitted: list[_Resolution] = []
    steps = list(_steps(problem))
    for step in steps:
        shift, finest = fitted[-1].delay if fitted else 0.0, step == steps[-1]
        width = step / _SUBDIVISION if finest else step
        pairs = list(_pairs_of_means(problem, read, step, width, shift, whole=step == steps[0]))
        if pairs:
            records = [_problem_of(side, problem) for side in zip(*pairs, strict=True)]
            own = PairProblem.of(records, range(len(pairs)))
            starts = list(map(_averaged, singles, problem.records, [width] * 2))
            top = np.inf if finest else _TOP / step
            fitted.append(_Resolution(own.cutoff, shift, top, link(own, starts)))
    return _joined(problem, singles, fitted)


def _steps(problem: PairProblem) -> Iterator[float]:
    """Yield the spacing of each resolution, from the coarsest down to the sparser record's own."""
    finest = max(record.sampling.typical_step for record in problem.records)
    length = min(problem.span, 2 * problem.overlap) / problem.cutoff * len(problem.partners)
    ratio = max(length / NODES / finest, 1)
    count = int(np.ceil(np.log(ratio) / np.log(_RATIO))) + 1
    yield from finest * np.geomspace(ratio, 1, count)


def _pairs_of_means(
    problem: PairProblem, read: Read, step: float, width: float, shift: float, *, whole: bool
) -> Iterator[tuple[Points, Points]]:
    for series, partner in enumerate(problem.partners):
        first, second = (
            r.sampling.summaries[k] for r, k in zip(problem.records, (partner, series), strict=True)
        )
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
        ones = read(0, partner, Windows(starts - shift, length, width))
        for one, other in zip(ones, read(1, series, Windows(starts, length, width)), strict=True):
            if min(len(one), len(other)) >= _FEWEST:
                yield one, replace(other, x=other.x - shift)


def _problem_of(series: Sequence[Points], whole: PairProblem) -> Problem:
    samples = [draw(points, 0, len(points)) for points in series]
    return Problem.of(samples, list(map(summarise, series)), Options(), whole.records[0].map)


def _averaged(single: Estimate, record: Problem, width: float) -> Estimate:
    """Return roughly the model of a record's means, for the search to start from."""
    model = single.residual_model
    assert isinstance(model, RefinedModel)
    count = max(width / record.sampling.typical_step, 1)
    nugget = (model.nugget + model.semivariogram(np.array([width / 2]))[0] * (count > 1)) / count
    lines = model.lines[model.lines[:, Line.FREQUENCY] * width < np.pi / 2]
    return replace(single, model=replace(model, nugget=nugget, lines=lines))


def _joined(problem: PairProblem, singles: Sequence[Estimate], fitted: list[_Resolution]) -> Link:
    """Give each band and line the ζ of the coarsest resolution that shows it."""
    tops = np.array([*(each.top for each in fitted[:-1]), np.inf]) / problem.cutoff
    state, sources = _shared_lines(problem, singles, fitted, tops)
    bands, timed = state.slots.bands, [each for each in fitted if each.found.state.link.radian]
    omega = state.covariance.frequencies
    # The rows of a resolution's R: ζ, as complex numbers, and its delay.
    edges = np.cumsum([0, *(each.found.uncertainty.shape[1] for each in fitted)])
    zeta, errors = np.zeros(len(omega), complex), np.zeros((len(omega), edges[-1]), complex)
    delay, delay_errors = problem.cutoff * fitted[-1].delay, np.zeros(edges[-1])
    for k, each in enumerate(fitted):
        own = each.found.state
        columns = slice(*edges[k : k + 2])
        ratio = problem.cutoff / each.cutoff
        rows = np.flatnonzero(np.searchsorted(tops, omega) == k)
        mixing = np.zeros((len(rows), own.covariance.zeta.shape[1]))
        place = own.slots.bands - TAIL_BANDS - 1 + np.log(omega[rows] * ratio + 1e-300) / SPACING
        place = np.clip(place, 1, own.slots.bands - 1)
        place[rows >= bands] = own.slots.bands + np.array(sources)[rows[rows >= bands] - bands]
        mixing[:] = np.maximum(1 - np.abs(place[:, None] - np.arange(mixing.shape[1])), 0)
        mixing = mixing * np.exp(1j * omega[rows, None] * (delay - problem.cutoff * each.delay))
        zeta[rows] = mixing @ ([1, 1j] @ own.covariance.zeta)
        real, imaginary = np.split(each.found.uncertainty[own.slots.zeta], 2)
        by_delay = ratio * each.found.uncertainty[-1]
        errors[rows, columns] = mixing @ (real + 1j * imaginary) - 1j * np.outer(
            (omega * zeta)[rows], by_delay
        )
        if timed and each is timed[-1]:
            delay_errors[columns] = by_delay
    errors += 1j * np.outer(omega * zeta, delay_errors)

    from scipy.linalg import block_diag

    roots = [
        _root_of(*each)
        for each in zip(singles, problem.records, state.covariance.records, strict=True)
    ]
    root = block_diag(*roots, np.vstack([errors.real, errors.imag, delay_errors]))
    covariance = replace(state.covariance, zeta=np.array([zeta.real, zeta.imag]), delay=delay)
    state = PairState(covariance, state.priors, replace(state.link, radian=float(bool(timed))))
    chance = min(each.found.scan.log_chance for each in fitted) + np.log(len(fitted))
    scan = fitted[0].found.scan._replace(log_chance=chance, longest=problem.overlap / 2)
    return Link(state, root, scan, all(each.found.converged for each in fitted), covariance)


def _shared_lines(
    problem: PairProblem, singles: Sequence[Estimate], fitted: list[_Resolution], tops: Floats
) -> tuple[PairState, list[int]]:
    """Share the lines that both single fits have, and say which each is at its resolution."""
    state, new_to = sharing_lines(unrelated(problem, singles), problem.span)
    sources: list[int] = []
    for number, (_, omega, width, _) in reversed(list(enumerate(state.covariance.lines))):
        each = fitted[np.searchsorted(tops, omega)]
        theirs = each.found.state.covariance.lines * each.cutoff / problem.cutoff
        apart = np.abs(theirs[:, Line.FREQUENCY] - omega) / (width + theirs[:, Line.WIDTH])
        if (record := new_to[number]) is not None:
            state = unshared(state, number, record, problem.span)
        else:  # A line that both have is shared at every resolution that holds it.
            sources.insert(0, int(apart.argmin()))
    return state, sources


def _root_of(single: Estimate, record: Problem, covariance: Covariance) -> Floats:
    """Return a single fit's own uncertainty, as that of the parameters of `covariance`."""
    model = single.residual_model
    assert isinstance(model, RefinedModel)
    model = on_bands(model, record.cutoff, covariance.basis.free)
    smooth, lines = np.split(model.uncertainty, [covariance.slots.nugget])
    omega = covariance.lines[:, Line.FREQUENCY] * record.cutoff
    nearest = [np.abs(model.lines[:, Line.FREQUENCY] - each).argmin() for each in omega]
    lines = lines.reshape(len(model.lines), len(Line), smooth.shape[1])[nearest]
    root = np.pad(np.vstack([smooth, 0 * smooth[:1], *lines]), [(0, 0), (0, 1)])
    root[covariance.slots.nugget, -1] = single.diagnostics["nugget_error"] / record.scale**2
    return root
