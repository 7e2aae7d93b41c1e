"""Recordings and pulses saved as text."""
