"""The local scales of a series' signal and noise, given their process.

They are read from the errors of the whitener's finest level. The whitener depends on them in
turn, so the two are found by turns.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import lgamma
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._fit.scales import smoother
from xspectral._fit.scales.predictions import predictions
from xspectral._fit.spectrum.sampling import layout_of
from xspectral._linear.blocks import Layout
from xspectral._linear.whitener import Whitener
from xspectral._model.interface import Model
from xspectral._model.nonstationarity import GAUSSIAN, ScaleProcess
from xspectral._statistics.sample import Sample

TURNS = 3
"""Of finding the weights of the points from the whitener, and the whitener from them."""
_ROUNDING = 1 / 24  # Of the resolution's square. Without it, runs of equal values claim no error.


class Local(NamedTuple):
    """The logarithms of the factors at each point."""

    signal: Floats
    noise: Floats
    spread: Floats
    """The variance of the logarithm of the two together."""

    def variances(self, model: Model) -> tuple[Floats, Floats]:
        """Return the factor on the signal's, and that of the noise."""
        # The scales of an exact record would fall until their inverses overflow.
        signal, noise = np.exp(np.maximum([self.signal, self.noise], -100))
        return signal, model.nugget * noise


@lru_cache(maxsize=16)
def student(freedom: float) -> tuple[float, float, float]:
    """Return the mean and variance of the log factor that makes a normal variable Student's.

    Last comes the logarithm of the constant in its density, over the normal one's.
    """
    from scipy.special import digamma, zeta

    half = freedom / 2
    constant = lgamma(half + 0.5) - lgamma(half) - np.log(half) / 2
    return float(np.log(half) - digamma(half)), float(zeta(2, half)), float(constant)


class Noise(NamedTuple):
    """Of each point, given all the values."""

    variance: Floats
    """That of the normal law that weighs the point as Student's does."""
    square: Floats
    """The mean of the noise's square."""
    whitener: Whitener


def weigh_noise(
    residuals: Points, layout: Layout, model: Model, local: Local, freedom: float
) -> Noise:
    """Under Student's law, a point's noise follows from what its neighbours expect of it."""
    (signal, usual), shift = local.variances(model), np.exp(student(freedom)[0])
    noise, known = usual, residuals.known
    for left in reversed(range(TURNS if freedom < GAUSSIAN else 1)):
        whitener = Whitener.of(layout, model.kernel, residuals, noise + known, signal=signal)
        error = noise * whitener.solve(residuals.y)
        square = error**2 + noise * np.maximum(1 - noise * whitener.diagonal, 0)
        if left:
            noise = (freedom * usual / shift + square) / (freedom + 1)
    return Noise(noise, square, whitener)


class ScaleSmoother:
    """The search for the scales of some series of residuals, which lie end to end."""

    def __init__(self, samples: Sequence[Sample], model: Model, resolution: float) -> None:
        self.samples, self.layouts = samples, list(map(layout_of, samples))
        self._model, self._resolution = model, resolution
        self._orders = [sample.finest for sample in samples]
        self._edges = np.cumsum([0, *map(len, self._orders)])
        steps = [np.abs(np.diff(s.points.x[o])) for s, o in zip(samples, self._orders, strict=True)]
        # Scales change with distance, and with each new measurement too.
        apart = [
            np.append(np.inf, (1 + step / max(step.mean(), 1e-300)) / 2 if len(step) else step)
            for step in steps
        ]
        self.apart, count = np.concatenate([*apart, [np.inf]]), self._edges[-1]
        self.rows, self.sites = np.zeros((count, 7)), np.zeros((count, 6))
        self._messages, self.found = np.zeros((count, 5)), np.zeros((count, 7))
        self._backwards = False

    def follow(self, process: ScaleProcess, turns: int) -> None:
        """Find the scales under a known process, beginning at its mean."""
        self.found[:, :2] = process.mean
        for _ in range(turns):
            self.whiten()
            self.sweep(process)
            self.sweep(process)

    def whiten(self) -> None:
        """Predict each point under the present scales."""
        self.rows = np.vstack([self._rows(k)[order] for k, order in enumerate(self._orders)])

    def sweep(self, process: ScaleProcess) -> None:
        """Renew every site, from the other end than last time."""
        self._sweep(process, self._backwards, self.sites, self._messages, self.found)
        self._backwards = not self._backwards

    def evidence(self, process: ScaleProcess) -> float:
        """Return the log-likelihood of the errors, each given those before it."""
        unused = (np.zeros_like(each) for each in (self.sites, self._messages, self.found))
        shift, _, constant = student(process.degrees_of_freedom)
        return self._sweep(process, False, *unused) + self.informed.sum() * (constant + shift / 2)

    @property
    def informed(self) -> np.ndarray:
        """Which points have an error of their own."""
        return self.rows[:, 0] > 0

    def local(self, series: int) -> Local:
        """Return the scales at all points of a sample. Those between its runs have the mean."""
        own, order = slice(*self._edges[series : series + 2]), self._orders[series]
        found, informed = self.found[own, :3].T.copy(), np.flatnonzero(self.informed[own])
        if len(informed):
            found[2] = np.interp(np.arange(len(order)), informed, found[2, informed])
        local = np.repeat(found.mean(axis=1), len(self.samples[series].rows)).reshape(3, -1)
        for row, values in zip(local, found, strict=True):
            row[order] = values
        return Local(*local)

    def _rows(self, series: int) -> Floats:
        """Return the rows that `smoother.sweep` takes, for all points of one sample."""
        points, local = self.samples[series].points, self.local(series)
        layout = self.layouts[series].finest
        at, variance, noise, known, error, slope = predictions(
            layout, self._model.kernel, points, *local.variances(self._model)
        )
        signal = np.maximum(1 - noise - known, 1e-9)
        rows = np.zeros((len(points), 7))
        rows[at] = np.column_stack(
            [
                variance * signal * np.exp(-local.signal[at]),
                variance * noise * np.exp(-local.noise[at]),
                variance * known,
                error**2 + _ROUNDING * self._resolution**2,
                error,
                slope,
                (local.noise - local.signal)[at],
            ]
        )
        return rows

    def _sweep(self, process: ScaleProcess, backwards: bool, *arrays: Floats) -> float:
        # The scales include the mean of Student's own log factor, so as not to trade with it.
        freedom = process.degrees_of_freedom
        rows = self.rows * np.exp(student(freedom)[0] * np.array([0, 0, 0, 1, 0.5, 0.5, 0]))
        kept = np.exp(-self.apart / process.persistence)
        (a, b), ((aa, ab), (_, bb)) = process.mean.tolist(), process.covariance.tolist()
        return smoother.sweep(rows, kept, (a, b, aa, ab, bb), freedom, backwards, *arrays)
