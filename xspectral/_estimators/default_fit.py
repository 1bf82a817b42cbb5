"""The default fit: bands, a tail, lines, tones and a nugget, by penalised likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.selection import add_cycles
from xspectral._estimators.lines.tones import Tones
from xspectral._estimators.refinement.guess import first_guess
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum
from xspectral._estimators.refinement.search import climb, uncertainty, update
from xspectral._estimators.statistics.multiscale import Pairs
from xspectral._model.interface import Estimate
from xspectral._model.refined import NuggetRange, RefinedModel

_DETERMINED = 0.25  # The largest relative standard error of a decay rate that counts as known.
_DOMINATING = 0.5


def refine(
    problem: Problem,
    read: Callable[[Problem, Tones], Pairs] | None = None,
    smooth: Optimum | None = None,
) -> Estimate:
    """Fit one model to the problem's series. Their trends are left to the caller.

    Where the problem holds only a sample, `read` gives the pairs of every point. `smooth` is
    the optimum without cycles, if the caller has found it.
    """
    smooth = smooth or climb(problem, problem.blocks, first_guess(problem))
    found = add_cycles(problem, smooth)
    problem, optimum = found.remainder, found.optimum
    cells = problem.cells
    if read and problem.sampled:
        cells = problem.cells_of(read(problem, found.solution.tones))
        optimum = update(problem, optimum, cells)
    root = uncertainty(problem, optimum, cells)
    model = found.with_tones(problem.model_of(optimum.state.covariance, root))
    rate_error = np.linalg.norm(root[optimum.state.prior.slots.decay_rate])
    model, nugget_error = _with_nugget_range(problem, model, root[optimum.state.prior.slots.nugget])
    spikes = sum(len(spikes.rows) for spikes in problem.spikes)
    # The mean square of n spikes has a relative standard error of about √(2/n).
    spike_error = problem.spike_variance * np.sqrt(2 / max(spikes, 1))
    diagnostics = {
        "smoothing": float(optimum.state.prior.bend**-2),
        "decay_rate_error": float(rate_error),
        "decay_rate_determined": float(rate_error < _DETERMINED * model.decay_rate),
        "nugget_error": float(np.hypot(nugget_error, spike_error)),
        "converged": float(optimum.converged),
        "spike_count": float(spikes),
    }
    return Estimate(model, problem.options, (), diagnostics, tuple(_notes(problem, diagnostics)))


def _with_nugget_range(
    problem: Problem, model: RefinedModel, errors: Floats
) -> tuple[RefinedModel, float]:
    """Bound the nugget by the semivariance of neighbours. Also return its standard error."""
    if not (size := float(np.linalg.norm(errors))):
        return model, 0.0
    most = model.nugget + float(model.semivariogram(np.array([problem.typical_step]))[0])
    white = max(summary.step for summary in problem.summaries) / (2 * np.pi)
    bounds = NuggetRange(errors / size, white * model.nugget, white * most)
    return replace(model, nugget_range=bounds), min(size * problem.scale**2, most / 2)


def _notes(problem: Problem, diagnostics: dict[str, float]) -> Iterator[str]:
    if not diagnostics["converged"]:
        yield (
            "The search for the likelihood's maximum did not converge, so the fit may be poor. "
            "Check it with `cross_validate`, and look for outliers or jumps in the record."
        )
    if any(repeats.contradict_nugget for repeats in problem.repeats):
        yield (
            "Values at the same location differ by more than the given nugget allows, so the "
            "spectrum was fitted to one value at each. Leave `nugget` out to have it estimated."
        )
    if any(spikes.share > _DOMINATING for spikes in problem.spikes):
        yield (
            "A few spikes dominate the variation from point to point. They were left out of the "
            "spectrum and counted as noise. `cross_validate` flags them as outliers: remove them "
            "and fit again."
        )
