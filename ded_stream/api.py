"""Depth from a file or an array, in Python."""
