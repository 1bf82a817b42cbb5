"""The ``.spectral`` accessor of DataArray and Dataset."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xspectral._labelled import statistics, track
from xspectral._labelled.fit_yz import fit_hhc, fit_yz

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _method(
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
