"""Recordings, pulses and results on disk: one module a format."""
