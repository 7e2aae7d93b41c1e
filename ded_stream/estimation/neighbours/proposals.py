"""Planes worth trying: the highest peaks in the summed detections of squares of pixels.

A steep surface makes a broad hump instead of a peak. There, slopes are tried until it is sharp.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel, subroutine
from ded_stream.estimation.neighbours.background import shape_at
from ded_stream.estimation.neighbours.bands import ROWS_PER_BAND, Bands
from ded_stream.estimation.neighbours.evidence import Observations
from ded_stream.estimation.neighbours.photons import Photons, first_after, recorded_delay
from ded_stream.estimation.neighbours.planes import (
    ACROSS,
    BLOCK,
    DELAY,
    DOWN,
    LOG_ODDS,
    SIGNAL,
    no_planes,
)
from ded_stream.model.arrays import Floats, Integers, Singles

_PEAKS_PER_SQUARE = 2
_PEAK_CELL, _HUMP_CELL = 1.2, 6.0  # In pulse widths. A peak or hump is three cells.
_EXPLAINED = 2.5  # In pulse widths: detections this near a pixel's known surface propose nothing.
_DILUTION = 1.5  # A surface seldom fills its square.
_SLOPE_STEP, _SLOPE_STEPS = 0.5, 6  # In `_PEAK_CELL`s per pixel, and how many either way.
_HUMP_REACH = 16  # In `_PEAK_CELL`s.
_HUMP_PHOTONS = 512  # The most that are used.
_WORTH_TILTING = 2.0  # The log-likelihood ratio beyond chance: trying slopes takes long.
_SHARP = 0.5  # A hump with this share of its photons in a level peak is not steep.


class Squares(NamedTuple):
    """A grid over the image. Sizes are in pixels, and multiples of a block's."""

    side: int
    shift: int = 0
    is_steep: bool = False


