"""Realisations of the fitted process."""
