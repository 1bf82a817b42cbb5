"""Local scales of the signal and the noise, as the states of a hidden Markov model.

A state is a level for each. Only their ratio changes a prediction, so the innovations are computed
once for a ladder of ratios, and serve every state and every trial of the law.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xspectral._base.caching import cached_property
from xspectral._base.compiled import compiled, inlined
from xspectral._base.points import Floats
from xspectral._estimators.adaptive.windows import Residuals, innovations
from xspectral._model.unevenness import LEVELS, ScaleLaw

_RUNGS = np.array([-15, -10, -6, -4, -2, 0, 2, 4, 6, 10, 15])
"""The ratios that are computed, in levels. The rest are interpolated."""
_FROM_RUNGS = np.array(
    [np.interp(np.arange(1 - LEVELS, LEVELS), _RUNGS, row) for row in np.eye(len(_RUNGS))]
)
_STATES = LEVELS**2
_SIGNAL, _NOISE = np.divmod(np.arange(_STATES), LEVELS)
_RATIO = np.eye(2 * LEVELS - 1)[LEVELS - 1 + _NOISE - _SIGNAL]
_MARGINS = np.hstack(
    [np.eye(LEVELS)[_SIGNAL], np.eye(LEVELS)[_NOISE], _RATIO, _RATIO * _SIGNAL[:, None]]
)
"""Sums the states by signal, by noise, by ratio, and by ratio with the signal's level as weight."""
_NEIGHBOURING_STEPS = 15
_LARGEST_SQUARE = 1e4  # It keeps every density far above underflow.


@dataclass(frozen=True)
class Ladder:
    """Innovations of shape (points, ratios), where the signal is at the model's own scale."""

    squares: Floats
    """Standardised."""
    log_variance: Floats
    informative: NDArray[np.bool_]
    steps: Floats
    """How many ordinary steps lie between each point and the one before."""

    @classmethod
    def of(cls, data: Residuals, ignored: Floats, spacing: float) -> Self:
        """`ignored` is the noise that takes away a point's say, and zero for the others."""
        ratios = np.exp(spacing * _RUNGS)[:, None]
        error, variance = innovations(data, data.noise * ratios + ignored)
        log_variance = np.log(variance).T @ _FROM_RUNGS
        squares = ((error.T @ _FROM_RUNGS) ** 2 + data.rounding) * np.exp(-log_variance)
        steps = np.append(np.inf, np.diff(data.x) / ordinary_steps(data.x))
        return cls(squares, log_variance, (ignored == 0) & (steps < np.inf), steps)

    @cached_property
    def precision_roots(self) -> Floats:
        """Relative to the middle of the ladder."""
        return np.exp((self.log_variance[:, LEVELS - 1, None] - self.log_variance) / 2)

    @classmethod
    def joined(cls, ladders: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(x).values() for x in ladders), strict=True)))


class Posterior(NamedTuple):
    """What the whole stretch says of the step that ends at each point."""

    signal: Floats
    noise: Floats
    """The chance of each level, with shape (points, levels)."""
    mean: Floats
    spread: Floats
    """The mean and the variance of the logarithm of the innovation's variance."""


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
    middle = ladder.log_variance[ladder.informative, LEVELS - 1]
    return _run(law, ladder, 0)[0] + float(np.sum(constant - middle / 2))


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
    restart = 1 - (1 - law.restart) * np.exp(-forgetting)
    equilibrium = np.outer(law.signal.shares, law.noise.shares).ravel()
    moves = np.array([chain.transitions(law.spacing) for chain in (law.signal, law.noise)])
    chances, densities = np.empty((2, kept, _STATES))
    masses = _forward(
        ladder.squares,
        ladder.precision_roots,
        ladder.informative,
        np.exp(-law.levels / 2),
        law.degrees_of_freedom,
        restart,
        equilibrium,
        moves,
        chances,
        densities,
    )
    if kept:
        _backward(restart, equilibrium, moves.transpose(0, 2, 1).copy(), chances, densities)
    signal, noise, ratios, moments = np.split(
        chances @ _MARGINS, [LEVELS, 2 * LEVELS, 4 * LEVELS - 1], axis=1
    )
    levels, logs = law.levels, ladder.log_variance[:kept]
    by_signal = law.lowest * ratios + law.spacing * moments
    mean = signal @ levels + np.sum(ratios * logs, axis=1)
    square = signal @ levels**2 + np.sum((2 * by_signal + ratios * logs) * logs, axis=1)
    return float(np.log(masses).sum()), Posterior(signal, noise, mean, square - mean**2)


@compiled
def _forward(
    squares: Floats,
    precision_roots: Floats,
    informative: NDArray[np.bool_],
    inverse: Floats,
    freedom: int,
    restart: Floats,
    equilibrium: Floats,
    moves: Floats,
    chances: Floats,
    densities: Floats,
) -> Floats:
    """Return each innovation's density given the earlier ones. Fill any rows of the last two."""
    masses, state = np.empty(len(squares)), equilibrium.copy()
    density, scratch = np.empty(_STATES), np.empty(_STATES)
    for t in range(len(squares)):
        _move(moves, state, scratch)
        _fill_density(squares[t], precision_roots[t], inverse, freedom, scratch, density)
        if not informative[t]:
            density[:] = 1.0
        mass, anew = 0.0, restart[t]
        for k in range(_STATES):
            state[k] = (state[k] + anew * (equilibrium[k] - state[k])) * density[k]
            mass += state[k]
        masses[t], share = mass, 1 / mass
        for k in range(_STATES):
            # Chances that underflow gradually would slow the arithmetic a hundredfold.
            state[k] = state[k] * share if state[k] > 1e-60 * mass else 0.0
        if len(chances):
            for k in range(_STATES):
                chances[t, k], densities[t, k] = state[k], density[k] * share
    return masses


@compiled
def _backward(
    restart: Floats, equilibrium: Floats, moves: Floats, chances: Floats, densities: Floats
) -> None:
    """Let the chances of the states allow for the later innovations too."""
    later, scratch = np.ones(_STATES), np.empty(_STATES)
    for t in range(len(chances) - 1, -1, -1):
        anew = 0.0
        for k in range(_STATES):
            chances[t, k] *= later[k]
            later[k] = later[k] * densities[t, k] if equilibrium[k] > 0 else 0.0
            anew += equilibrium[k] * later[k]
        _move(moves, later, scratch)
        for k in range(_STATES):
            later[k] += restart[t] * (anew - later[k])


@inlined
def _move(moves: Floats, state: Floats, scratch: Floats) -> None:
    """Let both chains take a step."""
    square, between = state.reshape(LEVELS, LEVELS), scratch.reshape(LEVELS, LEVELS)
    np.dot(moves[0].T, square, between)
    np.dot(between, moves[1], square)


@inlined
def _fill_density(
    squares: Floats, roots: Floats, inverse: Floats, freedom: int, sizes: Floats, out: Floats
) -> None:
    """Write Student's density of one innovation in each state, by squaring and not by powers."""
    for i in range(LEVELS):
        precision = inverse[i] ** 2 / freedom
        for j in range(LEVELS):
            state, ratio = np.uint64(LEVELS * i + j), np.uint64(LEVELS - 1 + j - i)
            out[state], sizes[state] = squares[ratio] * precision, roots[ratio] * inverse[i]
    for k in range(_STATES):
        out[k] = 1 / (1 + (out[k] if out[k] < _LARGEST_SQUARE else _LARGEST_SQUARE))
    while freedom > 1:
        freedom //= 2
        for k in range(_STATES):
            out[k] *= out[k]
    for k in range(_STATES):
        out[k] *= sizes[k]
