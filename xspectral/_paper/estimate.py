"""Yang and Zhu's estimator, and the HHC baseline, from pair sums and the small-lag variogram."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xspectral._base.errors import EmptySeriesError
from xspectral._base.options import Options
from xspectral._base.points import Floats
from xspectral._model.aliasing import tail_scale
from xspectral._model.closed_form import SLOPE_RANGE, ClosedFormModel
from xspectral._model.interface import Estimate, SeriesFit
from xspectral._paper import decay_rate
from xspectral._paper.spline import cross_validated_smoothing, penalties, spline_coefficients

_SLOPE_UNKNOWN = decay_rate.Slope(1.0, 0.5)
_PILOT = 0.125
"""The share of the smoothing in the rougher spline by which its bias is judged."""
_MOST_DOUBLINGS = 40
_MUCH_CLIPPED = 0.25
_REMEDY = "The default fit, refine=True, has no such limit."


@dataclass(frozen=True)
class Evidence:
    """All that the closed form takes from the data."""

    cutoff: float
    pairs: Floats
    """S_k and n_k, as two rows."""
    squares: float
    """The part of S_0 that pairs each point with itself."""
    error_variance: float
    """The known measurement variances, summed."""
    small_lags: Floats
    """Totals of the variogram without the known errors. Empty if no rate is wanted."""


def estimate(evidence: Evidence, series: Sequence[SeriesFit], options: Options) -> Estimate:
    """Return the closed form, with a note for each of its assumptions that the record breaks."""
    count = sum(one.count for one in series)
    nugget, smoothing = options.nugget or 0.0, options.smoothing
    if smoothing is None:
        smoothing = cross_validated_smoothing(*evidence.pairs)
    model = _spline_model(evidence, count, smoothing, nugget)
    diagnostics: dict[str, float] = {}
    if options.method != "hhc":
        positive = _at_cutoff(model) > 0
        if not positive and options.smoothing is None:
            # Double λ until φ is positive, if it ever is: with no tail, kriging overshoots wildly.
            for candidate in smoothing * 2.0 ** np.arange(1, _MOST_DOUBLINGS + 1):
                if _at_cutoff(smoother := _spline_model(evidence, count, candidate, nugget)) > 0:
                    model, smoothing = smoother, float(candidate)
                    break
        model, diagnostics = _with_tail(model, evidence, count, options)
        diagnostics["tail_scale_positive"] = float(positive)
    if not model.variance > 0:
        raise EmptySeriesError(
            "has no variance left once its trend, errors and nugget are taken out. "
            "Give smaller errors, a smaller nugget or a simpler trend."
        )
    diagnostics |= {"smoothing": smoothing, "clipped_fraction": model.clipped_fraction}
    return Estimate(model, options, tuple(series), diagnostics, _notes(model, diagnostics))


def _spline_model(
    evidence: Evidence, count: int, smoothing: float, nugget: float
) -> ClosedFormModel:
    sums, counts = evidence.pairs
    coefficients = spline_coefficients(sums, counts, smoothing)
    periodogram = counts * coefficients / count
    # Noise is in the product of a point with itself, and in no other.
    noise = count * nugget + evidence.error_variance
    coefficients[0] -= noise / counts[0]
    weights = counts + penalties(len(counts), smoothing)
    biases = np.zeros((2, len(counts)))
    # Distinct points that share a node pull c_0 below the variance.
    biases[0, 0] = coefficients[0] - (evidence.squares - noise) / count
    shrinkage = 1 - counts / np.maximum(weights, 1.0)
    biases[1] = -shrinkage * spline_coefficients(sums, counts, _PILOT * smoothing)
    return ClosedFormModel(
        cutoff=evidence.cutoff,
        coefficients=coefficients,
        decay_rate=np.nan,
        tail_scale=0.0,
        nugget=nugget,
        periodogram=periodogram,
        # The Bayesian error of a smoothing spline (Wahba, 1983).
        coefficient_errors=1 / np.sqrt(np.maximum(weights, 1.0)),
        biases=biases,
        decay_rate_error=0.0,
    )


def _at_cutoff(model: ClosedFormModel) -> float:
    """Return f_Δ(ω_c)."""
    first, odd, even = model.coefficients[0], model.coefficients[1::2], model.coefficients[2::2]
    return float(first + 2 * (even.sum() - odd.sum())) / (2 * model.cutoff)


def _slope(evidence: Evidence, count: int, options: Options) -> decay_rate.Slope:
    totals, nugget = evidence.small_lags, options.nugget or 0.0
    if options.max_lag is None:
        # The lags of so many of the closest pairs shrink as N^(-1/3), as Theorem 1 asks.
        return decay_rate.regress(totals, nugget, wanted=4 * count ** (2 / 3))
    if np.count_nonzero(totals[:, 0]) < 2:
        raise EmptySeriesError(
            f"has fewer than two different lags up to max_lag={options.max_lag:.4g}, so they give "
            "no decay rate. Raise max_lag, or leave it out.",
            "coordinate",
        )
    return decay_rate.regress(totals, nugget)._replace(max_lag=options.max_lag)


def _with_tail(
    model: ClosedFormModel, evidence: Evidence, count: int, options: Options
) -> tuple[ClosedFormModel, dict[str, float]]:
    if options.decay_rate is None:
        slope = _slope(evidence, count, options)
        known = _SLOPE_UNKNOWN if np.isnan(slope.value) else slope
        rate, error = float(np.clip(known.value, *SLOPE_RANGE)) + 1, known.error
        in_range = SLOPE_RANGE[0] <= slope.value <= SLOPE_RANGE[1]
    else:
        slope, rate, error, in_range = decay_rate.Slope(), options.decay_rate, 0.0, True
    scale = tail_scale(rate, _at_cutoff(model))
    diagnostics = {
        "max_lag": slope.max_lag,
        "variogram_slope": slope.value,
        "decay_rate_error": error,
        "decay_rate_in_range": float(in_range),
    }
    tailed = replace(model, decay_rate=rate, tail_scale=max(scale, 0.0), decay_rate_error=error)
    return tailed, diagnostics


def _notes(model: ClosedFormModel, diagnostics: dict[str, float]) -> tuple[str, ...]:
    notes = []
    if not diagnostics.get("decay_rate_in_range", True):
        slope = diagnostics["variogram_slope"]
        found = "cannot be measured" if np.isnan(slope) else f"is {slope:.2f}, not inside (0, 2)"
        notes.append(
            f"The slope of the log variogram at small lags {found}, so the decay rate was set to "
            f"{model.decay_rate:.2f}. The record may be noisy or very smooth. {_REMEDY}"
        )
    if not diagnostics.get("tail_scale_positive", True):
        outcome = (
            f"The smoothing was raised to {diagnostics['smoothing']:.3g}, where it is."
            if model.tail_scale
            else "With no tail, kriging may overshoot wildly. Raise `smoothing`, or lower `cutoff`."
        )
        notes.append(f"The tail scale φ was not positive. {outcome} {_REMEDY}")
    if model.clipped_fraction > _MUCH_CLIPPED:
        notes.append(
            f"The spectrum was negative, and clipped to zero, over {model.clipped_fraction:.0%} of "
            f"the band: sampling noise buries those frequencies. {_REMEDY}"
        )
    return tuple(notes)
