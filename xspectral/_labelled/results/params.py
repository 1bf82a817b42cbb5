"""The numbers of a fit, as a Dataset."""

from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.units import Unit, attach
from xspectral._model.circle import Circle
from xspectral._model.interface import Estimate

_FEWEST_INDEPENDENT = 4
"""How many independent values a record must be worth for its constant to count as its mean."""

_LOST = 1 - np.exp(-1)
_LAGS = np.append(0.0, 2.0 ** np.arange(-6, 36, 0.5))  # In inverse cutoffs.

_DIAGNOSTICS = {
    "smoothing": "strength of the roughness penalty",
    "decay_rate_error": "standard error of the decay rate",
    "nugget_error": "standard error of the nugget",
    "spike_count": "number of spikes",
    "clipped_fraction": "share of the band where the spectrum was clipped to zero",
    "variogram_slope": "slope of the log variogram on log lag",
    "max_lag": "largest lag of the variogram that set the decay rate",
}
_FLAGS = {
    "converged": "whether the likelihood search converged",
    "decay_rate_determined": "whether the data determine the decay rate",
    "decay_rate_in_range": "whether the variogram's slope lay between 0 and 2",
    "tail_scale_positive": "whether the spectrum was positive at the cutoff",
}


class _Term(NamedTuple):
    name: str
    long_name: str
    unit: Unit


def params(fitted: Fitted) -> xr.Dataset:
    numbers = fitted.series.dataset(
        {
            **_of_models(fitted),
            **_of_series(fitted),
            **_diagnostics(fitted),
            **_trend(fitted),
            **_transform(fitted),
        }
    )
    for name in ("tail_scale", "variance", "nugget", "mean") if fitted.schema.form else ():
        numbers.variables[name].attrs["long_name"] += f" of {fitted.schema.underlying.long_name}"
    return numbers


def _transform(fitted: Fitted) -> dict[str, xr.Variable]:
    if (kind := fitted.options.kind) is None or kind.power is None:
        return {}
    power = fitted.of_estimates(lambda own: own.values.transform.power if own.values else np.nan)
    shift = fitted.of_estimates(lambda own: own.values.transform.shift if own.values else np.nan)
    dims, unit = fitted.models.dims, fitted.schema.measured.unit.difference
    return {
        "power": attach(dims, power, "power of the Box-Cox transform"),
        "shift": attach(dims, shift, "what is added to the values before the transform", unit),
    }


def _circle(estimate: Estimate) -> Circle | None:
    return estimate.values.circle if estimate.values else None


def _of_models(fitted: Fitted) -> dict[str, xr.Variable]:
    rate = fitted.of_estimates(lambda own: np.nan if own.constant else own.model.decay_rate)

    def field(name: str, long_name: str, unit: Unit | None = None) -> xr.Variable:
        return attach(fitted.models.dims, fitted.of_models(attrgetter(name)), long_name, unit)

    # D = 2 - α/2 with α = γ - 1. A curve with a derivative has dimension 1, however smooth it is.
    dimension = np.clip((5 - rate) / 2, 1, 2)
    return {
        "cutoff": field("cutoff", "cutoff angular frequency", fitted.schema.lag_unit.angular),
        "decay_rate": attach(fitted.models.dims, rate, "decay rate of the spectrum's tail"),
        "fractal_dimension": attach(fitted.models.dims, dimension, "fractal dimension"),
        "tail_scale": field("tail_scale", "level of the tail at the cutoff", fitted.density_unit),
        "variance": field("variance", "variance of the signal", fitted.variance_unit),
        "nugget": field("nugget", "variance of the noise", fitted.variance_unit),
        "correlation_length": attach(
            fitted.models.dims,
            fitted.of_estimates(_correlation_length),
            "lag at which the correlation, without steady cycles, falls to 1/e",
            fitted.schema.lag_unit,
        ),
    }


def _correlation_length(estimate: Estimate) -> float:
    if estimate.constant:
        return np.nan
    model = estimate.residual_model
    lags = _LAGS / model.cutoff
    lost = np.maximum.accumulate(model.semivariogram(lags) / max(model.variance, 1e-300))
    after = min(int(np.searchsorted(lost, _LOST)), len(lags) - 1)
    lags = np.linspace(lags[max(after - 1, 0)], lags[after], 12)
    lost = np.maximum.accumulate(model.semivariogram(lags) / max(model.variance, 1e-300))
    return float(np.interp(_LOST, lost, lags, right=np.nan))


def _of_series(fitted: Fitted) -> dict[str, xr.Variable]:
    dims, shape = fitted.series.dims, fitted.series.shape
    means = np.reshape([_mean(member) if member else np.nan for member in fitted.members], shape)
    counts = np.nan_to_num(fitted.of_series(attrgetter("count"))).astype(np.int64)
    return {
        "mean": attach(dims, means, "estimated mean", fitted.schema.underlying.unit),
        "count": attach(dims, counts, "number of points fitted"),
    }


