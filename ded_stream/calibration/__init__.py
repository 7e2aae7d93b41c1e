"""Measures a rig from its own recordings: dead time, afterpulsing, pulse, time zero, hot pixels."""
