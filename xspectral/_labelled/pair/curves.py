"""The cross-spectrum, what follows from it, and the numbers of the fit, for every pair."""

from collections.abc import Callable
from functools import partial
from math import tau
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.batching import batches
from xspectral._base.points import Floats
from xspectral._labelled.pair.estimation import FittedPair
from xspectral._labelled.results.curves import (
    default_lags,
    default_omega,
    read_frequencies,
    read_lags,
    tabulate,
)
from xspectral._labelled.units import Unit, attach, convert
from xspectral._pair.estimate import PairEstimate, Relation

# Given ω and normal scores, it has a row for each score. That of zero is the estimate itself.
_Curve = Callable[[PairEstimate, Floats, Floats], Any]


def coherence(fitted: FittedPair, frequency: Any, quantile: Any) -> xr.DataArray:
    label = "coherence", f"squared coherence of {fitted.subject}", Unit()
    return _curve(fitted, frequency, quantile, _of_relation(Relation.coherence), label)


def gain(fitted: FittedPair, frequency: Any, quantile: Any) -> xr.DataArray:
    first, second = fitted.labels
    label = "gain", f"gain from {first.long_name} to {second.long_name}", gain_unit(fitted)
    return _curve(fitted, frequency, quantile, _of_relation(Relation.gain), label)


def phase(fitted: FittedPair, frequency: Any, quantile: Any) -> xr.DataArray:
    first, second = fitted.labels
    radian = Unit.named("rad", _covariance_unit(fitted).registry)
    label = "phase", f"phase by which {second.long_name} leads {first.long_name}", radian
    return _curve(fitted, frequency, quantile, _of_relation(Relation.phase), label)


def csd(fitted: FittedPair, frequency: Any) -> xr.DataArray:
    def density(estimate: PairEstimate, omega: Floats, _: Floats) -> Any:
        return 2 * tau * estimate.cross.spectrum(omega)

    unit = _covariance_unit(fitted) * fitted.first.schema.axis.lag_unit
    label = "csd", f"cross-spectral density of {fitted.subject}", unit
    return _curve(fitted, frequency, None, density, label)


def rotary(fitted: FittedPair, frequency: Any, quantile: Any) -> xr.Dataset:
    (east, north), spectra = fitted.labels, {}
    what = f"The north component {north.name!r}"
    factor = float(convert(np.ones(2), north.unit.difference, east.unit.difference, what)[0])

    def density(side: int, estimate: PairEstimate, omega: Floats, scores: Floats) -> Floats:
        return 2 * tau * estimate.rotary(np.abs(omega), factor, scores)[side]

    for side, name in enumerate(("clockwise", "anticlockwise")):
        label = name, f"{name} spectral density of {fitted.subject}", fitted.first.density_unit
        spectra[name] = _curve(fitted, frequency, quantile, partial(density, side), label)
    return xr.Dataset(spectra)


def cross_covariance(fitted: FittedPair, lag: Any) -> xr.DataArray:
    def covariance(estimate: PairEstimate, at: Floats, _: None) -> Floats:
        return estimate.cross.covariance(at)

    argument = read_lags(fitted.first, lags_of(fitted.successes) if lag is None else lag)
    label = "cross_covariance", f"cross-covariance of {fitted.subject}", _covariance_unit(fitted)
    return tabulate(fitted.first, fitted.estimates, argument, None, covariance, label)


def params(fitted: FittedPair) -> xr.Dataset:
    models, lag = fitted.first.models, fitted.first.schema.lag_unit
    entries = [{"delay": e.cross.delay, **e.diagnostics} if e else {} for e in fitted.estimates]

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
    fits = ([fit for record in each.records for fit in record.series] for each in estimates)
    step = np.median([max((fit.stop - fit.start) / fit.count for fit in own) for own in fits])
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


def _of_relation(read: Callable[[Relation, Floats], Floats]) -> _Curve:
    return lambda estimate, omega, scores: read(estimate.relation(omega, any(scores)), scores)


def _curve(
    fitted: FittedPair, frequency: Any, quantile: Any, curve: _Curve, label: tuple[str, str, Unit]
) -> xr.DataArray:
    """Read a curve in batches, with an infinite frequency made merely huge."""
    from scipy.special import ndtri

    def values(estimate: PairEstimate, at: Floats, levels: Floats | None) -> Any:
        scores = np.zeros(1) if levels is None else ndtri(levels)
        parts = (np.clip(tau * at[own], -1e100, 1e100) for own in batches(len(at)))
        return np.concatenate([curve(estimate, omega, scores) for omega in parts], axis=-1)

    frequency = omega_of(fitted.successes) / tau if frequency is None else frequency
    argument = read_frequencies(fitted.first, frequency)
    return tabulate(fitted.first, fitted.estimates, argument, quantile, values, label)
