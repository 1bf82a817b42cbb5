"""The search for the spectrum: what it samples, and where it stops."""

import numpy as np
import pytest
from scipy import signal

from xspectral._base.options import Options
from xspectral._base.points import Points
from xspectral._fit.loop import TOLERANCE, refine
from xspectral._fit.spectrum.guess import first_guess
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import maximise
from xspectral._statistics.sample import whole
from xspectral._statistics.summary import summarise


def problem_of(x, y):
    points = Points(x, y)
    return Problem.of([whole(points)], [summarise(points)], Options(adaptive=True))


@pytest.mark.parametrize("sparse", [150, 400, 8000])
def test_a_sample_of_blocks_knows_what_both_visits_and_a_logger_tell(sparse):
    """Either may be a small part of the points, and each alone shows its own frequencies."""
    rng = np.random.default_rng(sparse)
    steps = np.repeat([1000.0, 1.0], [sparse, 8200 - sparse]) * rng.uniform(0.5, 1.5, 8200)
    y = np.cumsum(np.sqrt(steps) * rng.normal(size=8200)) + 0.3 * rng.normal(size=8200)
    problem = problem_of(np.cumsum(steps), y)
    covariance = first_guess(problem).covariance
    sampled, full = (
        problem.likelihood(blocks).information(covariance).diagonal()
        for blocks in (problem.informing(problem.blocks).blocks, problem.blocks)
    )
    assert np.abs(np.log(sampled / full)).max() < np.log(1.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_search_whose_steps_fail_goes_on_to_the_top(seed):
    """A filter's edge bends the likelihood sharply, so the trust region shrinks there."""
    rng = np.random.default_rng(seed)
    y = signal.sosfiltfilt(signal.butter(8, 0.3, output="sos"), rng.normal(size=1000))[100:-100]
    fit = refine(problem_of(np.arange(800.0), y + 0.01 * rng.normal(size=800)))[0]
    passed = 2 * np.pi * fit.model.spectrum(np.linspace(0.1, 0.8, 15))
    assert np.abs(np.log(passed)).max() < 1
    optimum, likelihood = fit.optimum, fit.problem.likelihood(fit.optimum.blocks)
    again = maximise(optimum.state, likelihood, likelihood, TOLERANCE / 5)
    assert again.evidence() - optimum.evidence() < 4
