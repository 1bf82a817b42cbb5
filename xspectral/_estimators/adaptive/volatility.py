"""Local scales of the signal and the noise, as the states of a hidden Markov model.

A state is a level for each. Only their ratio changes a prediction, so the innovations are computed
once for a ladder of ratios, and serve every state and every trial of the law.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.compiled import compiled, inlined
from xspectral._base.points import Floats
from xspectral._estimators.adaptive.windows import Residuals, innovations
from xspectral._model.unevenness import LEVELS, ScaleLaw

_RUNGS = np.array([-15, -10, -6, -4, -2, 0, 2, 4, 6, 10, 15])
"""The ratios that are computed, in levels. The rest are interpolated."""
_FROM_RUNGS = np.array(
    [np.interp(np.arange(1 - LEVELS, LEVELS), _RUNGS, row) for row in np.eye(len(_RUNGS))]
)
_NEIGHBOURING_STEPS = 15
_LARGEST_SQUARE = 1e4  # It keeps every density far above underflow.


@dataclass(frozen=True)
class Ladder:
    """Innovations of shape (points, ratios), where the signal is at the model's own scale."""

    squares: Floats
    """Standardised."""
    log_variance: Floats
    informative: np.ndarray
    steps: Floats
    """How many ordinary steps lie between each point and the one before."""

    @classmethod
    def of(cls, data: Residuals, ignored: Floats, spacing: float) -> Self:
        """`ignored` is the noise that takes away a point's say, and zero for the others."""
        ratios = np.exp(spacing * _RUNGS)[:, None]
        error, variance = innovations(data, data.noise * ratios + ignored)
        log_variance = np.log(variance).T @ _FROM_RUNGS
        squares = (error.T @ _FROM_RUNGS) ** 2 * np.exp(-log_variance)
        steps = np.append(np.inf, np.diff(data.x) / ordinary_steps(data.x))
        return cls(squares, log_variance, (ignored == 0) & (steps < np.inf), steps)

    @classmethod
    def joined(cls, ladders: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(x).values() for x in ladders), strict=True)))


class Posterior(NamedTuple):
    """What the whole stretch says of the step that ends at each point."""

    signal: Floats
    noise: Floats
    """The chance of each level, with shape (points, levels)."""
    total: Floats
    """The mean and the mean square of the innovation's log variance, with shape (points, 2)."""


def ordinary_steps(x: Floats) -> Floats:
    """Return the size that is usual around each step. Repeats and clusters do not lower it."""
    from scipy.ndimage import rank_filter

    steps = np.diff(x)
    usual = rank_filter(steps, -4, _NEIGHBOURING_STEPS, mode="mirror")
    return np.where(usual > 0, usual, np.where(steps > 0, steps, 1.0))


def log_likelihood(law: ScaleLaw, ladder: Ladder) -> float:
    """Return that of the innovations, with the scales integrated out."""
    from scipy.special import gammaln

    freedom = law.degrees_of_freedom
    constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(freedom / 2) / 2
    return _run(law, ladder, 0)[0] + constant * ladder.informative.sum()


def posterior(law: ScaleLaw, ladder: Ladder) -> Posterior:
    return _run(law, ladder, len(ladder.steps))[1]


def reweighted(law: ScaleLaw, ladder: Ladder) -> ScaleLaw:
    """Make a step of expectation-maximisation for the share of each level."""
    chains = []
    for chain, chances in zip((law.signal, law.noise), posterior(law, ladder), strict=False):
        shares = blurred(chances.sum(axis=0))
        chains.append(replace(chain, shares=shares) if chain.varies else chain)
    return replace(law, signal=chains[0], noise=chains[1])


def blurred(counts: Floats) -> Floats:
    """Return shares that leave no level out of reach, since other data may need it."""
    shares = np.convolve(counts / counts.sum(), [0.08, 0.84, 0.08], "same") + 3e-4
    return shares / shares.sum()


