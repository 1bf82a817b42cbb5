"""Spectra, covariances and kriging of irregularly sampled 1-D data, for xarray.

Importing the package registers the ``.spectral`` accessor on DataArray and Dataset.
"""

from xspectral import _accessor  # noqa: F401
from xspectral._base.errors import SpectralWarning
from xspectral._labelled.cross_fit import CrossFit
from xspectral._labelled.fit_cross import fit_cross
from xspectral._labelled.fit_yz import fit_hhc, fit_yz
from xspectral._labelled.spectral_fit import SpectralFit
from xspectral._labelled.statistics import empirical_variogram, pair_sums
from xspectral._labelled.track import along_track

__version__ = "0.3.0"

__all__ = [
    "CrossFit",
    "SpectralFit",
    "SpectralWarning",
    "__version__",
    "along_track",
    "empirical_variogram",
    "fit_cross",
    "fit_hhc",
    "fit_yz",
    "pair_sums",
]
