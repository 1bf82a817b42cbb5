"""The unsmoothed power: of each whole record, and in windows that slide along it."""

import math
from collections.abc import Sequence
from functools import partial
from math import tau
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.fitting import cycles
from xspectral._chunked.record import Source
from xspectral._fit.cycles.peaks import Density
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.reading.arrays import require_room
from xspectral._labelled.results.grids import MOST_FREQUENCIES
from xspectral._labelled.results.peaks import of_each_model, read_range
from xspectral._labelled.units import as_coordinate, attach
from xspectral._model.interface import Estimate, SeriesFit, lines_of

_HOPS, _FEWEST_WINDOWS = 4, 64  # In one window's length, and in all.
_WINDOW_STEPS = 1024  # A default window holds about this many points, where the record allows.
_MOST_VALUES = 2**24  # Of one series' spectrogram.


class SlidingWindows(NamedTuple):
    """Where a spectrogram is taken."""

    centres: Floats
    length: float
    frequency: Floats

    def power(self, estimate: Estimate, sources: Sequence[Source]) -> Floats:
        """Return that of each series, in the units of `psd`."""
        omega = tau * self.frequency
        return (
            2 * tau * cycles.power_in_windows(estimate, sources, self.centres, self.length, omega)
        )


def periodogram(fitted: Fitted, low: Any, high: Any, data: Any) -> xr.Dataset:
    models = fitted.models
    models.require_free("frequency")
    between = read_range(fitted, 0 if low is None else low, high)
    found = of_each_model(partial(_density, between), fitted, data, "take a periodogram")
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
    return models.dataset(
        {
            "power": attach(
                dims, power, f"periodogram of {fitted.schema.underlying.long_name}", unit
            ),
            "threshold": attach(dims, threshold, "power that 5% of records pass by chance", unit),
        },
        _frequencies(fitted, omega / tau),
    )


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
    found = of_each_model(windows.power, fitted, data, "take a spectrogram")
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
    span, step = max(fit.stop - fit.start for fit in series), min(map(_mean_step, series))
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


def _mean_step(fit: SeriesFit) -> float:
    return (fit.stop - fit.start) / (fit.count - 1)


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
