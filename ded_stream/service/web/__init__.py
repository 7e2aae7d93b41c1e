"""The HTTP role: health, metrics and the dashboard."""
