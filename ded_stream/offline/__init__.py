"""Estimating, counting and calibrating with no service."""
