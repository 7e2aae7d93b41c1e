"""What the user says about a recording. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

Layout = Literal["histograms", "photon-times", "frames", "table"]
LAYOUTS: tuple[Layout, ...] = get_args(Layout)
COLUMN_NAMES = ("time", "tick", "period", "row", "column", "pixel", "channel", "counts", "-")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a recording. Each field is named as its flag, and overrides what the file says.

    Args:
        period: The laser's period, in seconds.
        tick: The unit of the file's times, or the width of a histogram's bins, in seconds.
        dead_time: The detector's dead time, in seconds.
        electronics_dead_time: The timing electronics' dead time, in seconds.
        gating: When the detector is armed again: at once, or at the start of a period.
        pulses: The number of laser periods for each pixel.
        pulse_sigma: The σ of a Gaussian pulse, in seconds.
        pulse: A file that holds the measured pulse.
        range_gate: The start and end of the part of each period to use, in seconds.
        variable: The name of the variable that holds the photons.
        channel: The only channel, curve or block to use.
        pulse_step: The time between the measured pulse's samples, in seconds.
        bin_axis: The axis of an array along which its bins, photons or frames run, from 0.
        jitter: The σ of timing noise that is added after detection, in seconds.
        layout: What an array holds.
        no_photon: The value that stands for no photon, in photon times or frames.
        shape: The rows and columns that a flat list of pixels forms.
        pixel_order: Whether that list goes row by row (the default) or column by column.
        columns: What each of a table's columns holds, in order, with "-" for one to skip.
        sync_channel: The channel that carries the laser's sync.
        shape_is_default: `shape` comes from settings that other commands share. A file whose
            pixels do not fit it is then read in its own shape, and not refused.
    """

    period: float | None = None
    tick: float | None = None
    dead_time: float | None = None
    electronics_dead_time: float | None = None
    gating: Literal["free-running", "synchronous"] | None = None
    pulses: int | None = None
    pulse_sigma: float | None = None
    pulse: Path | None = None
    range_gate: tuple[float, float] | None = None
    variable: str | None = None
    channel: int | None = None
    pulse_step: float | None = None
    bin_axis: int | None = None
    jitter: float | None = None
    layout: Layout | None = None
    no_photon: float | None = None
    shape: tuple[int, int] | None = None
    pixel_order: Literal["row", "column"] | None = None
    columns: tuple[str, ...] | None = None
    sync_channel: int | None = None
    shape_is_default: bool = False
