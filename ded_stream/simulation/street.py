"""The demo: a scanning lidar above a sunlit street, with traffic, a wind turbine and open sky."""

import math
from functools import lru_cache

import numpy as np

from ded_stream.model.geometry import pixel_directions
from ded_stream.model.rig import Rig
from ded_stream.simulation.scenes import MovingScene, Scene
from ded_stream.simulation.settings import SWEEP_S
from ded_stream.simulation.solids import Solid, trace

RIG = Rig(
    shape=(80, 128),
    period_s=250e-9,
    tick_s=25e-12,
    dead_time_s=100e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
    scan=True,
)
FIELD_OF_VIEW = (60.0, 40.0)
FARTHEST = 32.2
DWELL = round(SWEEP_S / (RIG.pixels * RIG.cycle_s))

_GROUND = -3.0
_SIGNAL_AT_ONE_METRE = 900.0  # Photons per period, from a white wall.
_SKY, _SHADE, _SUNLIT_WHITE = 4.0, 1.5, 2.5  # Background photons per period.
_HUB = (24.0, -5.2, 4.3)


def street(shape: tuple[int, int], *, step_s: float) -> MovingScene:
    """The street. It moves once every `step_s`, since tracing it takes time."""
    rays = pixel_directions(shape, FIELD_OF_VIEW).reshape(-1, 3).T.copy()
    backdrop = trace(rays, _scenery())

    @lru_cache(maxsize=1)
    def still(step: int) -> Scene:
        view = trace(rays, _traffic(step * step_s), backdrop)
        solid = np.isfinite(view.distance)
        rough = 0.4 + 0.6 * view.facing  # Rough surfaces return light even at a glancing angle.
        signal = _SIGNAL_AT_ONE_METRE * view.albedo * rough / view.distance**2
        background = np.where(solid, _SHADE + _SUNLIT_WHITE * np.minimum(view.albedo, 1), _SKY)
        depth = np.where(solid, view.distance, np.nan)
        return Scene(depth.reshape(shape), signal.reshape(shape), background.reshape(shape))

    return lambda seconds: still(int(seconds / step_s))


def _standing(x: float, y: float, size: tuple[float, float, float], albedo: float) -> Solid:
    return Solid((x, y, _GROUND + size[2] / 2), size, albedo)


def _scenery() -> list[Solid]:
    solids = [
        Solid((14, 0, _GROUND - 0.5), (28, 34, 1), 0.42),
        _standing(13.6, 0, (7, 34, 0.02), 0.2),  # The road, and a crossing that leads over it.
        *(_standing(x, -0.5, (0.55, 3, 0.04), 0.9) for x in np.arange(10.7, 17, 1.15)),
        _standing(25, 9.5, (7, 7, 9), 0.7),
        _standing(29, 2.6, (5, 6, 5.6), 0.85),
        _standing(28, -9, (0.4, 17, 1.8), 0.8),
        _standing(_HUB[0] + 0.6, _HUB[1], (0.5, 0.5, _HUB[2] - _GROUND), 0.9),
        Solid(_HUB, (1.2, 0.9, 0.9), 0.9, rounded=True),
        _standing(9.4, -3.9, (0.12, 0.12, 2.6), 0.3),
        Solid((9.3, -3.9, _GROUND + 2.7), (0.05, 0.75, 0.75), 1.2, roll=math.pi / 4),  # A sign.
    ]
    for y in (7.2, 9.2, 11.2):
        solids += [Solid((21.5, y, z), (0.1, 1.1, 1.3), 0.16) for z in (-0.6, 1.9, 4.4)]
    solids += [Solid((26.5, y, 0.9), (0.1, 1.1, 1.2), 0.2) for y in (0.9, 2.9)]
    for x, y, width in ((19, 4.6, 3.2), (20, -9.3, 4.0)):
        crown = Solid((x, y, _GROUND + 1.8 + width / 2), (width, width, width * 1.1), 0.45, True)
        solids += [_standing(x, y, (0.4, 0.4, 2.2), 0.35), crown]
    return solids


def _traffic(seconds: float) -> list[Solid]:
    solids = [
        *_car(11.8, (seconds * 1.6 + 8) % 20 - 10, albedo=0.85),
        *_car(15.4, 12 - (seconds * 1.92 + 13) % 24, albedo=0.07),
    ]
    for blade in range(3):
        roll = 0.7 * seconds + 0.3 + blade * math.tau / 3
        centre = (_HUB[0] - 0.3, _HUB[1] + 1.9 * math.cos(roll), _HUB[2] + 1.9 * math.sin(roll))
        solids.append(Solid(centre, (0.15, 3.8, 0.75), 0.9, rounded=True, roll=roll))
    x, y, z = 13 + 2 * math.cos(seconds / 2), 0.6 + 1.5 * math.sin(seconds / 2), 3.1
    drone = [Solid((x, y, z), (0.6, 0.6, 0.4), 0.5, rounded=True)]
    drone += [Solid((x, y + side, z + 0.2), (0.6, 0.6, 0.12), 0.3) for side in (-0.5, 0.5)]
    return solids + drone


def _car(x: float, y: float, *, albedo: float) -> list[Solid]:
    return [
        Solid((x, y, _GROUND + 0.62), (1.7, 4.1, 0.65), albedo),
        Solid((x, y, _GROUND + 0.95), (1.6, 2.9, 1.3), albedo * 0.6, rounded=True),
        *(
            Solid((x - 0.85, y + axle, _GROUND + 0.36), (0.2, 0.75, 0.75), 0.05, rounded=True)
            for axle in (-1.3, 1.3)
        ),
    ]
