"""Further surfaces in a pixel."""
