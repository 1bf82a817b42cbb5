"""Figures of a fit. Nothing imports this package, or matplotlib, until one is drawn."""
