"""What neighbours pay for seeing different surfaces. These tend to end where brightness changes."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from ded_stream.estimation.neighbours.planes import BLOCK
from ded_stream.model.arrays import Floats, Singles

NEIGHBOURS = (-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)

_STRENGTH = 1.45, 0.9, 0.9  # In log odds, by size of cell, for a neighbour in a row or column.
_AT_AN_EDGE = 0.25, 0.5, 0.5  # What is left of that between cells of plainly unlike brightness.
_UNLIKE = 6.0  # The squared difference, in standard errors, at which that sets in.
_TEXTURE = 0.005  # The variance of the log brightness within one surface.

_STEP = 5.0  # In pulse widths: a step this high is an outline, and a higher one counts no more.
_BLUR, _OUTLINE_SIDE = 1.5, 13  # In pixels: they smooth an outline, and measure its direction.
_LEAST_OUTLINE = 0.003  # The mean squared step of a short one.
_ALONG, _ACROSS = 2.0, -0.5  # The relative change in coupling at a straight one.


def couple(detections: Floats, exposure: Floats) -> tuple[Singles, ...]:
    """Return (rows, columns, neighbours) for pixels, for cells of twice the side, and so on."""
    couplings = []
    for level in range(BLOCK.bit_length()):
        couplings.append(_couple_cells(detections, exposure, level))
        detections, exposure = _halve(detections), _halve(exposure)
    return tuple(couplings)


def along_outlines(coupling: Singles, delay: Floats, width: float) -> Singles:
    """Couple pixels more strongly along the straight outlines in an image of delays."""
    steps = []
    for axis in 0, 1:
        step = np.diff(delay / (_STEP * width), axis=axis, append=np.nan)
        steps.append(gaussian_filter(np.nan_to_num(step).clip(-1, 1).astype(np.float32), _BLUR))
    y, x = steps
    yy, xy, xx = (uniform_filter(each, _OUTLINE_SIDE) for each in (y * y, x * y, x * x))
    total = yy + xx + _LEAST_OUTLINE
    # Each is from -1 to 1, and positive where outlines run along rows, or down to the right.
    level, slanted = (yy - xx) / total, -2 * xy / total
    along = np.stack([slanted, -level, -slanted, level, level, -slanted, -level, slanted], axis=-1)
    straightness = (level**2 + slanted**2)[..., None]
    return np.asarray(
        coupling * (1 + straightness * np.maximum(_ALONG * along, _ACROSS)), np.float32
    )


def _halve(image: Floats) -> Floats:
    even = np.pad(image, [(0, size % 2) for size in image.shape])
    return even[::2, ::2] + even[::2, 1::2] + even[1::2, ::2] + even[1::2, 1::2]


def _couple_cells(detections: Floats, exposure: Floats, level: int) -> Singles:
    rows, columns = detections.shape
    with np.errstate(divide="ignore"):
        brightness = np.pad(np.log((detections + 0.5) / exposure), 1, "edge").astype(np.float32)
    variance = np.pad(1 / (detections + 0.5) + _TEXTURE, 1, "edge").astype(np.float32)

    coupling = np.empty((rows, columns, len(NEIGHBOURS)), np.float32)
    here = np.s_[1:-1, 1:-1]
    for index, (down, across) in enumerate(NEIGHBOURS):
        there = np.s_[1 + down : 1 + down + rows, 1 + across : 1 + across + columns]
        with np.errstate(invalid="ignore"):
            step = brightness[there] - brightness[here]
            contrast = step**2 / (variance[there] + variance[here])
        alike = np.where(np.isfinite(contrast), np.exp(-contrast / _UNLIKE), 1)
        strength = _STRENGTH[level] / math.hypot(down, across)
        coupling[..., index] = strength * (_AT_AN_EDGE[level] + (1 - _AT_AN_EDGE[level]) * alike)
    return coupling
