"""Whether the model fits the counts."""
