"""The two functions that make a fit."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

from xspectral._labelled.estimation.every_series import estimate
from xspectral._labelled.reading.options import flag
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.selection import Labelled
from xspectral._labelled.spectral_fit import SpectralFit

Trend = Literal["zero", "constant", "linear", "quadratic"]
Transform = Literal["log", "sqrt", "auto"] | float | None


def fit_yz(
    obj: Labelled,
    variable: Hashable | None = None,
    *,
    coord: Hashable | None = None,
    dim: Hashable | None = None,
    refine: bool = True,
    adaptive: bool = True,
    cutoff: Any = None,
    smoothing: float | None = None,
    max_lag: Any = None,
    decay_rate: float | None = None,
    nugget: Any = None,
    trend: Trend = "constant",
    periods: Any = None,
    covariates: Any = None,
    error: Any = None,
    pool: Hashable | Sequence[Hashable] | None = None,
    by: Any = None,
    time_unit: str = "day",
    transform: Transform = None,
    limits: Any = None,
    censored: Any = None,
    circular: Any = None,
    block: Any = None,
    instrument: Any = None,
) -> SpectralFit:
    """Fit a free-form spectrum with an algebraic tail to an irregularly sampled record.

    This is the estimator of Yang and Zhu, refined by likelihood. Rows may come in any order, and
    NaN is a missing value, as is one outside ``valid_range``. Other dimensions give one fit for
    each series. Chunked data are read two to five times, and never held in memory. A bare number
    is in the unit of the coordinate or the values.

    Parameters
    ----------
    obj : DataArray or Dataset
    variable : str, optional
        Which variable of a Dataset to fit. By default the only numeric one.
    coord : str, optional
        The index, other coordinate or data variable that places the values. It holds numbers,
        dates or durations, and may vary by series. By default the only candidate. Dimensions that
        the values lack make it an ensemble, such as of age models, whose members `pool` can join.
    dim : str, optional
        The dimension that each series runs along, where `coord` has several. By default the one
        along which it rises or falls, or else the longest.
    refine : bool, default True
        False stops at the paper's closed form.
    adaptive : bool, default True
        Lets the data call for local scales, heavy tails, spikes and jumps. False assumes one
        variance and no jump, counts any spikes as noise, and kriges from every value.
    cutoff : float or Quantity, optional
        Where the tail starts, in radians for each unit of the coordinate. By default it follows
        from the sampling rate.
    smoothing : float, optional
        The closed form's λ. By default it is chosen by cross-validation. It needs
        ``refine=False``, as does `max_lag`.
    max_lag : float, Quantity or duration, optional
        The largest lag of the variogram that sets the closed form's decay rate.
    decay_rate : float, optional
        Fixes γ, above 1, in the tail f(ω) = φ (ω/ω_c)^(-γ).
    nugget : float or Quantity, optional
        Fixes the variance of the noise. The closed form takes none unless it is given one.
    trend : {"constant", "zero", "linear", "quadratic"}
        The mean, as a polynomial in the coordinate.
    periods : float, Quantity, duration or a sequence of them, optional
        Known cycles, as further terms of the trend.
    covariates : str, array, or a sequence or mapping of them, optional
        Other variables, as further terms of the trend. Text gives each label an offset.
    error : str, array, float or Quantity, optional
        The standard error of each value. The nugget is noise beyond it.
    pool : str or sequence of str, optional
        Dimensions whose series share one spectrum, each with its own trend. It may name `by`.
    by : str, array, sequence of str or mapping of groupers, optional
        Splits a long table into series, and takes what `groupby` takes: ``"line"``,
        ``"time.month"`` or ``{"time": TimeResampler("YS")}``. A CF ragged array needs none.
    time_unit : str, default "day"
        The unit of lags if the coordinate holds dates or durations: "second", "hour", "year" ...
    transform : {"log", "sqrt", "auto"} or float, optional
        For skewed values: the function of them that is Gaussian. A number is a Box-Cox power, and
        "auto" chooses one. The spectrum and `params` are then those of the transformed variable.
        Predictions stay in the data's unit, and are means, so that totals come out right.
    limits : (low, high), optional
        The range that the quantity cannot leave, such as ``(0, None)`` for rain. A value at a limit
        says that the underlying variable is at it or beyond.
    censored : str or array, optional
        True or "<" where the truth lies below the value, which is then a detection limit, and ">"
        where it lies above. Unlike with `limits`, the quantity is predicted beyond that value.
    circular : float, optional
        For directions, the full turn: 360, 2π, or 180 for a strike.
    block : float, Quantity, duration, str, array or (start, end), optional
        Each value is a mean over an interval: of one width or its own, centred on the coordinate,
        or from its start to its end. The spectrum is that of the signal before averaging. CF bounds
        are used by default, if ``cell_methods`` says "mean" or "sum". 0 takes values as points.
    instrument : str or array, optional
        A label for each value. Each label has its own nugget and offset: see
        `SpectralFit.instruments`.

    Returns
    -------
    SpectralFit

    Warns
    -----
    SpectralWarning
        If the data or the fit deserve a look, or some series are too short and give NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import xspectral
    >>> rng = np.random.default_rng(0)
    >>> depth = np.sort(rng.uniform(0, 100, 500))
    >>> walk = np.cumsum(rng.normal(0, np.sqrt(np.diff(depth, prepend=0))))
    >>> fit = xspectral.fit_yz(xr.DataArray(walk, coords={"depth": depth}))
    >>> round(float(fit.params["decay_rate"]))
    2
    """
    method = "refined" if flag(refine, "refine") else "closed_form"
    return SpectralFit(estimate(obj, Request.of(locals(), method=method)))


def fit_hhc(
    obj: Labelled,
    variable: Hashable | None = None,
    *,
    coord: Hashable | None = None,
    dim: Hashable | None = None,
    cutoff: Any = None,
    smoothing: float | None = None,
    nugget: Any = None,
    trend: Trend = "constant",
    periods: Any = None,
    covariates: Any = None,
    error: Any = None,
    pool: Hashable | Sequence[Hashable] | None = None,
    by: Any = None,
    time_unit: str = "day",
    transform: Transform = None,
) -> SpectralFit:
    """Fit the spline of Huang, Hsing and Cressie: no tail, and no correction for aliasing.

    This is the paper's baseline. Its spectrum is zero beyond the cutoff, and its decay rate is
    NaN. The parameters are those of `fit_yz`.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import xspectral
    >>> noise = np.random.default_rng(0).normal(size=200)
    >>> fit = xspectral.fit_hhc(xr.DataArray(noise, coords={"x": np.arange(200)}))
    >>> float(fit.spectrum(4.0))
    0.0
    """
    return SpectralFit(estimate(obj, Request.of(locals(), method="hhc")))
