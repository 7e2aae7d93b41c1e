"""What the user says about a recording. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True)
class ReadOptions:
    """Each is named as its flag, and wins over what the file says. Times are in seconds."""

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
