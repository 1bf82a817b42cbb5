"""Kriging, cross-validation and simulation, section by section."""