class _Square(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int


class _Room(NamedTuple):
    """For one square's histogram. It is all zero between squares, so its length costs no time."""

    counts: Singles
    lit: Integers
    origin: float
    cell: float
    hump: Singles
    """Each detection's row, column and time from the hump's middle, and its count."""
    sheared: Singles


def propose(
    observations: Observations, found: Floats, grids: tuple[Squares, ...], bands: Bands
) -> Floats:
    """Return planes for each block, the most promising first.

    `found` is the delay of the surface that each pixel is known to see, or NaN.
    """
    photons = observations.photons
    starts = [np.arange(0, size, BLOCK) for size in (photons.rows, photons.columns)]
    proposals = no_planes(len(starts[0]), len(starts[1]), _PEAKS_PER_SQUARE * len(grids))
    lowest = observations.background.shape.min(axis=1)

    def search(first: int, end: int, grid: Squares, peaks: Floats) -> None:
        _search(
            first, end, observations, found, grid, lowest, _make_room(observations, grid), peaks
        )

    for index, grid in enumerate(grids):
        (down, y), (across, x) = (np.divmod(each + grid.shift, grid.side) for each in starts)
        peaks = no_planes(down[-1] + 1, across[-1] + 1, _PEAKS_PER_SQUARE)
        bands.run(search, len(peaks), grid, peaks, height=ROWS_PER_BAND // grid.side)
        planes = peaks[np.ix_(down, across)]
        to_middle = (BLOCK - grid.side) / 2
        planes[..., DELAY] += planes[..., DOWN] * (y[:, None, None] + to_middle)
        planes[..., DELAY] += planes[..., ACROSS] * (x[:, None] + to_middle)
        planes[..., LOG_ODDS] = 0.0
        proposals[:, :, index :: len(grids)] = planes
    return proposals


def _make_room(observations: Observations, grid: Squares) -> _Room:
    photons = observations.photons
    cell = (_HUMP_CELL if grid.is_steep else _PEAK_CELL) * observations.pulse.width
    cells = int((photons.bins + np.ptp(photons.offset)) / cell) + 5
    return _Room(
        np.zeros(cells, np.float32),
        np.empty(cells + 1, np.int64),
        -photons.offset.max() - 2 * cell,
        cell,
        np.empty((_HUMP_PHOTONS, 4), np.float32),
        np.empty(2 * _HUMP_REACH, np.float32),
    )


@kernel
def _search(
    first: int,
    end: int,
    observations: Observations,
    found: Floats,
    grid: Squares,
    lowest: Floats,
    room: _Room,
    peaks: Floats,
) -> None:
    """Put each square's best planes in `peaks`, with their log-likelihood ratios as odds."""
    photons, background = observations.photons, observations.background
    counts = room.counts
    noise = max(math.log(len(counts)) - 1, 3.0)  # About the highest peak that chance gives.
    noise += _WORTH_TILTING * grid.is_steep
    for down in range(first, end):
        for across in range(peaks.shape[1]):
            top, left = down * grid.side - grid.shift, across * grid.side - grid.shift
            bottom, right = (
                min(top + grid.side, photons.rows),
                min(left + grid.side, photons.columns),
            )
            square = _Square(max(top, 0), bottom, max(left, 0), right)
            lit, periods, floor = _add_up(observations, found, square, room)
            middle = (square.top + bottom) // 2 * photons.columns + (square.left + right) // 2
            flat = 3 * room.cell * floor
            least = _beyond_chance(flat * lowest[background.region[middle]], noise)
            for cell in room.lit[:lit]:
                before, after = counts[np.uint64(cell - 1)], counts[np.uint64(cell + 1)]
                seen = before + counts[np.uint64(cell)] + after
                if seen < least or not counts[np.uint64(cell)]:
                    continue
                delay = room.origin + (cell + 0.5) * room.cell
                expected = flat * shape_at(background, middle, delay + photons.offset[middle])
                if seen >= _beyond_chance(expected, noise):
                    excess = seen - expected
                    log_ratio = seen * math.log(seen / expected) - excess
                    delay += room.cell * (after - before) / seen
                    signal = _DILUTION * excess / periods
                    _rank(peaks[down, across], delay, signal, log_ratio, 2.5 * room.cell)
            for cell in room.lit[:lit]:
                counts[np.uint64(cell)] = 0
            for plane in peaks[down, across]:
                if grid.is_steep and plane[LOG_ODDS] > 0:
                    centre = top + 0.5 * (grid.side - 1), left + 0.5 * (grid.side - 1)
                    _tilt(
                        plane,
                        plane[SIGNAL] * periods / _DILUTION,
                        observations,
                        found,
                        square,
                        centre,
                        room,
                    )


@inlined
def _beyond_chance(expected: float, log_ratio: float) -> float:
    """About the Poisson count that has this log-likelihood ratio."""
    return max(expected + math.sqrt(2 * log_ratio * expected) + log_ratio / 4, 2.0)


@inlined
def _known_delay(photons: Photons, found: Floats, pixel: int) -> float:
    return -math.inf if math.isnan(found[pixel]) else recorded_delay(photons, pixel, found[pixel])


@inlined
def _add_up(
    observations: Observations, found: Floats, square: _Square, room: _Room
) -> tuple[int, float, float]:
    """Return the number of lit cells, and the square's armed periods and background per bin."""
    photons, background, pulse, shade, _ = observations
    hits, armed = photons.hits, photons.armed
    per_bin, reach = 1 / room.cell, _EXPLAINED * pulse.width
    lit = 0
    periods = floor = 0.0
    detections = 0
    for row in range(square.top, square.bottom):
        first = row * photons.columns
        detections += hits.starts[first + square.right] - hits.starts[first + square.left]
    is_sparse = detections < len(room.counts)
    if not is_sparse:  # Listing every cell is then the quicker.
        lit = len(room.counts) - 2
        for index in range(lit):
            room.lit[index] = index + 1
    for row in range(square.top, square.bottom):
        for column in range(square.left, square.right):
            pixel = row * photons.columns + column
            known, origin = _known_delay(photons, found, pixel), room.origin + photons.offset[pixel]
            for hit in range(np.uint64(hits.starts[pixel]), np.uint64(hits.starts[pixel + 1])):
                time = hits.entries[hit, 0]
                cell = np.uint64(int((time - origin) * per_bin))
                count = hits.entries[hit, 1] * np.float32(abs(time - known) > reach)
                if is_sparse:
                    room.lit[np.uint64(lit)] = cell
                    lit += (room.counts[cell] == 0) & (count > 0)
                room.counts[cell] += count
            exposure = 0.0
            for step in range(armed.starts[pixel], armed.starts[pixel + 1] - 1):
                duration = armed.entries[step + 1, 0] - armed.entries[step, 0]
                exposure += armed.entries[step, 1] * duration
            periods += exposure / photons.bins * shade[pixel]
            floor += exposure / photons.bins * background.level[pixel]
    return lit, periods, floor


@inlined
def _rank(peaks: Floats, delay: float, signal: float, log_ratio: float, apart: float) -> None:
    """Keep the best peaks that are `apart`, best first."""
    place = len(peaks) - 1
    for other in range(len(peaks) - 1):
        if abs(peaks[other, DELAY] - delay) < apart:
            place = other
    if log_ratio <= peaks[place, LOG_ODDS]:
        return
    while place and log_ratio > peaks[place - 1, LOG_ODDS]:
        for field in DELAY, SIGNAL, LOG_ODDS:
            peaks[place, field] = peaks[place - 1, field]
        place -= 1
    peaks[place, DELAY] = delay
    peaks[place, SIGNAL] = signal
    peaks[place, LOG_ODDS] = log_ratio


@subroutine
def _tilt(
    plane: Floats,
    excess: float,
    observations: Observations,
    found: Floats,
    square: _Square,
    centre: tuple[float, float],
    room: _Room,
) -> None:
    """Turn a hump of `excess` photons into the plane that holds most. Drop it if level."""
    photons, pulse = observations.photons, observations.pulse
    hits, cell, middle = photons.hits, _PEAK_CELL * pulse.width, plane[DELAY]
    count = 0
    for row in range(square.top, square.bottom):
        for column in range(square.left, square.right):
            pixel = row * photons.columns + column
            known = _known_delay(photons, found, pixel)
            start = middle + photons.offset[pixel] - _HUMP_REACH * cell
            for hit in range(first_after(hits, pixel, start), hits.starts[pixel + 1]):
                time = hits.entries[hit, 0]
                if time > start + 2 * _HUMP_REACH * cell or count == _HUMP_PHOTONS:
                    break
                room.hump[count, 0] = row - centre[0]
                room.hump[count, 1] = column - centre[1]
                room.hump[count, 2] = (time - start) / cell
                room.hump[count, 3] = hits.entries[hit, 1]
                count += abs(time - known) > _EXPLAINED * pulse.width

    plane[DELAY] = math.nan
    level = _highest_peak(room, count, 0.0, 0.0)[0]
    if level > _SHARP * excess + (room.sheared.sum() - excess) * 3 / len(room.sheared):
        return
    best = level + 2 * math.sqrt(level)
    for down in range(-_SLOPE_STEPS, _SLOPE_STEPS + 1):
        for across in range(-_SLOPE_STEPS, _SLOPE_STEPS + 1):
            height, place = _highest_peak(room, count, down * _SLOPE_STEP, across * _SLOPE_STEP)
            if height > best:
                best = height
                plane[DELAY] = middle + (place - _HUMP_REACH) * cell
                plane[DOWN] = down * _SLOPE_STEP * cell
                plane[ACROSS] = across * _SLOPE_STEP * cell


@subroutine
def _highest_peak(room: _Room, count: int, down: float, across: float) -> tuple[float, float]:
    """The most detections in three cells of the hump, once sheared, and their mean place."""
    hump, cells = room.hump, room.sheared
    for cell in range(len(cells)):
        cells[cell] = 0.0
    for photon in range(count):
        place = hump[photon, 2] - down * hump[photon, 0] - across * hump[photon, 1]
        if 0 <= place < len(cells):
            cells[np.uint64(int(place))] += hump[photon, 3]
    height, top = 0.0, 1
    for cell in range(1, len(cells) - 1):
        seen = cells[cell - 1] + cells[cell] + cells[cell + 1]
        if seen > height:
            height, top = seen + 0.0, cell
    return height, top + 0.5 + (cells[top + 1] - cells[top - 1]) / height
