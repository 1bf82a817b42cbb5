"""The numbers of a fit, and the tables of its instruments and its jumps."""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.errors import EmptySeriesError
from xspectral._base.points import Floats
from xspectral._chunked.arrays import padded
from xspectral._chunked.batches import for_each_pool
from xspectral._chunked.fitting.cleaning import jumps_of
from xspectral._chunked.record import Source
from xspectral._labelled.estimation.matching import pair
from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.units import Unit, as_coordinate, attach
from xspectral._model.circle import Circle
from xspectral._model.interface import Estimate
from xspectral._model.nonstationarity import Jumps

_FEWEST_INDEPENDENT = 4
"""How many independent values a record must be worth for its constant to count as its mean."""

_LOST = 1 - np.exp(-1)
_LAGS = np.append(0.0, 2.0 ** np.arange(-6, 36, 0.5))  # In inverse cutoffs.

_Term = tuple[str, str, Unit]
"""The name, long name and unit of a coefficient."""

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


def params(fitted: Fitted) -> xr.Dataset:
    variables = _of_models(fitted) | _of_series(fitted) | _diagnostics(fitted)
    numbers = fitted.series.dataset(variables | _trend(fitted) | _transform(fitted))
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
    dims, lag = fitted.models.dims, fitted.schema.lag_unit
    rate = fitted.of_estimates(lambda own: np.nan if own.constant else own.model.decay_rate)
    length = fitted.of_estimates(_correlation_length)

    def field(name: str, long_name: str, unit: Unit) -> xr.Variable:
        return attach(dims, fitted.of_estimates(attrgetter(f"model.{name}")), long_name, unit)

    return {
        "cutoff": field("cutoff", "cutoff angular frequency", lag.angular),
        "decay_rate": attach(dims, rate, "decay rate of the spectrum's tail"),
        # D = 2 - α/2 with α = γ - 1. A curve with a derivative has dimension 1, however smooth.
        "fractal_dimension": attach(dims, np.clip((5 - rate) / 2, 1, 2), "fractal dimension"),
        "tail_scale": field("tail_scale", "level of the tail at the cutoff", fitted.density_unit),
        "variance": field("variance", "variance of the signal", fitted.variance_unit),
        "nugget": field("nugget", "variance of the noise", fitted.variance_unit),
        "correlation_length": attach(
            dims, length, "lag at which the correlation, without steady cycles, falls to 1/e", lag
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
    dims, means = fitted.series.dims, fitted.of_members(_mean)
    counts = np.nan_to_num(fitted.of_members(attrgetter("fit.count"))).astype(np.int64)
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
        origin = fitted.of_members(attrgetter("fit.centre"))
        variables["trend_origin"] = fitted.schema.axis.variable(dims, origin, "origin of the trend")
    return variables


def _terms(fitted: Fitted) -> Iterator[_Term]:
    """Name the columns of `TrendTerms.design`."""
    schema, trend = fitted.schema, fitted.options.trend
    change, lag = schema.underlying.unit.difference, schema.lag_unit
    yield from [
        ("constant", "constant of the trend", schema.underlying.unit),
        ("linear", "slope of the trend at its origin", change * lag**-1),
        ("quadratic", "quadratic coefficient of the trend", change * lag**-2),
    ][: trend.powers]
    for cycle, period in enumerate(trend.periods):
        yield _cycle(fitted, "cos", cycle, period)
        yield _cycle(fitted, "sin", cycle, period)
    for label in schema.covariates:
        name = label.name if label.level is None else f"{label.name}_{label.level}"
        name += "_covariate" * (name in ("constant", "linear", "quadratic", "origin"))
        yield (name, f"coefficient of {label.long_name}", change * label.unit.difference**-1)


def _cycle(fitted: Fitted, part: str, cycle: int, period: float) -> _Term:
    what = part if part == "amplitude" else f"{part} coefficient"
    long_name = f"{what} of the cycle of period {period:g} {fitted.schema.lag_unit.symbol}"
    return (f"{part}_{cycle + 1}", long_name.strip(), fitted.schema.underlying.unit.difference)


def instruments(fitted: Fitted) -> xr.Dataset:
    schema = fitted.schema
    if schema.instrument is None:
        raise ValueError(
            "The fit has no instruments. Name their labels with `instrument=` in `fit_yz`."
        )
    labels = np.array(schema.instrument.levels)
    labels = labels.astype(schema.instrument_type) if schema.instrument_type else labels
    order, none = np.argsort(labels), np.full((5, len(labels)), np.nan)
    rows = [_of_instruments(each) if each and each.values else none for each in fitted.estimates]
    table = np.stack(rows, axis=1)[..., order]
    count, offset, offset_error, nugget, nugget_error = np.where(table[0] > 0, table, np.nan)
    change = schema.underlying.unit.difference
    return fitted.models.table(
        attach("instrument", labels[order], schema.instrument.long_name),
        count=(np.nan_to_num(count).astype(np.int64), "number of points"),
        offset=(offset, "offset from the least noisy instrument", change),
        offset_error=(offset_error, "standard error of the offset", change),
        nugget=(nugget, "variance of the noise", fitted.variance_unit),
        nugget_error=(nugget_error, "standard error of the nugget", fitted.variance_unit),
    )


def _of_instruments(estimate: Estimate) -> Floats:
    own = estimate.values.instruments if estimate.values else None
    assert own is not None
    # Each instrument's own error is that for a known signal. The common part is the fit's.
    error = np.hypot(own.nugget_error * (own.excess > 0), estimate.diagnostics["nugget_error"])
    nugget = estimate.model.nugget + own.excess
    return np.array([own.count, own.offset, own.offset_error, nugget, error])


def jumps(fitted: Fitted, data: Any) -> xr.Dataset:
    schema, series = fitted.schema, fitted.series
    if data is None and fitted.options.adaptive:
        found = [(member and member.fit.jumps) or Jumps() for member in fitted.members]
    else:
        observations, members = pair(fitted, data, "find jumps")
        series = observations.series
        with schema.explaining():
            alone = [[number] for number in range(series.size)]
            found = for_each_pool(_jumps_in, observations.records, alone, members)
    found = [each.likely for each in found]
    series.require_free("jump")
    table = padded([np.array([j.before, j.after, j.size, j.error, j.p_value]) for j in found])
    count = table.shape[-1]
    before, after, size, error, p_value = table.swapaxes(0, 1).reshape(5, *series.shape, count)
    dims = (*series.dims, "jump")
    change = schema.underlying.unit.difference
    half = (after - before) / 2
    return series.dataset(
        {
            "location": schema.axis.variable(dims, before + half, "location of the jump"),
            "location_error": attach(dims, half, "distance to the nearest point", schema.lag_unit),
            "size": attach(dims, size, f"jump in {schema.underlying.long_name}", change),
            "size_error": attach(dims, error, "standard error of the jump", change),
            "p_value": attach(dims, p_value, "chance that a record without jumps has one so clear"),
        },
        [as_coordinate("jump", attach("jump", np.arange(count), "number along the record"))],
    )


def _jumps_in(sources: list[Source], member: Member | None) -> Jumps:
    try:
        return jumps_of(*member, sources[0]) if member else Jumps()
    except EmptySeriesError:
        return Jumps()
