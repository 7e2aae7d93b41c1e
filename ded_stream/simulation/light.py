"""A scene and its effects as trains of pulses on a flat background."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.pulse import GaussianPulse
from ded_stream.model.rig import Rig
from ded_stream.simulation.arrivals import tabulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene, image_of
from ded_stream.simulation.shapes import Shape, fog_shape, return_shapes
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

_GLARE_DELAY = 0.6
_GLARE_SIGMA = 0.1
_SECOND_LIDAR_DELAY = 0.7


class Light(NamedTuple):
    """What reaches the detector. The first five are shaped (pixels, trains)."""

    delay: Floats
    """Of a train's pulses, in its own periods."""
    signal: Floats
    """Photons per pulse."""
    table: Integers
    """Which pulse shape."""
    spacing: Floats
    """A train's period, in the rig's."""
    speckle: Floats
    """The relative variance of a pulse's energy."""
    background: Floats
    """Photons per period, shaped (pixels,)."""

    def from_period(self, first: int) -> "Light":
        """The same light, with time counted from the start of period `first`."""
        return self._replace(delay=self.delay - np.fmod(first, self.spacing) / self.spacing)


class _Train(NamedTuple):
    """A column of `Light`, but with its delay in the rig's periods."""

    delay: ArrayLike
    signal: ArrayLike
    table: ArrayLike
    spacing: float = 1.0
    speckle: float = 0.0


class Optics:
    """What a rig's effects make of any scene."""

    def __init__(self, rig: Rig, effects: Effects) -> None:
        self._rig = rig
        self._effects = effects
        self._reach = METRES_PER_SECOND_OF_DELAY * rig.cycle_s
        broadening = image_of(effects.broadening, rig.shape, "broadening").ravel().round(2)
        if not 0.1 <= broadening.min() <= broadening.max() <= 10:
            raise DedStreamError("the broadening (--broadening) must be from 0.1 to 10")
        widths, self._return_table = np.unique(broadening, return_inverse=True)
        *shapes, unbroadened = return_shapes(
            rig.pulse_shape.in_units_of(rig.cycle_s),
            (rig.jitter_s or 0.0) / rig.cycle_s,
            [*widths, 1.0],
        )
        self._stray: list[_Train] = []
        for shape, delay, signal, spacing in self._stray_light(unbroadened):
            if signal:
                self._stray.append(_Train(delay, signal, len(shapes), spacing))
                shapes.append(shape.in_units_of(spacing))
        self.tables = tabulate(shapes)

    def light(self, scene: Scene) -> Light:
        """The light, with time counted from the run's start."""
        pixels = self._rig.pixels
        depth, signal, background = scene.images(self._rig.shape)
        delay = np.nan_to_num(depth).reshape(pixels, -1) / self._reach
        # Steady motion is a Doppler shift of the period.
        spacing = 1 + self._effects.velocity / METRES_PER_SECOND_OF_DELAY
        returns = [
            _Train(delays, signals, self._return_table, spacing, self._effects.speckle**2)
            for delays, signals in zip(delay.T, signal.reshape(pixels, -1).T, strict=True)
        ]
        columns = (
            np.stack([np.broadcast_to(value, pixels) for value in values], axis=1)
            for values in zip(*returns, *self._stray, strict=True)
        )
        delays, signals, tables, spacings, speckles = columns
        return Light(
            ((delays - self._rig.origin_s / self._rig.cycle_s) / spacings) % 1.0,
            signals,
            tables.astype(np.int64),
            spacings.astype(np.float64),
            speckles.astype(np.float64),
            background.ravel(),
        )

    def _stray_light(self, pulse: Shape) -> list[tuple[Shape, float, float, float]]:
        """The shape, delay, signal and spacing of each train that is not a target's."""
        effects = self._effects
        return [
            (fog_shape(effects.fog_scale / self._rig.cycle_s), 0.0, effects.fog, 1.0),
            (GaussianPulse(_GLARE_SIGMA), _GLARE_DELAY, effects.glare, 1.0),
            (pulse, effects.reflection_depth / self._reach, effects.reflection, 1.0),
            (pulse, _SECOND_LIDAR_DELAY, effects.second_lidar, effects.second_lidar_period),
        ]
