"""The HTTP role: health, metrics, the API and the dashboard."""
