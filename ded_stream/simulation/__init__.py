"""Scenes and detectors whose truth is known."""
