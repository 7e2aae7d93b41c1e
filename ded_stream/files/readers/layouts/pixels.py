"""How a file's pixels form an image."""

import math

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.rig import MAX_PIXELS

_CLEAR_DIP = 0.85


def image_of(
    grid: tuple[int, ...], name: str, options: ReadOptions, assumptions: list[str]
) -> tuple[tuple[int, int], Integers]:
    """The image's shape, and the row-major number in it of each of the file's pixels."""
    if len(grid) > 2:
        grid = tuple(length for length in grid if length != 1)
    if len(grid) > 2 or 0 in grid:
        raise DedStreamError(
            f"{name} is a {'×'.join(map(str, grid))} grid, not rows and columns of pixels: "
            "save one image, or choose another --variable"
        )
    rows, columns = (1, 1, *grid)[-2:]
    pixels = rows * columns
    if pixels > MAX_PIXELS:
        raise DedStreamError(f"{pixels:,} pixels are over the limit of {MAX_PIXELS:,}")
    places = np.arange(pixels)
    if 1 in (rows, columns) and options.shape and math.prod(options.shape) == pixels:
        if options.pixel_order is None and 1 not in options.shape:
            assumptions.append(
                "Its list of pixels is taken to go row by row. "
                "If MATLAB flattened the image, give --pixel-order column."
            )
        return options.shape, row_major(places, options.shape, options.pixel_order)
    return (rows, columns), places


def row_major(places: Integers, shape: tuple[int, int], order: str | None) -> Integers:
    """The numbers, row by row, of the pixels at these places in a flat list."""
    if order != "column":
        return places
    column, row = np.divmod(places, shape[0])
    return np.asarray(row * shape[1] + column)


def line_lengths(values: Floats) -> list[int]:
    """The lengths of line, shortest first, at which a flat list's values look like an image.

    A pixel is more like the one beside it in the next line than like that one's neighbours.
    """

    def difference(lag: int) -> float:
        return float(np.abs(values[lag:] - values[:-lag]).mean())

    return [
        lag
        for lag in range(4, min(len(values) // 4, 4096) + 1)
        if len(values) % lag == 0
        and difference(lag) < _CLEAR_DIP * min(difference(lag - 2), difference(lag + 2))
    ]
