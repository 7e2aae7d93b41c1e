"""What neighbours pay for seeing different surfaces. These tend to end where brightness changes."""

import math

import numpy as np

from ded_stream.estimation.neighbours.planes import BLOCK
from ded_stream.model.arrays import Floats, Singles

NEIGHBOURS = (-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)

_STRENGTH = 1.6, 0.9, 0.9  # In log odds, by size of cell, for a neighbour in a row or column.
_AT_AN_EDGE = 0.25, 0.5, 0.5  # What is left of that between cells of plainly unlike brightness.
_UNLIKE = 6.0  # The squared difference, in standard errors, at which that sets in.
_TEXTURE = 0.005  # The variance of the log brightness within one surface.


def couple(detections: Floats, exposure: Floats) -> tuple[Singles, ...]:
    """Return (rows, columns, neighbours) for pixels, for cells of twice the side, and so on."""
    couplings = []
    for level in range(BLOCK.bit_length()):
        couplings.append(_couple_cells(detections, exposure, level))
        detections, exposure = _halve(detections), _halve(exposure)
    return tuple(couplings)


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
