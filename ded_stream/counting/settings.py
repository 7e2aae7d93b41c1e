"""How to count. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CountSettings:
    """The bins and windows to count in. Each setting is named as its flag.

    Times are in seconds of the detector's time, not of the wall clock.

    Attributes:
        bin_width: The width of a bin, which is rounded to whole ticks. None chooses about a
            quarter of the pulse's σ.
        every: The time between frames. None gives one frame per window, or, with no window,
            one at the run's end.
        window: How far back a frame looks. None looks back to the run's start.
    """

    bin_width: float | None = None
    every: float | None = None
    window: float | None = None
