"""Cycles: the periodogram, the lines that it proposes, and their significance."""
