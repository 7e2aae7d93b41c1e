"""Surfaces as small planes, in arrays shaped (rows, columns, surfaces, 5)."""

import numpy as np

from ded_stream.compiled import inlined
from ded_stream.model.arrays import Floats

DELAY, DOWN, ACROSS, SIGNAL, LOG_ODDS = range(5)
"""The last axis: the delay in bins at the plane's middle (NaN for no plane), its change per row
and per column, the signal in photons per period, and the log of the odds that it is not noise."""

BLOCK = 4
"""The side, in pixels, of a block. A block's planes are its *patches*."""
PATCHES_PER_BLOCK = 6

OWN_PEAK = PATCHES_PER_BLOCK
NO_TARGET = OWN_PEAK + 1
LABELS = NO_TARGET + 1
"""What a pixel may choose. Its block's patches come first."""


def no_planes(rows: int, columns: int, surfaces: int) -> Floats:
    planes = np.zeros((rows, columns, surfaces, 5))
    planes[..., DELAY] = np.nan
    return planes


@inlined
def from_middle(index: int, size: int) -> float:
    """The pixels from a block's middle to that of the `index`th row or column of `size` pixels."""
    return index * size % BLOCK + 0.5 * (size - BLOCK)


@inlined
def delay_at(patch: Floats, row: int, column: int, size: int) -> float:
    """A patch's delay in a cell of its block. Rows and columns count cells of `size` pixels."""
    rise = patch[DOWN] * from_middle(row, size) + patch[ACROSS] * from_middle(column, size)
    return float(patch[DELAY] + rise)
