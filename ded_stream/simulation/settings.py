"""What to simulate. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass
from typing import Literal

SWEEP_S = 0.2048
"""How long the street's rig takes to scan it once."""


@dataclass(frozen=True)
class SimulateSettings:
    """Each is named as its flag. None leaves it to the scene. Times are in seconds."""

    scene: Literal["street", "wall"] | None = None
    depth: float | None = None
    signal: float | None = None
    background: float | None = None
    shape: tuple[int, int] | None = None
    scan: bool | None = None
    pulses: int | None = None
    duration: float | None = None
    seed: int = 0
    broadening: tuple[float, float] = (1.0, 1.0)
    """In the first pixel and in the last."""
