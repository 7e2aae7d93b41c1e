"""Values that stand for no photon, in lists of photon times and in a camera's frames."""

import math

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts.evidence import spike_width
from ded_stream.files.readers.variables import CellArray, Numbers, long_axes, slabs
from ded_stream.files.recording import doubt
from ded_stream.model.arrays import Array
from ded_stream.model.rig import MAX_PIXELS, Doubt

MAX_PHOTONS = 2**27

_SAMPLE = 2**18


def is_photon(values: Array, fillers: list[float]) -> Array:
    kept: Array = values == values  # Not NaN.
    for filler in fillers:
        # As the array's own type would hold it, whether rounded or wrapped as -1 is.
        if values.dtype.kind == "u" and filler == -1:
            filler = np.iinfo(values.dtype).max
        kept &= values != filler
    return kept


def stated_fillers(options: ReadOptions) -> list[float]:
    return [] if options.no_photon is None else [options.no_photon]


def unstated_fillers(name: str, times: Array, sigma: float) -> tuple[list[float], list[Doubt]]:
    """The first or last time, if it is far more common than its neighbours, and why it is dropped.

    `sigma` is the pulse's, in the unit of the times, or 0 if that is unknown.
    """
    levels, uses = np.unique(times[:: len(times) // _SAMPLE + 1], return_counts=True)
    fillers, doubts = [], []
    for step in (1, -1):
        if not spike_width(uses[::step]):
            continue
        value = float(levels[::step][0])
        is_full_scale = value >= 255 and (
            math.log2(value + 1) % 1 == 0 or math.log2(value) % 1 == 0
        )
        if value <= 0 or is_full_scale or sigma >= np.diff(levels.astype(np.float64)).min():
            message = (
                f"{uses[::step][0] / uses.sum():.1%} of the times in {name} are exactly "
                f"{value:.12g}. That is taken to stand for no photon, and left out. "
                f"--no-photon {value:.12g} says so."
            )
            fillers.append(value)
            doubts.append(doubt(message))
    return fillers, doubts


def without(cells: CellArray, fillers: list[float]) -> CellArray:
    if not fillers and cells.values.dtype.kind != "f":
        return cells
    kept = is_photon(cells.values, fillers)
    dropped = np.flatnonzero(~kept)
    if not len(dropped):
        return cells
    starts = cells.starts - np.searchsorted(dropped, cells.starts)
    return CellArray(cells.shape, starts, cells.values[kept])


def cells_along(name: str, array: Numbers, axis: int, fillers: list[float]) -> CellArray:
    """A cell for each line along an axis. Only the photons are held in memory."""
    grid = array.shape[:axis] + array.shape[axis + 1 :]
    if math.prod(grid) > MAX_PIXELS:
        raise DedStreamError(f"{name} is over the limit of {MAX_PIXELS:,} pixels")
    numbers = np.arange(math.prod(grid), dtype=np.uint32).reshape(grid)
    pixels = [np.empty(0, np.uint32)]
    times = [np.empty(0, array.dtype)]
    for index in slabs(array, long_axes(array)):
        slab = np.moveaxis(array[index], axis, -1)
        kept = is_photon(slab, fillers)
        own = numbers[index[:axis] + index[axis + 1 :]]
        pixels.append(np.repeat(np.ravel(own), np.ravel(kept.sum(axis=-1))))
        times.append(slab[kept])
        if sum(map(len, times)) > MAX_PHOTONS:
            raise DedStreamError(
                f"{name} is over the limit of {MAX_PHOTONS:,} photons: give --no-photon if it "
                "has a filler, or else split it, or save it as histograms"
            )
    pixel = np.concatenate(pixels)
    starts = np.concatenate([[0], np.cumsum(np.bincount(pixel, minlength=numbers.size))])
    return CellArray(grid, starts, np.concatenate(times)[np.argsort(pixel, kind="stable")])
