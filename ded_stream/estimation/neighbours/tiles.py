"""An image in tiles small enough to hold as histograms, each with a margin of neighbours."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.estimation.returns.phases import Phases
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.corrections import Corrections
from ded_stream.model.counts import Counts

_BINS_A_TILE, _MOST_BINS_A_TILE = 2**21, 2**26
_LONGEST_SIDE = 32


class Tile(NamedTuple):
    rows: range
    columns: range
    radius: int

    def pixels(self, shape: tuple[int, int]) -> Integers:
        """Its pixels' numbers in the image."""
        return np.ravel_multi_index(np.ix_(self.rows, self.columns), shape).ravel()

    def neighbours(self, chosen: Array) -> Integers:
        """For some of its pixels: the square around each, row by row, as rows of `read_tile`."""
        side, width = np.arange(2 * self.radius + 1), len(self.columns) + 2 * self.radius
        row, column = np.divmod(chosen, len(self.columns))
        return np.asarray((row * width + column)[:, None] + (side[:, None] * width + side).ravel())


def cut_tiles(shape: tuple[int, int], phases: Phases, radius: int) -> list[Tile]:
    """Raises DedStreamError if even one pixel's neighbours would take too much memory."""
    square = (2 * radius + 1) ** 2
    if square * phases.bins > _MOST_BINS_A_TILE:
        raise DedStreamError(
            f"{square} pixels of {phases.bins:,} bins are too many to pool: "
            "lower --pool, widen --bin-width or narrow --range-gate"
        )
    side = min(
        math.isqrt(_BINS_A_TILE // phases.bins) - 2 * radius,
        math.isqrt(_BINS_A_TILE // (square * min(phases.pulse_bins, phases.bins))),
        _LONGEST_SIDE,
    )
    side = max(side, 1)
    rows, columns = (
        [range(first, min(first + side, size)) for first in range(0, size, side)] for size in shape
    )
    return [Tile(down, across, radius) for down in rows for across in columns]


def own_delays(counts: Counts, corrections: Corrections | None) -> Floats:
    """Each pixel's own delay, in bins, shaped as the image."""
    if corrections is None or corrections.offsets_s is None:
        return np.broadcast_to(0.0, counts.rig.shape)
    return np.asarray(np.nan_to_num(corrections.offsets_s) / counts.bins.width_s)


def read_tile(
    tile: Tile, counts: Counts, phases: Phases, corrections: Corrections | None
) -> Integers:
    """(2, rows, columns, bins): N_r and S_r of a tile and its margin, on one time axis.

    Hot pixels, and the margin beyond the image, were never armed.
    """
    (height, width), radius = counts.rig.shape, tile.radius
    top, left = tile.rows.start - radius, tile.columns.start - radius
    size = len(tile.rows) + 2 * radius, len(tile.columns) + 2 * radius
    both = np.zeros((2, *size, phases.bins), np.int64)
    first, end = max(left, 0), min(left + size[1], width)
    shifts = np.rint(own_delays(counts, corrections)).astype(np.int64)
    for row in range(max(top, 0), min(top + size[0], height)):
        line = both[:, row - top, first - left : end - left]
        line[0], line[1] = phases.read(counts, row * width + first, row * width + end)
        if shifts[row, first:end].any():
            line[:] = _shift(line, shifts[row, first:end], phases)
        if corrections is not None and corrections.hot is not None:
            line[:, corrections.hot[row, first:end].astype(bool)] = 0
    return both


def sum_squares(both: Integers, radius: int) -> Integers:
    """(2, pixels, bins): for each pixel of a tile, the counts of the square around it."""
    for axis in (1, 2):
        lines = np.moveaxis(both, axis, 0)
        sums = np.empty_like(lines[2 * radius :])
        sums[0] = lines[: 2 * radius + 1].sum(axis=0)
        for index in range(1, len(sums)):
            np.add(sums[index - 1], lines[index + 2 * radius], out=sums[index])
            sums[index] -= lines[index - 1]
        both = np.moveaxis(sums, 0, axis)
    return both.reshape(2, -1, both.shape[-1])


def _shift(line: Integers, shifts: Integers, phases: Phases) -> Integers:
    sources = np.arange(phases.bins) + shifts[:, None]
    moved = np.take_along_axis(line, sources[None] % phases.bins, axis=2)
    return moved if phases.wraps else moved * ((sources >= 0) & (sources < phases.bins))