def _mean(member: Member) -> float:
    """Return the trend's constant where that describes the record, and otherwise the average.

    Beside other terms or jumps, the constant is only an intercept. On a record that holds few
    correlation lengths it is an extrapolation, and may lie far outside the values.
    """
    terms, model, series = member.estimate.options.trend, member.estimate.model, member.fit
    if (circle := _circle(member.estimate)) and series.along:
        return float(circle.direction(np.array(series.average), np.array(series.along.average)))
    if not len(terms):
        return 0.0
    if len(terms) == terms.powers == 1 and not series.jumps:
        variance = series.coefficient_covariance[0, 0]
        if _FEWEST_INDEPENDENT * variance <= model.variance + model.nugget:
            return series.coefficients[0]
    return series.average


def _diagnostics(fitted: Fitted) -> dict[str, xr.Variable]:
    units = {"nugget_error": fitted.variance_unit, "max_lag": fitted.schema.lag_unit}
    variables = {}
    for name in fitted.successes[0].diagnostics:
        values = fitted.of_estimates(lambda estimate, key=name: estimate.diagnostics[key])  # type: ignore[misc]
        long_name = _FLAGS.get(name) or _DIAGNOSTICS.get(name, name.replace("_", " "))
        data = values == 1 if name in _FLAGS else values
        variables[name] = attach(fitted.models.dims, data, long_name, units.get(name))
    return variables


def _trend(fitted: Fitted) -> dict[str, xr.Variable]:
    """Give each term that the user chose a variable of its own, since each has its own unit."""
    dims, trend = fitted.series.dims, fitted.options.trend
    shape = (*fitted.series.shape, len(trend))
    values = np.full((fitted.series.size, len(trend)), np.nan)
    covariances = np.full((fitted.series.size, len(trend), len(trend)), np.nan)
    for number, member in enumerate(fitted.members):
        if member is not None:
            terms = member.estimate.terms(member.place)
            chosen = terms.given
            values[number] = member.fit.coefficients[chosen]
            covariances[number] = member.fit.coefficient_covariance[chosen][:, chosen]
            values[number, terms.unknown(covariances[number].diagonal())] = np.nan
            if circle := _circle(member.estimate):  # To first order, about the mean direction.
                values[number] *= circle.radian / circle.radius
                values[number, 0] = circle.wrapped(circle.origin + values[number, 0])
            powers = slice(1, trend.powers)
            covariances[number, powers, powers] *= member.fit.polynomial_inflation
    values, covariances = values.reshape(shape), covariances.reshape(*shape, len(trend))

    rows = [(term, values[..., k], covariances[..., k, k]) for k, term in enumerate(_terms(fitted))]
    for cycle, period in enumerate(trend.periods):
        pair = slice(trend.powers + 2 * cycle, trend.powers + 2 * cycle + 2)
        amplitude = np.linalg.norm(values[..., pair], axis=-1)
        along = values[..., pair] / np.maximum(amplitude, np.finfo(float).tiny)[..., None]
        variance = np.einsum("...i,...ij,...j", along, covariances[..., pair, pair], along)
        rows.append((_cycle(fitted, "amplitude", cycle, period), amplitude, variance))

    variables = {}
    for (name, long_name, unit), value, variance in rows:
        variables[f"trend_{name}"] = attach(dims, value, long_name, unit)
        variables[f"trend_{name}_error"] = attach(
            dims, np.sqrt(variance), f"standard error of the {long_name}", unit.difference
        )
    if trend.powers > 1 or trend.periods:
        origin = fitted.of_series(attrgetter("centre"))
        variables["trend_origin"] = fitted.schema.axis.variable(dims, origin, "origin of the trend")
    return variables


def _terms(fitted: Fitted) -> Iterator[_Term]:
    """Name the columns of `TrendTerms.design`."""
    schema, trend = fitted.schema, fitted.options.trend
    change, lag = schema.underlying.unit.difference, schema.lag_unit
    yield from [
        _Term("constant", "constant of the trend", schema.underlying.unit),
        _Term("linear", "slope of the trend at its origin", change * lag**-1),
        _Term("quadratic", "quadratic coefficient of the trend", change * lag**-2),
    ][: trend.powers]
    for cycle, period in enumerate(trend.periods):
        yield _cycle(fitted, "cos", cycle, period)
        yield _cycle(fitted, "sin", cycle, period)
    for label in schema.covariates:
        name = label.term + "_covariate" * (
            label.term in ("constant", "linear", "quadratic", "origin")
        )
        yield _Term(name, f"coefficient of {label.long_name}", change * label.unit.difference**-1)


def _cycle(fitted: Fitted, part: str, cycle: int, period: float) -> _Term:
    what = part if part == "amplitude" else f"{part} coefficient"
    long_name = f"{what} of the cycle of period {period:g} {fitted.schema.lag_unit.symbol}"
    return _Term(f"{part}_{cycle + 1}", long_name.strip(), fitted.schema.underlying.unit.difference)
