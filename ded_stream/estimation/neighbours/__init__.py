"""Estimates that use a pixel's neighbours."""
