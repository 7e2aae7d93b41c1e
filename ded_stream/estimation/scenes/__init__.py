"""Beyond one pulse on a flat background. Start reading at `analysis.py`."""
