"""Spectrum, covariance and variogram, and what follows from them, for every model of a fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import tau
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import require_room
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.reading.dimensions import align
from xspectral._labelled.reading.options import read_levels
from xspectral._labelled.reading.targets import Targets, as_data_array, place
from xspectral._labelled.units import Unit, as_coordinate, attach
from xspectral._model.interface import Estimate, Model, lines_of

_PER_OCTAVE = 64
MOST_FREQUENCIES = 2048
_MOST_LINES = 64
_DEFAULT_LAGS = 201
# Where each line is sampled, in half-widths from its centre.
_ACROSS_LINE = np.append(0, np.outer([-1, 1], 2.0 ** np.arange(-1, 8)))


@dataclass(frozen=True, eq=False)
class Argument:
    """Frequencies or lags as floats, with the coordinates that will label a result."""

    values: xr.Variable
    targets: Targets
    coords: list[xr.Coordinates]


def spectrum(fitted: Fitted, omega: Any, quantile: Any) -> xr.DataArray:
    axis, omega = fitted.schema.axis, default_omega(fitted.successes) if omega is None else omega
    read = partial(axis.frequencies, angular=True)
    argument = _read(fitted, omega, read, ("omega", "angular frequency", axis.lag_unit.angular))
    label = _label(fitted, "spectrum", "two-sided spectral density", fitted.density_unit)
    return tabulate(fitted, fitted.estimates, argument, quantile, _density, label)


def psd(fitted: Fitted, frequency: Any, quantile: Any) -> xr.DataArray:
    def density(estimate: Estimate, at: Floats, levels: Floats | None) -> Floats:
        return 2 * tau * _density(estimate, tau * at, levels)

    frequency = default_omega(fitted.successes) / tau if frequency is None else frequency
    argument = read_frequencies(fitted, frequency)
    label = _label(fitted, "psd", "power spectral density", fitted.density_unit)
    return tabulate(fitted, fitted.estimates, argument, quantile, density, label)


def read_frequencies(fitted: Fitted, frequency: Any) -> Argument:
    axis = fitted.schema.axis
    read = partial(axis.frequencies, angular=False)
    argument = _read(fitted, frequency, read, ("frequency", "frequency", axis.lag_unit**-1))
    with np.errstate(divide="ignore", over="ignore"):
        period = attach(argument.values.dims, 1 / argument.values.data, "period", axis.lag_unit)
    argument.coords.append(xr.Coordinates({"period": period}, indexes={}))
    return argument


def read_lags(fitted: Fitted, lag: Any) -> Argument:
    axis = fitted.schema.axis
    return _read(fitted, lag, axis.lengths, ("lag", "lag", axis.lag_unit))


def tabulate(
    fitted: Fitted,
    models: Sequence[Any],
    argument: Argument,
    quantile: Any,
    function: Callable[[Any, Floats, Any], Any],
    label: tuple[str, str, Unit],
) -> xr.DataArray:
    """Label `function(model, values, quantiles or None)` of each model that is not None."""
    targets, coords, levels = argument.targets, argument.coords, None
    dims, shape = targets.dims, targets.shape
    if quantile is not None:
        fitted.models.require_free("quantile")
        levels = read_levels(quantile)
        level = attach(("quantile",) * levels.ndim, levels, "quantile")
        dims, coords = (*level.dims, *dims), [*coords, as_coordinate("quantile", level)]
        shape, levels = levels.shape + shape, levels.ravel()
    require_room(math.prod(shape), "The result", "Ask for fewer.")
    table = targets.table(argument.values)
    copies = 1 if levels is None else len(levels)
    values = np.full((copies, targets.rows.size, targets.own.size), np.nan)
    for number, model in enumerate(models):
        if model is not None and values.size:
            found = function(model, table.series(number)[0], levels)
            values = values.astype(np.result_type(values, found), copy=False)
            values[:, number] = found
    name, long_name, unit = label
    variable = attach(dims, values.reshape(shape), long_name, unit)
    return fitted.models.dataset({name: variable}, coords)[name]


def covariance(fitted: Fitted, lag: Any) -> xr.DataArray:
    return _of_lag(fitted, lag, "covariance", lambda model, lags: model.covariance(lags))


def variogram(fitted: Fitted, lag: Any) -> xr.DataArray:
    return _of_lag(fitted, lag, "variogram", lambda model, h: model.nugget + model.semivariogram(h))


def band_variance(fitted: Fitted, low: Any, high: Any) -> xr.DataArray:
    edges = _band(fitted, low, high)
    values = fitted.of_estimates(lambda estimate: estimate.model.band_variance(*edges))
    long_name = f"variance of {fitted.schema.underlying.long_name} in the band"
    variable = attach(fitted.models.dims, values, long_name, fitted.variance_unit)
    return fitted.models.dataset({"band_variance": variable})["band_variance"]


def slope(fitted: Fitted, low: Any, high: Any) -> xr.Dataset:
    edges, dims = _band(fitted, low, high), fitted.models.dims
    if not 0 < edges[0] < edges[1] < np.inf:
        raise ValueError(f"A slope needs 0 < low < high < inf, but they are {low} and {high}.")
    pairs = [(np.nan, np.nan) if e is None else e.model.slope(*edges) for e in fitted.estimates]
    value, error = np.transpose(pairs).reshape(2, *fitted.models.shape)
    value = attach(dims, value, "slope of log spectrum on log frequency")
    error = attach(dims, error, "standard error of the slope")
    return fitted.models.dataset({"slope": value, "slope_error": error})


def _band(fitted: Fitted, low: Any, high: Any) -> tuple[float, float]:
    """Return the edges, which are given in cycles, as angular frequencies."""
    edges = [
        fitted.schema.axis.frequencies(edge, what, angular=False)
        for edge, what in [(low, "`low`"), (high, "`high`")]
    ]
    if any(edge.size != 1 for edge in edges) or not 0 <= edges[0] <= edges[1]:
        raise ValueError(f"A band needs two frequencies, 0 <= low <= high, not {low} and {high}.")
    return tau * edges[0].item(), tau * edges[1].item()


def _of_lag(
    fitted: Fitted, lag: Any, name: str, function: Callable[[Model, Floats], Floats]
) -> xr.DataArray:
    argument = read_lags(fitted, default_lags(fitted.successes) if lag is None else lag)
    label = _label(fitted, name, name, fitted.variance_unit)
    return tabulate(
        fitted, fitted.estimates, argument, None, lambda e, at, _: function(e.model, at), label
    )


def _density(estimate: Estimate, omega: Floats, levels: Floats | None) -> Floats:
    model = estimate.model
    return model.spectrum(omega) if levels is None else model.spectrum_quantiles(omega, levels)


def _label(fitted: Fitted, name: str, long_name: str, unit: Unit) -> tuple[str, str, Unit]:
    return name, f"{long_name} of {fitted.schema.underlying.long_name}", unit


def _read(
    fitted: Fitted, given: Any, read: Callable[[Any, str], Floats], label: tuple[str, str, Unit]
) -> Argument:
    name, long_name, unit = label
    fitted.models.require_free(name)
    array = align(as_data_array(given, name, f"`{name}`"), fitted.models, f"`{name}`")
    targets = place(array, fitted.models)
    values = xr.Variable(array.dims, np.array(read(array, f"`{name}`")))
    coordinate = as_coordinate(name, attach(values.dims, values.data, long_name, unit))
    return Argument(values, targets, [targets.own.coords, coordinate])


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
    return np.linspace(0, np.median([reach(estimate) for estimate in estimates]), _DEFAULT_LAGS)


def reach(estimate: Estimate) -> float:
    """Return a lag that shows the variogram level off, or else a tenth of the record."""
    model, longest = estimate.model, _span(estimate) / 2
    shortest = min(20 * np.pi / model.cutoff, longest)
    lags = np.geomspace(shortest / 4, longest, 64)
    levelled = lags[model.semivariogram(lags) >= 0.9 * model.variance]
    return float(np.clip(3 * levelled[0] if len(levelled) else longest / 5, shortest, longest))


def _span(estimate: Estimate) -> float:
    return max(series.stop - series.start for series in estimate.series)
