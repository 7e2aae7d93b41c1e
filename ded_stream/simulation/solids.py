"""A small ray tracer for boxes and ellipsoids. Metres from the lidar: x ahead, y left, z up."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.model.arrays import Floats


class Solid(NamedTuple):
    centre: tuple[float, float, float]
    size: tuple[float, float, float]
    albedo: float
    rounded: bool = False
    """An ellipsoid, which fills the box of `size`."""
    roll: float = 0.0
    """Radians about the x axis."""


class View(NamedTuple):
    """What each ray meets first."""

    distance: Floats
    """Infinite where it meets nothing."""
    albedo: Floats
    facing: Floats
    """The cosine of the angle of incidence."""


def trace(rays: Floats, solids: list[Solid], behind: View | None = None) -> View:
    """`rays` are unit vectors shaped (3, rays). The solids are added to the view `behind`."""
    if behind is None:
        behind = View(np.full(rays.shape[1], np.inf), *np.zeros((2, rays.shape[1])))
    view = View(*(image.copy() for image in behind))
    for solid in solids:
        centre = np.array(solid.centre)
        half = np.array(solid.size)[:, None] / 2
        # Most rays miss even the sphere that holds the solid.
        near = np.flatnonzero((centre @ rays) ** 2 >= centre @ centre - np.sum(half**2))
        cos, sin = math.cos(solid.roll), math.sin(solid.roll)
        turn = np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
        meet = _meet_ellipsoid if solid.rounded else _meet_box
        with np.errstate(divide="ignore", invalid="ignore"):
            distance, facing = meet(-turn @ centre[:, None], turn @ rays[:, near], half)
        first = (distance > 0) & (distance < view.distance[near])
        hit = near[first]
        view.distance[hit] = distance[first]
        view.facing[hit] = facing[first]
        view.albedo[hit] = solid.albedo
    return view


def _meet_box(origin: Floats, rays: Floats, half: Floats) -> tuple[Floats, Floats]:
    """Distances, NaN for a miss, and cosines."""
    reach = np.copysign(half, rays)
    enters = (-reach - origin) / rays
    leaves = (reach - origin) / rays
    distance = enters.max(axis=0)
    facing = np.abs(np.choose(enters.argmax(axis=0), rays))
    return np.where(distance <= leaves.min(axis=0), distance, np.nan), facing


def _meet_ellipsoid(origin: Floats, rays: Floats, half: Floats) -> tuple[Floats, Floats]:
    start = origin / half
    step = rays / half
    square = np.sum(step**2, axis=0)
    cross = np.sum(start * step, axis=0)
    distance = (-cross - np.sqrt(cross**2 - square * (np.sum(start**2) - 1))) / square
    normal = (start + distance * step) / half
    return distance, -np.sum(normal * rays, axis=0) / np.linalg.norm(normal, axis=0)
