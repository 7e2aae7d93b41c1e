"""From counts to signal, delay and background, with their errors."""
