"""Validating, splitting and joining packets."""
