"""The frequencies and lags at which a fit is shown when none are asked for."""

from collections.abc import Sequence

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.interface import Estimate, lines_of

_PER_OCTAVE = 64
MOST_FREQUENCIES = 2048
_MOST_LINES = 64
_LAGS = 201
# Where each line is sampled, in half-widths from its centre.
_ACROSS_LINE = np.append(0, np.outer([-1, 1], 2.0 ** np.arange(-1, 8)))


def default_omega(estimates: Sequence[Estimate]) -> Floats:
    """Run from one cycle a record to past the cutoff, in log steps, and across every line."""
    cutoff = max(estimate.model.cutoff for estimate in estimates)
    low = min(2 * np.pi / max(map(_span, estimates)), cutoff / 8)
    high = cutoff if estimates[0].options.method == "hhc" else 2 * cutoff
    count = min(round(_PER_OCTAVE * np.log2(high / low)), MOST_FREQUENCIES)
    lines = np.vstack([lines_of(e.model) for e in estimates])
    strongest = lines[np.argsort(-lines[:, 0])[:_MOST_LINES]]
    across = (strongest[:, 1:2] + strongest[:, 2:3] * _ACROSS_LINE).ravel()
    return np.union1d(np.geomspace(low, high, count), across[(across > low) & (across < high)])


def default_lags(estimates: Sequence[Estimate]) -> Floats:
    return np.linspace(0, np.median([reach(estimate) for estimate in estimates]), _LAGS)


def reach(estimate: Estimate) -> float:
    """Return a lag that shows the variogram level off, or else a tenth of the record."""
    model, longest = estimate.model, _span(estimate) / 2
    shortest = min(20 * np.pi / model.cutoff, longest)
    lags = np.geomspace(shortest / 4, longest, 64)
    levelled = lags[model.semivariogram(lags) >= 0.9 * model.variance]
    return float(np.clip(3 * levelled[0] if len(levelled) else longest / 5, shortest, longest))


def _span(estimate: Estimate) -> float:
    return max(series.stop - series.start for series in estimate.series)
