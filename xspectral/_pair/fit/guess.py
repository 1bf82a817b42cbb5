"""Where the joint search starts: the two single fits, on the same bands, and no relation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.covariance import Basis
from xspectral._fit.spectrum.parameters import Line
from xspectral._fit.spectrum.prior import smooth_prior
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import State
from xspectral._model.bands import SPACING, ZERO_EXTENT, band_layout
from xspectral._model.interface import Estimate
from xspectral._model.lines import line_spectra
from xspectral._model.refined import RefinedModel
from xspectral._pair.fit.covariance import PairCovariance
from xspectral._pair.fit.prior import CrossPrior
from xspectral._pair.fit.problem import PairProblem
from xspectral._pair.fit.state import PairState
from xspectral._pair.model import TAIL_BANDS, cross_cells, cross_tables

# Under a few ordinates, the most likely line is narrower than the true one, and leaves its flanks
# no coherence. So its half-width is at least this many radians in the record.
_RESOLVED = 4 * np.pi
# In radians, to start from: a single fit hardly knows it. With less, a line's wings would lend
# coherence octaves away, and with more, they would lend none to its flanks.
_CORES = 1.5, 3.0
_SHAPE_SPREAD = 0.7  # Of the logs of its width and core, about those of the single fits.


def on_bands(model: RefinedModel, cutoff: float, free: int) -> RefinedModel:
    """Return nearly the same spectrum on other bands, by interpolating its log weights."""
    known = len(model.weights)
    # Where each new band lies among the old ones. The band at zero goes with the lowest.
    place = np.maximum(np.arange(free), 1) + known - free + np.log(cutoff / model.cutoff) / SPACING
    inside, above = np.clip(place, 1, known - 1), np.maximum(place - known + 1, 0)
    mixing = np.maximum(1 - np.abs(inside[:, None] - np.arange(known + 1)), 0)
    mixing[:, known] = -SPACING * above
    offset = SPACING * (place - inside)
    # Under the lowest old band, the level is that of the band at zero.
    low = place < 0.5
    low[0] = place[0] < 2
    mixing[low], offset[low] = np.eye(known + 1)[0], SPACING * (place[low] - 1)
    offset += np.log(ZERO_EXTENT) * ((np.arange(free) == 0) * 1 - low)
    weights = np.exp(mixing @ np.append(np.log(model.weights), model.decay_rate) + offset)
    uncertainty = np.vstack([mixing @ model.uncertainty[: known + 1], model.uncertainty[known:]])
    return replace(model, cutoff=cutoff, weights=weights, uncertainty=uncertainty)


def unrelated(problem: PairProblem, singles: Sequence[Estimate]) -> PairState:
    """Return the single fits, without their sinusoids, as a pair with no coherence and no delay."""
    basis = problem.basis
    first, second = (_start(*each, basis) for each in zip(problem.records, singles, strict=True))
    cells, bands = cross_cells(2 * problem.span + 2), basis.free + TAIL_BANDS
    records, tables = (first.covariance, second.covariance), cross_tables(basis.free, cells)
    covariance = PairCovariance(records, np.zeros((2, bands)), 0.0, cells, tables)
    return PairState(covariance, (first.prior, second.prior), CrossPrior(bands, 0, 0.0))


def sharing_lines(state: PairState, span: float) -> tuple[PairState, list[int | None]]:
    """Give every line to both records. Also return, for each, the record that it is new to."""
    first, second = (record.covariance.lines for record in state.records)
    rows: list[tuple[Floats, int | None]] = []
    free = np.ones(len(second), bool)
    for line in first:
        apart = np.abs(second[:, Line.FREQUENCY] - line[Line.FREQUENCY])
        near = free & (apart < second[:, Line.WIDTH] + line[Line.WIDTH] + 2 * np.pi / span)
        if near.any():
            other = np.flatnonzero(near)[apart[near].argmin()]
            both, free[other] = np.array([line, second[other]]), False
            both[:, 1:] = np.sqrt(line * second[other])[1:]
            rows.append((both, None))
        else:
            rows.append((np.array([line, _faint(state.records[1], line)]), 1))
    rows += [(np.array([_faint(state.records[0], line), line]), 0) for line in second[free]]

    records = []
    for k, record in enumerate(state.records):
        for _ in record.covariance.lines:
            record = record.without_line(0)
        for both, _ in rows:
            record = _with_shared(record, both[k], span, following=k == 1)
        records.append(record)
    zeta = np.zeros((2, state.slots.bands + len(rows)))
    return state.with_records(records[0], records[1], zeta), [new for _, new in rows]


def unshared(state: PairState, line: int, record: int, span: float) -> PairState:
    """Take a shared line from one record, and leave it to the other as its own."""
    records = [each.without_line(line) for each in state.records]
    kept = state.covariance.records[1 - record].lines[line]
    records[1 - record] = records[1 - record].with_line(kept, span)
    zeta = np.delete(state.covariance.zeta, state.slots.bands + line, axis=1)
    return state.with_records(records[0], records[1], zeta)


def _start(problem: Problem, single: Estimate, basis: Basis) -> State:
    assert isinstance(single.residual_model, RefinedModel)
    model = on_bands(single.residual_model, problem.cutoff, basis.free)
    covariance = replace(
        problem.covariance_of(model), basis=replace(basis, widths=problem.basis.widths)
    )
    # A Matérn spectrum has the most variance in an octave near its knee.
    log_knee = np.log(band_layout(basis.free, 0)[0][1 + covariance.log_weights[1:].argmax()])
    prior = replace(
        smooth_prior(basis.free, log_knee, None, None), averaged=problem.basis.widths is not None
    )
    prior = replace(prior, roughness=single.diagnostics["smoothing"] ** -0.5)
    state = State(covariance.background, prior).at(covariance.background.parameters, prior)
    for line in covariance.lines:
        state = state.with_line(line, problem.span)
    return state


def _faint(record: State, line: Floats) -> Floats:
    """Return a line of the same shape that is half as high as the record's background."""
    covariance, omega = record.covariance, line[[Line.FREQUENCY]]
    centres = band_layout(covariance.basis.free, 0)[0][1:]
    weight = np.exp(np.interp(np.log(omega), np.log(centres), covariance.log_weights[1:]))
    density = weight / (2 * SPACING * omega) + covariance.nugget / 2
    return line * np.append(density / 2 / line_spectra(line[None], omega)[0], [1, 1, 1])


def _with_shared(state: State, line: Floats, span: float, *, following: bool) -> State:
    """Add a shared line. The record that is `following` holds no belief about its shape."""
    variance, omega, width, core = line
    narrowest = min(_RESOLVED / span, omega / 4)
    line = np.array(
        [variance, omega, max(width, narrowest), np.clip(core * omega, *_CORES) / omega]
    )
    shape = [1e4] * 3 if following else [line[Line.WIDTH] / omega, _SHAPE_SPREAD, _SHAPE_SPREAD]
    prior = state.prior.with_line(line, span, np.array([3, *shape]))
    lower = prior.lower.copy()
    lower[Line.WIDTH - len(Line)] = np.log(narrowest)
    return state.at(np.append(state.parameters, np.log(line)), replace(prior, lower=lower))
