"""The result of a fit. Its methods document the interface and leave the work to other modules."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.reading.selection import Labelled
from xspectral._labelled.results import curves, params, peaks, prediction, summary, validation
from xspectral._labelled.results.places import Query
from xspectral._labelled.storage import dataset as storage

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Series = Mapping[Hashable, Any] | Hashable


@dataclass(frozen=True, eq=False, repr=False)
class SpectralFit:
    """A spectrum, and all that follows from it, for one series or many.

    `fit_yz`, `fit_hhc` and `from_dataset` make one. It never changes, and it can be pickled.

    An argument with a unit takes a bare number in the coordinate's unit, a Quantity, or, on a
    date axis, dates or durations. A DataArray brings its own dimensions, and may share those of
    the series. Results are Quantities if the input was, and otherwise have ``units`` attributes.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import xspectral
    >>> rng = np.random.default_rng(0)
    >>> x = np.sort(rng.uniform(0, 100, 300))
    >>> y = np.sin(x / 3) + rng.normal(0, 0.1, 300)
    >>> record = xr.DataArray(y, {"x": ("x", x, {"units": "km"})}, attrs={"units": "mGal"})
    >>> fit = record.spectral.fit_yz()
    >>> fit.psd().attrs["units"]
    'mGal^2 km'
    >>> fit.krige([4.7, 14.1])["prediction"].values.round()
    array([ 1., -1.])
    >>> fit.simulate(np.arange(50), size=3, seed=1).shape
    (3, 50)
    >>> saved = fit.to_dataset()
    >>> xspectral.SpectralFit.from_dataset(saved).params.equals(fit.params)
    True
    """

    _fitted: Fitted

    @property
    def params(self) -> xr.Dataset:
        """The numbers of the fit, each with a ``long_name`` and its unit.

        They are ``cutoff``, ``decay_rate``, ``fractal_dimension``, ``tail_scale``, ``variance``,
        ``nugget``, ``correlation_length``, ``smoothing``, ``mean``, ``count``, the method's own
        diagnostics, and a ``trend_<term>`` for each term of the trend. A name that ends in
        ``_error`` is a standard error. The manual's page on conventions defines each.
        """
        return params.params(self._fitted)

    def spectrum(self, omega: Any = None, quantile: Any = None) -> xr.DataArray:
        """Return the two-sided density f(ω), where C(h) = 2 ∫₀^∞ f(ω) cos(ωh) dω.

        Parameters
        ----------
        omega : array_like, optional
            In radians for each unit of the coordinate. By default log-spaced from one cycle a
            record to twice the cutoff, and dense across each narrow peak.
        quantile : float or sequence of float, optional
            Gives pointwise confidence limits instead, on a ``quantile`` dimension.

        Returns
        -------
        DataArray
            On ``omega``, in the values' unit squared times the coordinate's. It has no nugget.
        """
        return curves.spectrum(self._fitted, omega, quantile)

    def psd(self, frequency: Any = None, quantile: Any = None) -> xr.DataArray:
        """Return the one-sided density S(ν) = 4π f(2πν), whose integral is the variance.

        Parameters
        ----------
        frequency : array_like, optional
            In cycles for each unit of the coordinate. The default is as in `spectrum`.
        quantile : float or sequence of float, optional
            Gives pointwise confidence limits instead, on a ``quantile`` dimension.

        Returns
        -------
        DataArray
            On ``frequency``, with a ``period`` coordinate. It has no nugget.
        """
        return curves.psd(self._fitted, frequency, quantile)

    def covariance(self, lag: Any = None) -> xr.DataArray:
        """Return C(h) on ``lag``, without the nugget, in the values' unit squared."""
        return curves.covariance(self._fitted, lag)

    def variogram(self, lag: Any = None) -> xr.DataArray:
        """Return nugget + C(0) - C(h) on ``lag``, in the values' unit squared."""
        return curves.variogram(self._fitted, lag)

    def band_variance(self, low: Any, high: Any) -> xr.DataArray:
        """Return the integral of `psd` from `low` to `high` cycles a unit. `high` may be inf."""
        return curves.band_variance(self._fitted, low, high)

    def slope(self, low: Any, high: Any) -> xr.Dataset:
        """Return the log-log ``slope`` of `psd` from `low` to `high` cycles a unit.

        It is negative for a red spectrum. ``slope_error`` is its standard error.
        """
        return curves.slope(self._fitted, low, high)

    def peaks(
        self, low: Any = None, high: Any = None, *, data: Labelled | None = None
    ) -> xr.Dataset:
        """Test for peaks above the smooth background, under the record's own sampling.

        Parameters
        ----------
        low, high : float or Quantity, optional
            The range to search, in cycles for each unit of the coordinate. `high` may pass the
            Nyquist frequency of the median step, which is its default.
        data : DataArray or Dataset, optional
            The data that were fitted, which a saved fit does not hold.

        Returns
        -------
        Dataset
            ``frequency``, ``period``, ``variance``, ``amplitude``, ``phase``, their errors and
            ``p_value`` on ``peak``, most significant first. The p-value allows for the search over
            the range. The best candidate that is not significant is listed too, so select by
            ``p_value``.
        """
        return peaks.peaks(self._fitted, low, high, data)

    def periodogram(
        self, low: Any = None, high: Any = None, *, data: Labelled | None = None
    ) -> xr.Dataset:
        """Return the unsmoothed evidence for `psd`, free of leakage.

        Parameters
        ----------
        low, high, data
            As in `peaks`.

        Returns
        -------
        Dataset
            On ``frequency``: ``power``, which scatters about `psd` plus the noise floor, and the
            ``threshold`` that the smooth background passes, anywhere in the range, in one record
            of twenty.
        """
        return peaks.periodogram(self._fitted, low, high, data)

    def spectrogram(
        self, window: Any = None, frequency: Any = None, *, data: Labelled | None = None
    ) -> xr.DataArray:
        """Return `periodogram`'s power in windows that slide along the record.

        Parameters
        ----------
        window : float, Quantity or duration, optional
            The windows' length. A longer one resolves frequency better, and place worse.
        frequency : array_like, optional
            In cycles for each unit of the coordinate.
        data : DataArray or Dataset, optional
            As in `peaks`.

        Returns
        -------
        DataArray
            On the coordinate and ``frequency``, in the units of `psd`.
        """
        return peaks.spectrogram(self._fitted, window, frequency, data)

    def krige(
        self,
        at: Any,
        data: Labelled | None = None,
        include_nugget: bool = False,
        *,
        block: Any = None,
        derivative: int = 0,
        covariates: Any = None,
        quantile: Any = None,
        max_gap: Any = None,
    ) -> xr.Dataset:
        """Predict the record at new places. The result is lazy if the data or targets are.

        Parameters
        ----------
        at : scalar, array_like, DataArray or Dataset
            The targets, as in `DataArray.interp`. A Dataset or DataFrame holds them under the
            coordinate's name. Targets that carry the labels of ``by``, as a coordinate or in a
            Dataset, each use their own label's series.
        data : DataArray or Dataset, optional
            What to predict from. By default the fitted data, which a saved fit does not hold.
        include_nugget : bool, default False
            Gives the variance of a new observation, and not of the signal.
        block : float, Quantity, duration or array_like of them, optional
            Predicts means over intervals centred on the targets: of one width, or each of its own.
        derivative : {0, 1}
            1 predicts slopes, which exist if the decay rate is above 3.
        covariates : mapping or array_like, optional
            The trend's covariates at the targets, unless `at` holds them.
        quantile : float or sequence of float, optional
            Adds ``interval``, the quantiles of what is predicted, on a ``quantile`` dimension.
        max_gap : float, Quantity or duration, optional
            Gives NaN where the valid points on either side lie further apart than this, as in
            `DataArray.interpolate_na`, and beyond the ends of the data.

        Returns
        -------
        Dataset
            ``prediction`` and its ``variance``, which includes the uncertainty of the trend.
        """
        query = Query(at, data, covariates, include_nugget, max_gap, quantile, block, derivative)
        return prediction.krige(self._fitted, query)

    def filter(
        self,
        at: Any = None,
        low: Any = None,
        high: Any = None,
        quantile: Any = None,
        *,
        taper: float = 0.0,
        data: Labelled | None = None,
        covariates: Any = None,
        max_gap: Any = None,
    ) -> xr.Dataset:
        """Estimate the part of the record between two frequencies, with no interpolation first.

        Bands that tile the frequencies add up to `krige`. Under a transform, it is the transformed
        variable that is filtered. The result is lazy if the data or targets are.

        Parameters
        ----------
        at : optional
            As in `krige`. By default the data's own locations, with their dimensions.
        low, high : float or Quantity, optional
            In cycles for each unit of the coordinate. Without `low` it is a low-pass, which holds
            the trend and the jumps too. Without `high` it is a high-pass, free of the noise.
        taper : float, default 0
            Softens each edge to a half cosine this wide, as a share of its frequency, up to 1. A
            sharp edge rings for many periods around a sudden event.
        quantile, data, covariates, max_gap : optional
            As in `krige`.

        Returns
        -------
        Dataset
            ``prediction`` and the ``variance`` of its error, and ``interval`` for quantiles.
        """
        query = Query(at, data, covariates, False, max_gap, quantile)
        return prediction.filtered(self._fitted, query, low, high, taper)

    def decompose(
        self,
        at: Any = None,
        quantile: Any = None,
        *,
        separate: Any = None,
        data: Labelled | None = None,
        covariates: Any = None,
        max_gap: Any = None,
    ) -> xr.Dataset:
        """Split the record into its trend, cycles, jumps and remaining signal.

        They add up to `krige`. Under a transform, it is the transformed variable that is split. The
        result is lazy if the data or targets are.

        Parameters
        ----------
        at : optional
            As in `krige`. By default the data's own locations, with their dimensions.
        separate : period, name of a covariate, or a list of them, optional
            Takes each out of the cycles or the trend, as a component of its own, such as
            ``"cycle 365.25"`` or ``"pressure"``.
        quantile, data, covariates, max_gap : optional
            As in `krige`.

        Returns
        -------
        Dataset
            As `filter`, on ``component``: "trend", "cycles", "jumps" and "signal". The jumps are
            zero before the first. Errors of components are correlated, so variances do not add up.
        """
        query = Query(at, data, covariates, False, max_gap, quantile)
        return prediction.decomposed(self._fitted, query, separate)

    def simulate(
        self,
        at: Any,
        *,
        size: int = 1,
        seed: int | np.random.Generator | None = None,
        conditional: bool = True,
        data: Labelled | None = None,
        include_nugget: bool = False,
        covariates: Any = None,
        max_gap: Any = None,
    ) -> xr.DataArray:
        """Draw realisations of the record. The result is lazy if the data or targets are.

        Parameters
        ----------
        at, data, covariates, max_gap
            As in `krige`.
        size : int, default 1
            The length of the ``realization`` dimension.
        seed : int or Generator, optional
            One seed gives the same values for any chunking.
        conditional : bool, default True
            Whether the realisations honour the data, or only the spectrum and the trend.
        include_nugget : bool, default False
            Adds the noise of new observations.
        """
        query = Query(at, data, covariates, include_nugget, max_gap)
        return prediction.simulate(self._fitted, query, size, seed, conditional)

    def cross_validate(self, gap: Any = None, *, data: Labelled | None = None) -> xr.Dataset:
        """Predict each point from the others. The result is lazy if the data are.

        Parameters
        ----------
        gap : float, Quantity or duration, optional
            Leaves out an interval of this width about each point, and not the point alone.
        data : DataArray or Dataset, optional
            As in `krige`.

        Returns
        -------
        Dataset
            For each point, aligned with the input: ``prediction``, the ``variance`` of its error,
            the standardised ``residual``, ``linear`` interpolation, and ``outlier``, so that
            ``record.where(~result.outlier)`` removes gross errors. For each series: ``rmse``, the
            ``coverage`` of the 95% interval, and ``skill``, which is 1 less the ratio of the RMSE
            to that of linear interpolation. With ``by="line"`` these lie along ``line_group``.
        """
        return validation.cross_validate(self._fitted, gap, data)

    def jumps(self, *, data: Labelled | None = None) -> xr.Dataset:
        """List the offsets in the record. One record in a hundred without any is said to have some.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            What to search. By default the fitted data, whose jumps even a saved fit holds.

        Returns
        -------
        Dataset
            ``location``, ``size``, ``size_error`` and ``p_value`` on ``jump``, in rising order of
            location. That is midway between two neighbouring points, and ``location_error`` is half
            their distance. The p-value allows for the search of the whole record.
        """
        return params.jumps(self._fitted, data)

    def instruments(self) -> xr.Dataset:
        """List the instruments that ``instrument=`` named.

        Returns
        -------
        Dataset
            ``count``, ``offset``, ``nugget`` and their errors on ``instrument``. The least noisy
            has an offset of zero, and predictions are on its scale. Under a transform, offsets and
            nuggets are those of the underlying variable. An offset that no series links to the
            least noisy instrument has an infinite error.
        """
        return params.instruments(self._fitted)

    def local_scales(self, at: Any = None, *, data: Labelled | None = None) -> xr.Dataset:
        """Return how much rougher and noisier than the fit the record is, along the coordinate.

        Parameters
        ----------
        at, data : optional
            As in `krige`. By default 1,000 targets span the fitted record.

        Returns
        -------
        Dataset
            ``signal`` and ``noise``, the factors on their standard deviations. Both are 1
            throughout a stationary record, and return to 1 far from the data.
        """
        return prediction.local_scales(self._fitted, at, data)

    def to_dataset(self) -> xr.Dataset:
        """Return the model without the data, ready for ``to_netcdf`` or ``to_zarr``."""
        return storage.to_dataset(self._fitted)

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        """Restore what `to_dataset` returned. Nothing in it is unpickled or evaluated."""
        return cls(storage.from_dataset(saved))

    def plot(
        self,
        *,
        ax: "Axes | Sequence[Axes] | None" = None,
        series: Series = None,
        data: Labelled | None = None,
    ) -> "Figure":
        """Draw the spectrum, the variogram and the kriged record. This needs matplotlib.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw, in that order. By default a new figure.
        series : label or mapping, optional
            Which of many series to show: ``3``, or ``{"profile": 3}``. By default the first.
            The spectra of the others are drawn faintly.
        data : DataArray or Dataset, optional
            As in `krige`. Without data, a saved fit shows its model alone.
        """
        return _plots().overview(self._fitted, series, data, ax)

    def plot_spectrum(
        self, *, ax: "Axes | None" = None, series: Series = None, data: Labelled | None = None
    ) -> "Axes":
        """Draw `psd` with its 95% band and peaks, over the `periodogram`. See `plot`."""
        return _plots().single("spectrum", self._fitted, series, data, ax)

    def plot_spectrogram(
        self,
        window: Any = None,
        frequency: Any = None,
        *,
        ax: "Axes | None" = None,
        series: Series = None,
        data: Labelled | None = None,
    ) -> "Axes":
        """Draw `spectrogram`, to show cycles that come and go. See `plot`."""
        view = self._fitted, series, data, ax
        return _plots().single("spectrogram", *view, window=window, frequency=frequency)

    def plot_variogram(
        self, *, ax: "Axes | None" = None, series: Series = None, data: Labelled | None = None
    ) -> "Axes":
        """Draw the fitted variogram over that of the detrended, declustered data. See `plot`."""
        return _plots().single("variogram", self._fitted, series, data, ax)

    def plot_kriging(
        self, *, ax: "Axes | None" = None, series: Series = None, data: Labelled | None = None
    ) -> "Axes":
        """Draw the kriged record and its 95% interval over the data. See `plot`."""
        return _plots().single("kriging", self._fitted, series, data, ax)

    def plot_decomposition(
        self,
        separate: Any = None,
        *,
        ax: "Sequence[Axes] | None" = None,
        series: Series = None,
        data: Labelled | None = None,
    ) -> "Figure":
        """Draw the data above each component of `decompose` that the record has. See `plot`."""
        return _plots().decomposition(self._fitted, separate, series, data, ax)

    def plot_cross_validation(
        self, *, ax: "Axes | None" = None, series: Series = None, data: Labelled | None = None
    ) -> "Axes":
        """Draw the standardised residuals of `cross_validate`, and the outliers. See `plot`."""
        return _plots().single("cross_validation", self._fitted, series, data, ax)

    def plot_local_scales(
        self, *, ax: "Axes | None" = None, series: Series = None, data: Labelled | None = None
    ) -> "Axes":
        """Draw `local_scales` along the record, and its jumps. See `plot`."""
        return _plots().single("local_scales", self._fitted, series, data, ax)

    def __repr__(self) -> str:
        return summary.page(self._fitted).text()

    def _repr_html_(self) -> str:
        return summary.page(self._fitted).html()


def _plots() -> Any:
    from xspectral._labelled.plots import figures

    return figures
