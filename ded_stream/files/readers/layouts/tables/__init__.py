"""A row per photon."""
