"""The compiled fit of one pulse to one pixel. `default.py` runs its steps."""
