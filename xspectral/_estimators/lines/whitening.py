"""Records under a model, as the operator W that turns values into independent errors.

WᵀW is Vecchia's approximation to K⁻¹. Everything here is in the record's own units, and locations
count from the centre of their series.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats, Integers
from xspectral._estimators.refinement.blocks import GIVEN, Blocks
from xspectral._estimators.refinement.covariance import Covariance
from xspectral._estimators.refinement.likelihood import Likelihood
from xspectral._estimators.refinement.problem import Problem
from xspectral._model.lines import line_spectra
from xspectral._model.refined import RefinedModel

_KEPT_BLOCKS = 8192  # Up to this many are whitened once and not at every pass: memory for time.
_BATCH = 128
_SPECTRUM_KNOTS = 2048  # The smooth spectrum is interpolated between this many frequencies.


class Rows(NamedTuple):
    """The rows of W that some blocks give."""

    nodes: Integers
    """Those that the blocks read."""
    places: Integers
    """Shape (blocks, points): where each block's points are among `nodes`."""
    matrix: Floats
    """Shape (blocks, predicted points, points)."""
    weight: Floats


@dataclass(frozen=True, eq=False)
class Stretch:
    """One series, or a part of a long one."""

    series: int
    x: Floats
    y: Floats
    trend: Floats
    """Shape (nodes, terms). What these columns explain of `y` is of no interest."""
    likelihood: Likelihood
    covariance: Covariance
    first_node: int
    scale: float
    kept: list[Rows] | None
    """Holds the rows once they are made, unless they would take too much memory."""
    scored: tuple[Floats, Floats] | None = None
    """What `solve` gives for `y`, if the fit has found that already."""

    def rows(self) -> Iterable[Rows]:
        if self.kept == []:
            self.kept.extend(self._rows(self.likelihood.blocks))
        return self.kept or self._rows(self.likelihood.blocks)

    def summed(self, function: Callable[[Rows], Floats]) -> Any:
        """Add up a function of the rows. Two tasks share those that are kept."""
        rows = self.rows()
        shares = [rows[::2], rows[1::2]] if isinstance(rows, list) and len(rows) > 3 else [rows]
        return sum(self.likelihood.map(lambda share: sum(map(function, share)), shares))

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """Return K⁻¹ `values`, and W `values` at the nodes that it predicts."""
        if self.scored is not None:
            return self.scored
        weighted, errors = np.zeros((2, len(values)))
        for nodes, index, matrix, _ in self.rows():
            error = matrix @ values[nodes][index, None]
            back = error.transpose(0, 2, 1) @ matrix
            weighted[nodes] += np.bincount(index.ravel(), back.ravel(), len(nodes))
            errors[nodes] += np.bincount(index[:, GIVEN:].ravel(), error.ravel(), len(nodes))
        return weighted, errors

    def information(self, omega: Floats, blocks: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield predicted locations, and their terms of |W exp(iωx)|², from `blocks` a level."""
        sampled = self.likelihood.blocks.sampled(blocks)
        whole = len(self.likelihood.blocks) <= (2 if self.kept else 1) * len(sampled)
        for nodes, index, matrix, weight in self.rows() if whole else self._rows(sampled):
            waves = np.exp(1j * np.outer(self.x[nodes], omega)).view(float)
            squares = np.square(matrix @ waves[index]) * weight[:, None, None]
            terms = squares[..., ::2] + squares[..., 1::2]
            yield self.x[nodes][index[:, GIVEN:]].ravel(), terms.reshape(-1, len(omega))

    def _rows(self, blocks: Blocks) -> Iterator[Rows]:
        for start in range(0, len(blocks), _BATCH):
            batch = blocks.batch(slice(start, start + _BATCH))
            matrix = self.likelihood.whiten(self.covariance, batch)[0][:, GIVEN:]
            matrix = matrix * (batch.present[:, GIVEN:, None] / self.scale)
            nodes, index = np.unique(batch.rows, return_inverse=True)
            index = index.reshape(batch.rows.shape)
            yield Rows(nodes - self.first_node, index, matrix, batch.weight)


Sums = Callable[[Callable[[Stretch], Sequence[Any]]], Iterable[Sequence[Any]]]
"""Applies a function to every stretch, and gives the sums of its results for each series."""


@dataclass(frozen=True, eq=False)
class Whitened:
    """The series of a problem, under a model without tones."""

    problem: Problem
    model: RefinedModel
    sums: Sums
    segments: int = 1
    """How many stretches make up a series, on average."""

    @cached_property
    def spans(self) -> Floats:
        return np.array([summary.stop - summary.start for summary in self.problem.summaries])

    @property
    def span(self) -> float:
        return float(self.spans.max())

    @property
    def cycle(self) -> float:
        """One cycle in the record, as an angular frequency."""
        return 2 * np.pi / self.span

    @property
    def degrees(self) -> int:
        """How many independent series there are."""
        return 1 if self.problem.options.ensemble else len(self.spans)

    @property
    def sampled(self) -> bool:
        """Whether the stretches hold only some runs of the points."""
        return self.problem.sampled and self.segments == 1

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the locations, which sets how fast the power can change."""
        samples = self.problem.samples
        return float(np.sqrt(np.mean([sample.levels[0].columns[0].var() for sample in samples])))

    @cached_property
    def noise(self) -> Floats:
        """The variance that white noise gives the weighted mean of each series."""
        nugget = max(self.model.nugget - self.problem.spike_variance, 1e-100)
        errors = [(sample.levels[0].columns[2], sample.count) for sample in self.problem.samples]
        return np.array([1 / (count * np.mean(1 / (nugget + known))) for known, count in errors])

    @cached_property
    def freedom(self) -> float:
        """About what χ² should be."""
        counts = [summary.count - 1 for summary in self.problem.summaries]
        return self.degrees * float(np.mean(counts))

    def background(self, omega: Floats) -> Floats:
        """Return the smooth spectrum plus the noise floor."""
        summaries, smooth = self.problem.summaries, self.model.background
        noise = self.model.nugget + np.mean([summary.error_variance for summary in summaries])
        floor = noise * self.spans.sum() / sum(s.count for s in summaries) / (2 * np.pi)
        if len(omega) <= _SPECTRUM_KNOTS:
            return smooth.spectrum(omega) + floor
        knots = np.geomspace(omega.min(), omega.max(), _SPECTRUM_KNOTS)
        return np.interp(omega, knots, smooth.spectrum(knots)) + floor

    def leverage(self, omega: Floats) -> Floats:
        """Return the weight that the ordinate at each frequency has in its fitted background."""
        smooth = self.model.background
        error = smooth.log_error(omega) * smooth.spectrum(omega) / self.background(omega)
        # Signal and noise trade against each other, but an octave's ordinates fix their sum.
        return np.minimum(self.degrees * error**2 + 1e-9, self.cycle / (np.log(2) * omega))

    def lines(self, omega: Floats, chosen: Any = np.s_[:]) -> Floats:
        """Return the spectrum of the lines, blurred as the record's length blurs it."""
        blurred = self.model.lines[chosen] + np.array([0, 0, 1 / self.span, 0])
        return sum((line_spectra(line[None], omega)[0] for line in blurred), np.zeros(len(omega)))

    def inflation(self, omega: Floats, information: Floats, series: Any = np.s_[:]) -> Floats:
        """Return the factor by which a series' information about a wave is overstated.

        Blocks take a weak signal that is coherent far beyond them for independent noise, and so
        can claim to know more than a complete record would.
        """
        signal = self.model.background.spectrum(omega) + self.lines(omega)
        signal = 2 * np.pi * signal / self.spans[series, None]
        return np.maximum(information * (signal + self.noise[series, None]), 1)


def whitened(
    problem: Problem, model: RefinedModel, stretches: list[Stretch] | None = None
) -> Whitened:
    """Return a problem's series in memory, as `stretches` if those are given."""
    chosen = stretches or stretches_of(problem, problem.covariance_of(model))
    return Whitened(problem, model, lambda function: map(function, chosen))


def stretches_of(
    problem: Problem, covariance: Covariance, scored: tuple[Floats, Floats] | None = None
) -> list[Stretch]:
    """Return each series as one stretch. `scored` holds K⁻¹y and Wy from the fit's likelihood.

    That likelihood gives each block a trend of its own, which costs a slow wave most of its
    information. Without `scored`, the trend is that of the whole series.
    """
    blocks, scale = problem.blocks, problem.scale
    nodes, stretches = blocks.nodes, []
    bare = nodes if scored else replace(nodes, design=nodes.design[:, :0])
    constant = np.ones((len(nodes.x), min(problem.options.trend.powers, 1)))
    for series, rows in enumerate(nodes.by_series()):
        own = slice(*np.searchsorted(blocks.bounds[:, 0], [rows.start, rows.stop]))
        part = Blocks(
            bare, blocks.start[own], blocks.bounds[own], blocks.depth[own], blocks.weight[own]
        )
        likelihood = problem.likelihood(part) if scored else Likelihood(part, True, problem.map)
        x = nodes.x[rows] / problem.cutoff
        # The first node is the first point of the sample.
        x += (
            problem.samples[series].levels[0].columns[0, 0]
            - problem.summaries[series].centre
            - x[0]
        )
        stretches.append(
            Stretch(
                series,
                x,
                nodes.y[rows] * scale,
                np.hstack([constant[rows], nodes.design[rows]]),
                likelihood,
                covariance,
                rows.start,
                scale,
                [] if len(blocks) <= _KEPT_BLOCKS else None,
                scored and (scored[0][rows] / scale, scored[1][rows]),
            )
        )
    return stretches
