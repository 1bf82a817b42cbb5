"""The peaks of each spectrum, as a table."""

from collections.abc import Callable, Hashable
from functools import partial
from math import tau
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import padded
from xspectral._chunked.batches import for_each_pool
from xspectral._chunked.fitting import cycles
from xspectral._chunked.record import Source
from xspectral._fit.cycles.peaks import LISTED, Peaks
from xspectral._fit.cycles.rounding import grid_step, rounding_step
from xspectral._labelled.estimation.matching import pair
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.messages import listed, warn
from xspectral._labelled.reading.options import read_frequency
from xspectral._labelled.units import Unit, as_coordinate, attach
from xspectral._model.interface import Estimate


def peaks(fitted: Fitted, low: Any, high: Any, data: Any) -> xr.Dataset:
    models = fitted.models
    lag = fitted.schema.lag_unit
    size = fitted.schema.underlying.unit.difference
    models.require_free("peak")
    results = of_each_model(
        partial(_find, read_range(fitted, low, high)), fitted, data, "find peaks"
    )
    table = padded([own[0] if own else np.empty((len(Peaks._fields), 0)) for own in results])
    table, count = table.swapaxes(0, 1), table.shape[-1]
    _warn_of_aliases(Peaks(*table), fitted)
    rounding, grid = np.max([own[1:] if own else (0, 0) for own in results], axis=0)
    _warn_of_coordinate(fitted.schema.axis.label.name, rounding, grid)
    found, dims = Peaks(*table.reshape(len(table), *models.shape, count)), (*models.dims, "peak")
    radian = Unit.named("rad", (lag * size).registry)
    columns = {
        "frequency": (found.omega / tau, "frequency", lag**-1),
        "frequency_error": (found.omega_error / tau, "standard error of the frequency", lag**-1),
        "period": (tau / found.omega, "period", lag),
        "variance": (found.variance, "variance of the peak", fitted.variance_unit),
        "amplitude": (np.sqrt(2 * found.variance), "amplitude", size),
        "amplitude_error": (found.amplitude_error, "standard error of the amplitude", size),
        "phase": (found.phase, "phase of the cosine at the middle of the record", radian),
        "phase_error": (found.phase_error, "standard error of the phase", radian),
        "p_value": (found.p_value, "chance that the background gives so high a peak", None),
    }
    return models.dataset(
        {name: attach(dims, *column) for name, column in columns.items()},
        [as_coordinate("peak", attach("peak", np.arange(count), "rank by significance"))],
    )


def read_range(fitted: Fitted, low: Any, high: Any) -> cycles.Range:
    """Return the ends, which are given in cycles, as angular frequencies."""
    lowest = read_frequency(fitted.schema.axis, low, "`low`", finite=True)
    highest = read_frequency(fitted.schema.axis, high, "`high`", finite=True)
    if highest is not None and highest <= (lowest or 0):
        raise ValueError(f"A range needs 0 <= low < high, but they are {low} and {high}.")
    return lowest and tau * lowest, highest and tau * highest


def of_each_model[Result](
    function: Callable[[Estimate, list[Source]], Result], fitted: Fitted, data: Any, purpose: str
) -> list[Result | None]:
    """Apply a function to each estimate that exists, and the series that it was fitted to."""
    observations, _ = pair(fitted, data, purpose)
    if list(observations.series.sizes.items()) != list(fitted.series.sizes.items()) or (
        observations.series.names() != fitted.series.names()
    ):
        raise ValueError(f"To {purpose}, `data` must hold the series that were fitted, in order.")
    work, pools = partial(_if_fitted, function), [pool or [0] for pool in fitted.pools]
    with fitted.schema.explaining():
        return for_each_pool(work, observations.records, pools, fitted.estimates)


def _if_fitted(function: Any, sources: list[Source], estimate: Estimate | None) -> Any:
    return None if estimate is None or estimate.constant else function(estimate, sources)


def _find(
    between: cycles.Range, estimate: Estimate, sources: list[Source]
) -> tuple[Floats, float, float]:
    """Return the rows of `Peaks`, and the steps of any rounding or grid that may have made them."""
    findings = cycles.find_peaks(estimate, sources, between)
    found, samples = findings.peaks, findings.search.record.sampling.samples
    step = max(map(rounding_step, samples)) if (found.p_value < LISTED).any() else 0.0
    grid = min(map(grid_step, samples))
    return np.array(found), step, grid if grid * findings.search.low > np.pi else 0.0


def _warn_of_aliases(found: Peaks, fitted: Fitted) -> None:
    doubtful = np.argwhere(np.isfinite(found.alias) & (found.p_value < LISTED))
    names = [f" in {name}" if name else "" for name in fitted.models.names()]
    period, alias = tau / found.omega, tau / found.alias
    cases = [f"{alias[m, k]:.6g} for {period[m, k]:.6g}{names[m]}" for m, k in doubtful]
    if cases:
        warn(
            "At these locations an alias fits about as well as the period given: "
            f"{listed(cases)}. Narrow the range with `low` and `high`, if you know where the "
            "cycle lies."
        )


def _warn_of_coordinate(name: Hashable, rounding: float, grid: float) -> None:
    if grid:
        warn(
            f"The range lies above the Nyquist frequency, {0.5 / grid:.6g}, of the grid that "
            f"{name!r} is on, so each peak is an exact alias of a slower "
            "one. `low` and `high` are frequencies: for periods, give 1 / longest and 1 / shortest."
        )
    if rounding:
        warn(
            f"The coordinate {name!r} looks like an even one that was "
            f"rounded to {rounding:.3g}. Such errors repeat, and can make peaks of their own. "
            "If the pace was even, restore the coordinate with `numpy.linspace` and fit again."
        )
