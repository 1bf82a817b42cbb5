"""Kriging and simulation: a model and plain arrays in, predictions out."""
