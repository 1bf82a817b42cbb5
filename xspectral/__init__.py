"""Spectra, covariances and kriging of irregularly sampled 1-D data, for xarray."""
