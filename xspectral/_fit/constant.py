"""The fit of a series whose values are all the same, such as a pixel of bare desert."""

import numpy as np

from xspectral._base.options import Options
from xspectral._fit.spectrum.sampling import FEWEST_BANDS
from xspectral._linear.trend import series_of
from xspectral._model.interface import Estimate
from xspectral._model.refined import RefinedModel
from xspectral._statistics.summary import Summary

_DIAGNOSTICS = {
    "smoothing": np.nan,
    "decay_rate_error": np.nan,
    "decay_rate_determined": 0.0,
    "nugget_error": 0.0,
    "converged": 1.0,
    "spike_count": 0.0,
}


def constant_estimate(summary: Summary, options: Options) -> Estimate:
    """Return one of no variance. Its level is unknown in the terms of a transform."""
    none = np.empty((FEWEST_BANDS + 1, 0))
    model = RefinedModel(
        np.pi / summary.step, np.zeros(FEWEST_BANDS), 2.0, 0.0, np.empty((0, 4)), none
    )
    coefficients = np.zeros(len(options.trend))
    plain = not options.kind or options.kind.power is None
    coefficients[: min(options.trend.powers, 1)] = summary.lowest.value if plain else np.nan
    series = series_of(summary, coefficients)
    return Estimate(model, options, (series,), _DIAGNOSTICS, constant=True)
