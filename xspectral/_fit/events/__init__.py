"""Spikes and jumps."""
