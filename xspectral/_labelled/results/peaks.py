"""The peaks of each spectrum, and its unsmoothed power: over each record, and in windows."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from math import tau
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import padded, require_room
from xspectral._chunked.batches import for_each_pool
from xspectral._chunked.fitting import cycles
from xspectral._chunked.record import Source
from xspectral._fit.cycles.peaks import LISTED, Density, Peaks
from xspectral._fit.cycles.rounding import grid_step, rounding_step
from xspectral._labelled.estimation.matching import pair
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.messages import listed, warn
from xspectral._labelled.reading.options import read_frequency
from xspectral._labelled.results.curves import MOST_FREQUENCIES
from xspectral._labelled.units import Unit, as_coordinate, attach
from xspectral._model.interface import Estimate, lines_of

_HOPS, _FEWEST_WINDOWS = 4, 64  # In one window's length, and in all.
_WINDOW_STEPS = 1024  # A default window holds about this many points, where the record allows.
_MOST_VALUES = 2**24  # Of one series' spectrogram.


def peaks(fitted: Fitted, low: Any, high: Any, data: Any) -> xr.Dataset:
    lag, size = fitted.schema.lag_unit, fitted.schema.underlying.unit.difference
    fitted.models.require_free("peak")
    find = partial(_find, _read_range(fitted, low, high))
    results = _of_each_model(find, fitted, data, "find peaks")
    table = padded([own[0] if own else np.empty((len(Peaks._fields), 0)) for own in results])
    found, radian = Peaks(*table.swapaxes(0, 1)), Unit.named("rad", (lag * size).registry)
    _warn_of_aliases(found, fitted)
    rounding, grid = np.max([own[1:] if own else (0, 0) for own in results], axis=0)
    _warn_of_coordinate(fitted.schema.axis.label.name, rounding, grid)
    return fitted.models.table(
        attach("peak", np.arange(table.shape[-1]), "rank by significance"),
        frequency=(found.omega / tau, "frequency", lag**-1),
        frequency_error=(found.omega_error / tau, "standard error of the frequency", lag**-1),
        period=(tau / found.omega, "period", lag),
        variance=(found.variance, "variance of the peak", fitted.variance_unit),
        amplitude=(np.sqrt(2 * found.variance), "amplitude", size),
        amplitude_error=(found.amplitude_error, "standard error of the amplitude", size),
        phase=(found.phase, "phase of the cosine at the middle of the record", radian),
        phase_error=(found.phase_error, "standard error of the phase", radian),
        p_value=(found.p_value, "chance that the background gives so high a peak"),
    )


def _read_range(fitted: Fitted, low: Any, high: Any) -> cycles.Range:
    """Return the ends, which are given in cycles, as angular frequencies."""
    lowest = read_frequency(fitted.schema.axis, low, "`low`", finite=True)
    highest = read_frequency(fitted.schema.axis, high, "`high`", finite=True)
    if highest is not None and highest <= (lowest or 0):
        raise ValueError(f"A range needs 0 <= low < high, but they are {low} and {high}.")
    return lowest and tau * lowest, highest and tau * highest


def _of_each_model[Result](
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


class SlidingWindows(NamedTuple):
    """Where a spectrogram is taken."""

    centres: Floats
    length: float
    frequency: Floats

    def power(self, estimate: Estimate, sources: Sequence[Source]) -> Floats:
        """Return that of each series, in the units of `psd`."""
        where = self.centres, self.length, tau * self.frequency
        return 2 * tau * cycles.power_in_windows(estimate, sources, *where)


def periodogram(fitted: Fitted, low: Any, high: Any, data: Any) -> xr.Dataset:
    models = fitted.models
    models.require_free("frequency")
    between = _read_range(fitted, 0 if low is None else low, high)
    found = _of_each_model(partial(_density, between), fitted, data, "take a periodogram")
    omega = _common([each.omega for each in found if each])
    require_room(
        len(found) * len(omega), "The periodogram", "Narrow the range with `low` and `high`."
    )
    values = np.full((2, len(found), len(omega)), np.nan)
    for number, each in enumerate(found):
        if each and len(each.omega):
            values[:, number] = [np.interp(omega, each.omega, v, np.nan, np.nan) for v in each[1:]]
    power, threshold = 2 * tau * values.reshape(2, *models.shape, len(omega))
    dims, unit = (*models.dims, "frequency"), fitted.density_unit
    power = attach(dims, power, f"periodogram of {fitted.schema.underlying.long_name}", unit)
    threshold = attach(dims, threshold, "power that 5% of records pass by chance", unit)
    variables = {"power": power, "threshold": threshold}
    return models.dataset(variables, _frequencies(fitted, omega / tau))


def spectrogram(fitted: Fitted, window: Any, frequency: Any, data: Any) -> xr.DataArray:
    series, axis = fitted.series, fitted.schema.axis
    name = axis.label.name
    series.require_free(name, "frequency")
    windows = read_windows(fitted, fitted.successes, window, frequency)
    shape = series.size, len(windows.centres), len(windows.frequency)
    require_room(
        math.prod(shape), "The spectrogram", "Lengthen `window`, or give fewer of `frequency`."
    )
    values = np.full(shape, np.nan)
    found = _of_each_model(windows.power, fitted, data, "take a spectrogram")
    for pool, power in zip(fitted.pools, found, strict=True):
        if power is not None:
            values[pool] = power
    values = values.reshape(series.shape + values.shape[1:])
    long_name = f"spectrogram of {fitted.schema.underlying.long_name}"
    variable = attach((*series.dims, name, "frequency"), values, long_name, fitted.density_unit)
    centres = as_coordinate(name, axis.variable(name, windows.centres, axis.label.long_name))
    length = as_coordinate("window", attach((), windows.length, "window length", axis.lag_unit))
    coords = [centres, length, *_frequencies(fitted, windows.frequency)]
    return series.dataset({"spectrogram": variable}, coords)["spectrogram"]


def read_windows(
    fitted: Fitted, estimates: Sequence[Estimate], window: Any, frequency: Any
) -> SlidingWindows:
    """Lay windows over the series of some estimates."""
    axis, series = fitted.schema.axis, [fit for estimate in estimates for fit in estimate.series]
    start, stop = min(fit.start for fit in series), max(fit.stop for fit in series)
    span = max(fit.stop - fit.start for fit in series)
    step = min((fit.stop - fit.start) / (fit.count - 1) for fit in series)
    if window is None:
        length = float(np.clip(_WINDOW_STEPS * step, span / 128, span / 8))
        length = max(length, min(32 * step, span / 2))
    else:
        given = axis.lengths(window, "`window`")
        if given.size != 1 or not 0 < given.item() <= span:
            raise ValueError(
                f"`window` must be one length, above 0 and at most the record's {span:g}, "
                f"but it is {window}."
            )
        length = given.item()
    if frequency is None:
        # Two cycles in a window are the fewest that its taper tells from the mean.
        low, high = 2 / length, max(1 / (2 * step), 4 / length)
        count = max(int(2 * (high - low) * length) + 1, 64)
        spaced = np.linspace if count <= MOST_FREQUENCIES else np.geomspace
        at = spaced(low, high, min(count, MOST_FREQUENCIES))
        if count > MOST_FREQUENCIES:
            lines = np.vstack([lines_of(e.model) for e in estimates])
            at = np.union1d(at, np.clip(lines[:MOST_FREQUENCIES, 1] / tau, low, high))
    else:
        at = np.atleast_1d(axis.frequencies(frequency, "`frequency`", angular=False)).astype(float)
        if at.ndim > 1 or not at.size or not ((at > 0) & (at < np.inf)).all():
            raise ValueError("`frequency` must be a list of finite frequencies above 0.")
    slide = stop - start - length
    count = max(int(_HOPS * slide / length) + 1, _FEWEST_WINDOWS) if slide > 1e-9 * length else 1
    if count * len(at) > _MOST_VALUES:
        raise ValueError(
            f"The spectrogram would hold {count:,} windows at {len(at):,} frequencies, over "
            f"{_MOST_VALUES:,} values. Lengthen `window`, or give fewer of `frequency`."
        )
    return SlidingWindows(start + length / 2 + np.linspace(0, slide, count), length, at)


def _density(between: cycles.Range, estimate: Estimate, sources: list[Source]) -> Density:
    return cycles.find_peaks(estimate, sources, between).density


def _common(grids: list[Floats]) -> Floats:
    """Return the grid with the most frequencies, continued by the others beyond its ends."""
    common, *others = sorted(grids, key=len, reverse=True)
    for grid in others if len(common) else ():
        common = np.concatenate([grid[grid < common[0]], common, grid[grid > common[-1]]])
    return common


def _frequencies(fitted: Fitted, frequency: Floats) -> list[xr.Coordinates]:
    lag = fitted.schema.lag_unit
    period = attach("frequency", 1 / frequency, "period", lag)
    own = as_coordinate("frequency", attach("frequency", frequency, "frequency", lag**-1))
    return [own, xr.Coordinates({"period": period}, indexes={})]
