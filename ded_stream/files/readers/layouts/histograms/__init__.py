"""Counts per bin, with or without a time axis."""
