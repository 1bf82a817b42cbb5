"""The law of the local scales, by maximum likelihood, if the data call for one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.adaptive.volatility import Ladder, blurred, log_likelihood, reweighted
from xspectral._estimators.adaptive.windows import Residuals, innovations
from xspectral._model.unevenness import GAUSSIAN, LEVELS, Chain, ScaleLaw

_PERSISTENCES = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0, 10000.0)
_RESTARTS = (1e-5, 1e-3, 1e-2, 4e-2, 0.12)
_FREEDOMS = (3, 7, 15, GAUSSIAN)
_NEEDED = 7.0  # The log-likelihood that a law must add. Even records gain that under once in 100.
_WORTHWHILE = 0.005  # And for each point. A smaller gain would not repay the slower kriging.
_NEEDED_BY_CHAIN = 2.0  # Likewise, to let one more scale vary.
_SMOOTHING = 7  # Points. Averages of so many squares show the range that the levels must span.
_DEEPEST, _FINEST = -12.0, 0.4


def fit_scale_law(stretches: Sequence[tuple[Residuals, Floats]], noise: bool) -> ScaleLaw | None:
    """Fit stretches, each with the noise of its ignored points. `noise` lets its scale vary."""
    law = _first_guess(stretches)
    ladder = Ladder.joined([Ladder.of(data, ignored, law.spacing) for data, ignored in stretches])
    constant = Chain(np.eye(LEVELS)[np.abs(law.levels).argmin()], _PERSISTENCES[-1])
    law = law if noise else replace(law, noise=constant)

    def value(trial: ScaleLaw) -> float:
        cost = _NEEDED_BY_CHAIN * (trial.signal.varies + trial.noise.varies)
        return log_likelihood(trial, ladder) - cost

    for _ in range(2):
        law = reweighted(reweighted(law, ladder), ladder)
        best = value(law)
        for name, choices in _PARAMETERS:
            law, best = _ascend(value, law, best, name, choices)
    for name in ("noise", "signal"):
        trial = replace(law, noise=constant) if name == "noise" else replace(law, signal=constant)
        if getattr(law, name).varies and (found := value(trial)) > best:
            law, best = trial, found
    even = replace(law, signal=constant, noise=constant, degrees_of_freedom=GAUSSIAN)
    return law if best - value(even) > max(_NEEDED, _WORTHWHILE * len(ladder.steps)) else None


_PARAMETERS: tuple[tuple[str, tuple[Any, ...]], ...] = (
    ("signal", _PERSISTENCES),
    ("noise", _PERSISTENCES),
    ("degrees_of_freedom", _FREEDOMS),
    ("restart", _RESTARTS),
)


def _ascend(
    value: Callable[[ScaleLaw], float], law: ScaleLaw, best: float, name: str, choices: Any
) -> tuple[ScaleLaw, float]:
    """Move one parameter along its choices for as long as that helps."""
    part = getattr(law, name)
    chain = isinstance(part, Chain)
    if chain and not part.varies:
        return law, best
    start = choices.index(part.persistence if chain else part)
    for side in (choices[start + 1 :], choices[:start][::-1]):
        before = best
        for choice in side:
            trial = replace(law, **{name: replace(part, persistence=choice) if chain else choice})
            if (found := value(trial)) <= best:
                break
            law, best = trial, found
        if best > before:
            break
    return law, best


def _first_guess(stretches: Sequence[tuple[Residuals, Floats]]) -> ScaleLaw:
    from scipy.ndimage import uniform_filter1d

    parts = [
        innovations(data, (data.noise + ignored)[None]).squares[0][ignored == 0]
        for data, ignored in stretches
    ]
    local = np.concatenate([uniform_filter1d(part, _SMOOTHING) for part in parts])
    local = np.log(np.maximum(local, np.exp(_DEEPEST)))
    low, high = min(np.quantile(local, 0.02), -1.0), max(local.max() + 0.5, 1.0)
    spacing = max((high - low) / (LEVELS - 2), _FINEST)
    # One level is the model's own scale.
    below = np.clip(np.round((LEVELS - 1) / 2 - (low + high) / 2 / spacing), 1, LEVELS - 2)
    nearest = np.clip(np.round(local / spacing + below), 0, LEVELS - 1).astype(int)
    chain = Chain(blurred(np.bincount(nearest, minlength=LEVELS).astype(float)), 30.0)
    return ScaleLaw(float(-below * spacing), float(spacing), chain, chain, 1e-3, 15)
