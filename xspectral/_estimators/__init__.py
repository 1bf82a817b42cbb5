"""Estimators: plain arrays in, a model out."""
