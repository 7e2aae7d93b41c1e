"""Where each pixel looks."""

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array, Floats


def pixel_directions(shape: tuple[int, int], field_of_view: tuple[float, float]) -> Floats:
    """(rows, columns, 3) unit vectors through the pixels' centres: x ahead, y left, z up.

    The optics are a pinhole, with row 0 at the top and column 0 at the left. `field_of_view` is
    (horizontal, vertical) in degrees, from edge to edge, each between 0 and 180.
    """
    if np.shape(field_of_view) != (2,) or not all(0 < angle < 180 for angle in field_of_view):
        raise DedStreamError("--field-of-view is two angles, each between 0 and 180 degrees")
    rows, columns = shape
    half_width, half_height = np.tan(np.radians(field_of_view) / 2)
    rays = np.ones((rows, columns, 3))
    rays[..., 1] = half_width * (1 - (2 * np.arange(columns) + 1) / columns)
    rays[..., 2] = half_height * (1 - (2 * np.arange(rows)[:, None] + 1) / rows)
    return np.asarray(rays / np.linalg.norm(rays, axis=-1, keepdims=True))


def points_from_depth(depth: Array, field_of_view: tuple[float, float]) -> Floats:
    """(rows, columns, 3) positions in metres. Depth is the distance along a pixel's ray."""
    rows, columns = depth.shape
    return np.asarray(depth[..., None] * pixel_directions((rows, columns), field_of_view))
