"""Readers of recordings, by format and layout."""
