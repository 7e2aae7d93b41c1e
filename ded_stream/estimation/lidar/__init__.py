"""The compiled lidar estimators. Start reading at `default.py`."""
