"""The cross-spectrum, what follows from it, and the numbers of the fit, for every pair."""

from collections.abc import Callable
from functools import partial
from math import tau
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._labelled.pair.state import FittedPair
from xspectral._labelled.results.curves import (
    default_lags,
    default_omega,
    read_frequencies,
    read_lags,
    tabulate,
)
from xspectral._labelled.units import Unit, attach, convert
from xspectral._pair.estimate import PairEstimate, Relation


def coherence(fitted: FittedPair, frequency: Any, quantile: Any) -> xr.DataArray:
    label = "coherence", f"squared coherence of {fitted.subject}", Unit()
    return _of_relation(fitted, frequency, quantile, Relation.coherence, label)


def gain(fitted: FittedPair, frequency: Any, quantile: Any) -> xr.DataArray:
    first, second = fitted.labels
    label = "gain", f"gain from {first.long_name} to {second.long_name}", gain_unit(fitted)
    return _of_relation(fitted, frequency, quantile, Relation.gain, label)


def phase(fitted: FittedPair, frequency: Any, quantile: Any) -> xr.DataArray:
    first, second = fitted.labels
    radian = Unit.named("rad", _covariance_unit(fitted).registry)
    label = "phase", f"phase by which {second.long_name} leads {first.long_name}", radian
    return _of_relation(fitted, frequency, quantile, Relation.phase, label)


def csd(fitted: FittedPair, frequency: Any) -> xr.DataArray:
    def density(estimate: PairEstimate, at: Floats, _: None) -> Any:
        return 2 * tau * estimate.cross.spectrum(tau * at)

    unit = _covariance_unit(fitted) * fitted.first.schema.axis.lag_unit
    label = "csd", f"cross-spectral density of {fitted.subject}", unit
    argument = _frequencies(fitted, frequency)
    return tabulate(fitted.first, fitted.estimates, argument, None, density, label)


def rotary(fitted: FittedPair, frequency: Any, quantile: Any) -> xr.Dataset:
    east, north = fitted.labels
    what = f"The north component {north.name!r}"
    factor = float(convert(np.ones(2), north.unit.difference, east.unit.difference, what)[0])

    def density(side: int, estimate: PairEstimate, at: Floats, levels: Floats | None) -> Floats:
        return 2 * tau * estimate.rotary(tau * at, factor, _scores(levels))[side]

    argument, spectra = _frequencies(fitted, frequency), {}
    for side, name in enumerate(("clockwise", "anticlockwise")):
        label = name, f"{name} spectral density of {fitted.subject}", fitted.first.density_unit
        spectra[name] = tabulate(
            fitted.first, fitted.estimates, argument, quantile, partial(density, side), label
        )
    return xr.Dataset(spectra)


def cross_covariance(fitted: FittedPair, lag: Any) -> xr.DataArray:
    def covariance(estimate: PairEstimate, at: Floats, _: None) -> Floats:
        return estimate.cross.covariance(at)

    argument = read_lags(fitted.first, lags_of(fitted.successes) if lag is None else lag)
    label = "cross_covariance", f"cross-covariance of {fitted.subject}", _covariance_unit(fitted)
    return tabulate(fitted.first, fitted.estimates, argument, None, covariance, label)


def params(fitted: FittedPair) -> xr.Dataset:
    models, lag = fitted.first.models, fitted.first.schema.lag_unit
    entries = [
        {} if each is None else {"delay": each.cross.delay, **each.diagnostics}
        for each in fitted.estimates
    ]

    def laid_out(name: str) -> Floats:
        return np.reshape([entry.get(name, np.nan) for entry in entries], models.shape)

    described = {
        "delay": (laid_out("delay"), "delay of the second record behind the first", lag),
        "delay_error": (laid_out("delay_error"), "standard error of the delay", lag),
        "p_value": (laid_out("p_value"), "p-value of no relation at any delay", None),
        "converged": (laid_out("converged") == 1, "whether the likelihood search converged", None),
    }
    return models.dataset({name: attach(models.dims, *each) for name, each in described.items()})


def gain_unit(fitted: FittedPair) -> Unit:
    first, second = fitted.labels
    return second.unit.difference * first.unit.difference**-1


def omega_of(estimates: list[PairEstimate]) -> Floats:
    """Return the frequencies of the two spectra, up to one cycle in the sparser record's step."""
    records = [record for estimate in estimates for record in estimate.records]
    step = np.median(
        [
            max((fit.stop - fit.start) / fit.count for r in each.records for fit in r.series)
            for each in estimates
        ]
    )
    omega = default_omega(records)
    return omega[omega <= tau / step]


def lags_of(estimates: list[PairEstimate]) -> Floats:
    """Return lags to both sides of zero, that reach past the delay."""
    lags = default_lags([record for estimate in estimates for record in estimate.records])
    farthest = lags[-1] + np.median([abs(estimate.cross.delay) for estimate in estimates])
    return np.linspace(-farthest, farthest, 2 * len(lags) - 1)


def _covariance_unit(fitted: FittedPair) -> Unit:
    first, second = fitted.labels
    return first.unit.difference * second.unit.difference


def _scores(levels: Floats | None) -> Floats:
    """Return the normal scores of quantiles, or that of the estimate itself."""
    from scipy.special import ndtri

    return np.zeros(1) if levels is None else ndtri(levels)


def _frequencies(fitted: FittedPair, frequency: Any) -> Any:
    frequency = omega_of(fitted.successes) / tau if frequency is None else frequency
    return read_frequencies(fitted.first, frequency)


def _of_relation(
    fitted: FittedPair,
    frequency: Any,
    quantile: Any,
    read: Callable[[Relation, Floats], Floats],
    label: tuple[str, str, Unit],
) -> xr.DataArray:
    def values(estimate: PairEstimate, at: Floats, levels: Floats | None) -> Floats:
        return read(estimate.relation(tau * at, errors=levels is not None), _scores(levels))

    argument = _frequencies(fitted, frequency)
    return tabulate(fitted.first, fitted.estimates, argument, quantile, values, label)