def _run(law: ScaleLaw, ladder: Ladder, kept: int) -> tuple[float, Posterior]:
    # Across a gap the scales forget as much as they would over the points that it lacks.
    forgetting = np.maximum(ladder.steps - 1, 0) / (4 * law.signal.persistence + 30)
    result = Posterior(np.zeros((kept, LEVELS)), np.zeros((kept, LEVELS)), np.zeros((kept, 2)))
    value = _forward_backward(
        ladder.squares / law.degrees_of_freedom,
        ladder.log_variance,
        ladder.informative,
        1 - (1 - law.restart) * np.exp(-forgetting),
        law.levels,
        np.outer(law.signal.shares, law.noise.shares),
        law.signal.transitions(law.spacing),
        law.noise.transitions(law.spacing),
        int(np.log2(law.degrees_of_freedom + 1)) - 1,
        *result,
    )
    return value, result


@compiled
def _forward_backward(
    squares: Floats,
    log_variance: Floats,
    informative: np.ndarray,
    restart: Floats,
    levels: Floats,
    equilibrium: Floats,
    signal_moves: Floats,
    noise_moves: Floats,
    doublings: int,
    signal: Floats,
    noise: Floats,
    total: Floats,
) -> float:
    """Return the log-likelihood, and fill the last three arrays if they have any rows.

    States are (signal level, noise level). Student's density has the power 2**`doublings`.
    """
    count, shape = len(squares), (LEVELS, LEVELS)
    filtered, densities = np.empty((len(total), *shape)), np.empty((len(total), *shape))
    state, density, scratch, value = equilibrium.copy(), np.empty(shape), np.empty(shape), 0.0
    inverse, sizes = np.empty(LEVELS), np.empty(2 * LEVELS - 1)
    for i in range(LEVELS):
        inverse[i] = np.exp(-levels[i] / 2)
    for t in range(count):
        np.dot(signal_moves.T, state, scratch)
        np.dot(scratch, noise_moves, state)
        middle, mass = log_variance[t, LEVELS - 1], 0.0
        for k in range(len(sizes)):
            sizes[k] = np.exp((middle - log_variance[t, k]) / 2)
        _fill_density(squares[t], sizes, inverse, doublings, informative[t], density)
        for i in range(LEVELS):
            for j in range(LEVELS):
                state[i, j] += restart[t] * (equilibrium[i, j] - state[i, j])
                state[i, j] *= density[i, j]
                mass += state[i, j]
        value += np.log(mass) - informative[t] * middle / 2
        for i in range(LEVELS):
            for j in range(LEVELS):
                # Chances that underflow gradually would slow the arithmetic a hundredfold.
                state[i, j] = state[i, j] / mass if state[i, j] > 1e-60 * mass else 0.0
                if len(total):
                    filtered[t, i, j], densities[t, i, j] = state[i, j], density[i, j] / mass
    state[:] = 1.0
    for t in range(len(total) - 1, -1, -1):
        anew = 0.0
        for i in range(LEVELS):
            for j in range(LEVELS):
                chance = filtered[t, i, j] * state[i, j]
                level = levels[i] + log_variance[t, LEVELS - 1 + j - i]
                signal[t, i] += chance
                noise[t, j] += chance
                total[t, 0] += chance * level
                total[t, 1] += chance * level * level
                state[i, j] = state[i, j] * densities[t, i, j] * (equilibrium[i, j] > 0)
                anew += equilibrium[i, j] * state[i, j]
        np.dot(signal_moves, state, scratch)
        np.dot(scratch, noise_moves.T, state)
        for i in range(LEVELS):
            for j in range(LEVELS):
                state[i, j] += restart[t] * (anew - state[i, j])
    return value


@inlined
def _fill_density(
    squares: Floats, sizes: Floats, inverse: Floats, doublings: int, used: bool, out: Floats
) -> None:
    """Write Student's density of one innovation in each state, by squaring and not by powers."""
    for i in range(LEVELS):
        for j in range(LEVELS):
            square = squares[np.uint64(LEVELS - 1 + j - i)] * inverse[i] * inverse[i]
            out[i, j] = 1 / (1 + min(square, _LARGEST_SQUARE))
    for _ in range(doublings):
        for i in range(LEVELS):
            for j in range(LEVELS):
                out[i, j] *= out[i, j]
    for i in range(LEVELS):
        for j in range(LEVELS):
            size = inverse[i] * sizes[np.uint64(LEVELS - 1 + j - i)]
            out[i, j] = out[i, j] * size if used else 1.0
