"""The result of fitting two records. Its methods leave the work to other modules."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import xarray as xr

from xspectral._labelled.pair import curves, prediction, storage, summary
from xspectral._labelled.pair.estimation import FittedPair
from xspectral._labelled.results.places import Query
from xspectral._labelled.spectral_fit import Series, SpectralFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class CrossFit:
    """The cross-spectrum of two records, and all that follows from it.

    `fit_cross` and `from_dataset` make one. It never changes, and it can be pickled. Arguments and
    units are as in `SpectralFit`, and `frequency` and `quantile` as in `SpectralFit.psd`.
    """

    _fitted: FittedPair

    @property
    def first(self) -> SpectralFit:
        """The first record's fit. Its spectrum is the joint fit's, so it has learnt from both."""
        return SpectralFit(self._fitted.first)

    @property
    def second(self) -> SpectralFit:
        """Likewise, the second's. Its coordinate is counted in the unit of the first's."""
        return SpectralFit(self._fitted.second)

    @property
    def params(self) -> xr.Dataset:
        """``delay``, ``delay_error``, ``p_value`` and ``converged``.

        The delay is positive where the second record follows the first. The p-value is that of no
        relation, and allows for red spectra and for the search over delays. Above 0.05 the delay
        is held at zero, and its error is that of a guess.
        """
        return curves.params(self._fitted)

    def coherence(self, frequency: Any = None, quantile: Any = None) -> xr.DataArray:
        """Return the squared coherence of the two signals, without their noise, from 0 to 1."""
        return curves.coherence(self._fitted, frequency, quantile)

    def gain(self, frequency: Any = None, quantile: Any = None) -> xr.DataArray:
        """Return ``abs(csd) / first.psd``, in units of the second for each unit of the first."""
        return curves.gain(self._fitted, frequency, quantile)

    def phase(self, frequency: Any = None, quantile: Any = None) -> xr.DataArray:
        """Return the angle of `csd`, from -π to π radians. It is negative where the second lags.

        Quantiles lie about it and are not wrapped. They are π from it where any phase would fit.
        """
        return curves.phase(self._fitted, frequency, quantile)

    def csd(self, frequency: Any = None) -> xr.DataArray:
        """Return the complex cross-spectral density: one-sided, as `scipy.signal.csd` has it."""
        return curves.csd(self._fitted, frequency)

    def rotary(self, frequency: Any = None, quantile: Any = None) -> xr.Dataset:
        """Return the ``clockwise`` and ``anticlockwise`` spectra of a current or a wind.

        The first record is its east component, and the second its north one. The two spectra are
        one-sided, in the first's unit, and add up to those of the two components.
        """
        return curves.rotary(self._fitted, frequency, quantile)

    def cross_covariance(self, lag: Any = None) -> xr.DataArray:
        """Return the covariance of the first at x with the second at x + `lag`."""
        return curves.cross_covariance(self._fitted, lag)

    def krige(
        self,
        at: Any,
        data: Any = None,
        include_nugget: bool = False,
        *,
        block: Any = None,
        derivative: int = 0,
        quantile: Any = None,
        max_gap: Any = None,
    ) -> xr.Dataset:
        """Predict the second record from both. The result is lazy if the data or targets are.

        Parameters
        ----------
        at, include_nugget, block, derivative, quantile
            As in `SpectralFit.krige`.
        data : tuple of two DataArrays, or Dataset, optional
            Both records. By default the fitted data, which a saved fit does not hold.
        max_gap : float, Quantity or duration, optional
            Gives NaN in the longer gaps of the second record.

        Returns
        -------
        Dataset
            ``prediction`` and its ``variance``, and ``interval`` if there are quantiles.
        """
        query = Query(at, data, None, include_nugget, max_gap, quantile, block, derivative)
        return prediction.krige(self._fitted, query)

    def to_dataset(self) -> xr.Dataset:
        """Return the model without the data, ready for ``to_netcdf`` or ``to_zarr``."""
        return storage.to_dataset(self._fitted)

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        """Restore what `to_dataset` returned. Nothing in it is unpickled or evaluated."""
        return cls(storage.from_dataset(saved))

    def plot(self, *, ax: "Axes | Sequence[Axes] | None" = None, series: Series = None) -> "Figure":
        """Draw the coherence, gain, phase and cross-correlation, as `SpectralFit.plot` draws."""
        from xspectral._labelled.pair import plots

        return plots.overview(self._fitted, series, ax)

    def __repr__(self) -> str:
        return summary.page(self._fitted).text()

    def _repr_html_(self) -> str:
        return summary.page(self._fitted).html()
