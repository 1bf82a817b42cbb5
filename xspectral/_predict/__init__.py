"""Kriging, and what follows from it."""
