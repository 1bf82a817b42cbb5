"""The ``.spectral`` accessor of DataArray and Dataset."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate

import xarray as xr

from xspectral._labelled import statistics, track
from xspectral._labelled.cross_fit import CrossFit
from xspectral._labelled.fit_cross import fit_cross
from xspectral._labelled.fit_yz import fit_hhc, fit_yz


def _method[**Arguments, Result](
    function: Callable[Concatenate[Any, Arguments], Result],
) -> Callable[Concatenate[Any, Arguments], Result]:
    """Make a method that has the function's signature and docstring."""

    @wraps(function)
    def method(self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(self._obj, *args, **kwargs)

    return method


@xr.register_dataset_accessor("spectral")
@xr.register_dataarray_accessor("spectral")
class SpectralAccessor:
    """The functions of `xspectral`, as methods: ``ds.spectral.fit_yz()``."""

    def __init__(self, obj: xr.DataArray | xr.Dataset) -> None:
        self._obj = obj

    fit_yz = _method(fit_yz)
    fit_hhc = _method(fit_hhc)
    pair_sums = _method(statistics.pair_sums)
    empirical_variogram = _method(statistics.empirical_variogram)
    along_track = _method(track.along_track)

    def fit_cross(self, *records: Any, **options: Any) -> CrossFit:
        """Call `xspectral.fit_cross` on two variables of a Dataset, or on this array and another.

        That is ``ds.spectral.fit_cross("depth", "gravity")``, or ``da.spectral.fit_cross(other)``.
        """
        if isinstance(self._obj, xr.DataArray) and "first" not in options and len(records) < 2:
            records = (self._obj, *records)
        return fit_cross(*records, data=self._obj, **options)
