"""Where the joint search starts: the two single fits, on the same bands, and no relation."""

from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.parameters import Line
from xspectral._fit.spectrum.prior import smooth_prior
from xspectral._fit.spectrum.scoring import State
from xspectral._model.lines import line_spectra
from xspectral._pair.fit.covariance import PairCovariance
from xspectral._pair.fit.prior import CrossPrior
from xspectral._pair.fit.problem import PairProblem
from xspectral._pair.fit.state import PairState
from xspectral._pair.model import TAIL_BANDS, cross_cells

# Under a few ordinates, the most likely line is narrower than the true one, and leaves its flanks
# no coherence. So its half-width is at least this many radians in the record.
_RESOLVED = 4 * np.pi
# In radians, to start from: a single fit hardly knows it. With less, a line's wings would lend
# coherence octaves away, and with more, they would lend none to its flanks.
_CORES = 1.5, 3.0
_SHAPE_SPREAD = 0.7  # Of the logs of its width and core, about those of the single fits.

Offers = list[tuple[int, int]]
"""Shared lines that only one single fit has, from the last, each with the record that lacks it."""


def unrelated(problem: PairProblem) -> tuple[PairState, Offers]:
    """Return a pair with no coherence and no delay, whose records share every line."""
    (lines, offers), free, states = _in_both(problem), problem.basis.free, []
    for k, (covariance, single) in enumerate(zip(problem.alone, problem.singles, strict=True)):
        # A Matérn spectrum has the most variance in an octave near its knee.
        knee = covariance.basis.layout[0][1 + covariance.log_weights[1:].argmax()]
        prior = replace(
            smooth_prior(free, np.log(knee), None, None),
            roughness=single.diagnostics["smoothing"] ** -0.5,
            averaged=covariance.basis.widths is not None,
        )
        state = State(covariance.background, prior).at(covariance.background.parameters, prior)
        for both in lines:
            state = _with_shared(state, both[k], problem.span, following=k == 1)
        states.append(state)
    (first, second), cells = states, cross_cells(2 * problem.span + 2)
    link = CrossPrior(free + TAIL_BANDS, len(lines))
    records, zeta = (first.covariance, second.covariance), np.zeros((2, link.bands + link.lines))
    pair = PairCovariance(records, zeta, 0.0, cells)
    return PairState(pair, (first.prior, second.prior), link), offers


def _in_both(problem: PairProblem) -> tuple[list[Floats], Offers]:
    """Return every line as each record has it. Two that overlap become one shape."""
    (first, second), lines, offers = (own.lines for own in problem.alone), list[Floats](), Offers()

    def offer(line: Floats, record: int) -> None:
        """The record gets one of the same shape, half as high as its background."""
        both, omega = np.array([line, line]), line[[Line.FREQUENCY]]
        height = problem.backgrounds(omega)[record] / line_spectra(line[None], omega) / 2
        both[record, Line.VARIANCE] *= height.item()
        offers.insert(0, (len(lines), record))
        lines.append(both)

    for line in first:
        apart = np.abs(second[:, Line.FREQUENCY] - line[Line.FREQUENCY])
        near = apart < second[:, Line.WIDTH] + line[Line.WIDTH] + 2 * np.pi / problem.span
        if near.any():
            other = np.flatnonzero(near)[apart[near].argmin()]
            lines.append(np.array([line, second[other]]))
            lines[-1][:, 1:] = np.sqrt(line * second[other])[1:]
            second = np.delete(second, other, axis=0)
        else:
            offer(line, 1)
    for line in second:
        offer(line, 0)
    return lines, offers


def _with_shared(state: State, line: Floats, span: float, *, following: bool) -> State:
    """Add a shared line. The record that is `following` holds no belief about its shape."""
    variance, omega, width, core = line
    narrowest = min(_RESOLVED / span, omega / 4)
    width, core = max(width, narrowest), np.clip(core * omega, *_CORES) / omega
    line = np.array([variance, omega, width, core])
    shape = [1e4] * 3 if following else [width / omega, _SHAPE_SPREAD, _SHAPE_SPREAD]
    prior = state.prior.with_line(line, span, np.array([3, *shape]))
    lower = prior.lower.copy()
    lower[Line.WIDTH - len(Line)] = np.log(narrowest)
    return state.at(np.append(state.parameters, np.log(line)), replace(prior, lower=lower))
