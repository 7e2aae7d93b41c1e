"""How to count. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CountSettings:
    """Each is named as its flag. Times are in seconds of the detector's time."""

    bin_width: float | None = None
    """None chooses one from the pulse."""
    every: float | None = None
    """How often a frame is made. None: once a window, or, without one, only at the run's end."""
    window: float | None = None
    """How far back a frame looks. None: to the run's start."""
