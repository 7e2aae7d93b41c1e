"""How a real rig departs from the model. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ded_stream.errors import DedStreamError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

MAX_PHOTONS = 1e6
"""In one period, from one source."""

_LIMITS = {
    "velocity": (-1e6, 1e6),
    "speckle": (0.0, 1e3),
    "fog": (0.0, MAX_PHOTONS),
    "fog_scale": (1e-15, 1.0),
    "glare": (0.0, MAX_PHOTONS),
    "reflection": (0.0, MAX_PHOTONS),
    "reflection_depth": (0.0, 1e9),
    "second_lidar": (0.0, MAX_PHOTONS),
    "second_lidar_period": (0.1, 10.0),
    "afterpulsing": (0.0, 0.5),
    "afterpulse_decay": (0.0, 1.0),
    "uneven_bins": (0.0, 1.0),
}


@dataclass(frozen=True, eq=False)
class Effects:
    """What the ideal model leaves out. By default every effect is off.

    Jitter is the rig's `jitter_s`. A scene with no signal has no target.

    Attributes:
        broadening: The return's width over the pulse's, from 0.1 to 10: a number, or an image
            shaped (rows, columns). It is rounded to 0.01. A wider return is the pulse blurred by
            a Gaussian, and a narrower one is the pulse compressed.
        velocity: How fast every surface recedes from its place in the scene, in m/s.
        speckle: The relative standard deviation of a return's energy from pulse to pulse, which
            follows a Gamma distribution. Fully developed speckle has 1.
        fog: Backscatter, in photons per period. Its delay follows a Gamma distribution of shape 2.
        fog_scale: That distribution's scale, and so the delay of its peak, in seconds.
        glare: A Gaussian hump at 0.6 periods with a σ of 0.1 periods, in photons per period.
        reflection: A sharp return in every pixel, such as a window's, in photons per period.
        reflection_depth: Where that return is, in metres.
        second_lidar: Another laser's pulses, in photons per pulse. The first is at 0.7 periods.
        second_lidar_period: That laser's period, in this rig's periods.
        afterpulsing: The probability that an avalanche causes another after its dead time.
        afterpulse_decay: The mean wait for that after the dead time, in seconds. It is exponential.
        paralyzable: Whether a photon that finds the detector dead starts the dead time again.
        uneven_bins: The relative standard deviation of the ticks' widths (differential
            nonlinearity). The pattern repeats every 32 ticks, and is the same for every seed.
        stated_dead_time: The dead time that the packets declare in place of the rig's, in seconds.
        stated_pulse_sigma: The σ of a Gaussian pulse that they declare, in seconds.
        stated_jitter: The jitter that they declare, in seconds. Zero leaves it unstated.

    Raises:
        DedStreamError: If a value is out of range.
    """

    broadening: "ArrayLike" = 1.0
    velocity: float = 0.0
    speckle: float = 0.0
    fog: float = 0.0
    fog_scale: float = 8e-9
    glare: float = 0.0
    reflection: float = 0.0
    reflection_depth: float = 1.5
    second_lidar: float = 0.0
    second_lidar_period: float = 1.00002
    afterpulsing: float = 0.0
    afterpulse_decay: float = 5e-9
    paralyzable: bool = False
    uneven_bins: float = 0.0
    stated_dead_time: float | None = None
    stated_pulse_sigma: float | None = None
    stated_jitter: float | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if not low <= value <= high:
                raise DedStreamError(f"{name} must be from {low:g} to {high:g}, not {value}")
