"""The background: a level for each pixel, times a shape in time that a region shares.

Fog is too faint to see in one starved pixel, but a region's pixels add up to a false wall.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter

from ded_stream.compiled import inlined, kernel
from ded_stream.estimation.neighbours.bands import ROWS_PER_BAND, Bands
from ded_stream.estimation.neighbours.photons import Photons, recorded_delay
from ded_stream.estimation.neighbours.pulse_table import PulseTable
from ded_stream.model.arrays import Array, Floats, Integers

_CELL_IN_WIDTHS, _MOST_CELLS = 1.5, 4096
_CELLS_PER_MEDIAN = 9  # A return fills under half of them.
_SIGNIFICANT = 3.5  # Standard errors.
_PRIOR_PHOTONS = 8.0  # The weight of its neighbours in a pixel's level.
_STAND_IN_CONTRAST = 1e3


class Background(NamedTuple):
    level: Floats
    """For each pixel: photons per bin and period, where the shape is 1."""
    shape: Floats
    """(regions, cells)"""
    area: Floats
    """(regions, cells + 1): the integral of the shape, in bins, up to each cell."""
    region: Integers
    """For each pixel."""
    origin: Floats
    """For each pixel: the time at which the first cell starts."""
    cells_per_bin: float
    is_flat: bool = False


class _Sums(NamedTuple):
    """Of the bins that are under no known return."""

    by_pixel: Floats
    """(2, pixels): the detections, and the exposure weighted by the shape."""
    by_cell: Floats
    """(2, regions, cells + 2): the detections, and the steps in their mean under a flat shape."""


@inlined
def shape_at(background: Background, pixel: int, time: float) -> float:
    if background.is_flat:
        return 1.0
    cells = background.shape.shape[1]
    place = (time - background.origin[pixel]) * background.cells_per_bin - 0.5
    place = min(max(place, 0.0), cells - 1.0)
    below, region = int(place), background.region[pixel]
    low, high = background.shape[region, below], background.shape[region, min(below + 1, cells - 1)]
    return float(low + (place - below) * (high - low))


def fit_background(
    photons: Photons,
    pulse: PulseTable,
    found: Floats,
    stand_in_signal: Floats,
    known_shape: Floats | None,
    bands: Bands,
) -> Background:
    """Fit the detections that are not under the return `found` in each pixel (NaN for none).

    Pixels with a `stand_in_signal` have no detections of their own to fit.
    """
    background = _starting_point(photons, pulse, known_shape)
    is_measured = ~(stand_in_signal > 0)

    def add_up(background: Background, *, by_cell: bool) -> _Sums:
        regions, cells = background.shape.shape
        size = (2, regions if by_cell else 0, cells + 2)
        sums = _Sums(np.zeros((2, len(found))), np.zeros(size))
        bands.run(_add_up, photons.rows, photons, background, pulse, found, is_measured, sums)
        return sums

    def with_levels(background: Background) -> Background:
        hits, exposure = add_up(background, by_cell=False).by_pixel
        level = _levels(*(each.reshape(photons.rows, -1) for each in (hits, exposure))).ravel()
        faint = stand_in_signal * pulse.peak / _STAND_IN_CONTRAST
        return background._replace(level=np.where(is_measured, level, faint))

    background = with_levels(background)
    if known_shape is not None:
        return background
    hits, steps = add_up(background, by_cell=True).by_cell
    expected = np.cumsum(steps, axis=1) / background.cells_per_bin
    shape = _smooth_shape(hits[:, :-2], np.maximum(expected[:, :-2], 0.0))
    if np.all(shape == 1):
        return background._replace(is_flat=True)
    area = _area(shape, background.cells_per_bin)
    return with_levels(background._replace(shape=shape, area=area))


def stands_out(
    background: Background, pulse: PulseTable, delay: Floats, signal: Floats, photons: Photons
) -> Floats:
    """The delays of surfaces too bright to be the top of the fog, and NaN for the rest."""
    cells = background.shape.shape[1]
    place = (np.nan_to_num(delay) + photons.offset - background.origin) * background.cells_per_bin
    shape = background.shape[background.region, np.clip(place, 0, cells - 1).astype(int)]
    return np.where(signal * pulse.peak > background.level * shape, delay, np.nan)


def _starting_point(photons: Photons, pulse: PulseTable, known_shape: Floats | None) -> Background:
    pixels = len(photons.offset)
    if known_shape is not None:
        shape, region, origin = known_shape[None].copy(), np.zeros(pixels, int), np.zeros(pixels)
        return Background(np.ones(pixels), shape, _area(shape, 1.0), region, origin, 1.0)
    # A region lies within one band, so that no two threads add to it.
    across = max(round(photons.columns / ROWS_PER_BAND), 1)
    row, column = np.ogrid[: photons.rows, : photons.columns]
    region = (row // ROWS_PER_BAND * across + column * across // photons.columns).ravel()
    span = photons.bins + np.ptp(photons.offset)
    # Whole bins, or some cells would hold the detections of one bin more than others.
    size = max(round(_CELL_IN_WIDTHS * pulse.width), math.ceil(span / _MOST_CELLS))
    cells, cells_per_bin = math.ceil(span / size), 1 / size
    shape = np.ones((region[-1] + 1, cells))
    origin = photons.offset - photons.offset.max()
    area = _area(shape, cells_per_bin)
    return Background(np.ones(pixels), shape, area, region, origin, cells_per_bin)


def _area(shape: Floats, cells_per_bin: float) -> Floats:
    return np.pad(np.cumsum(shape, axis=1), ((0, 0), (1, 0))) / cells_per_bin


def _levels(hits: Floats, exposure: Floats) -> Floats:
    """Each pixel's rate, drawn towards that of ever smaller squares around it."""
    level = np.full(hits.shape, (hits.sum() + 1) / (exposure.sum() + 1))
    for side in 9, 3, 1:
        near, watched = (uniform_filter(each, side) * side**2 for each in (hits, exposure))
        level = (near + _PRIOR_PHOTONS) / (np.maximum(watched, 0) + _PRIOR_PHOTONS / level)
    return level


def _smooth_shape(hits: Floats, expected: Floats) -> Floats:
    """Running medians of `hits / expected`, coarse to fine, each taken where it is significant.

    A median removes a return, but keeps the sharp onset of fog.
    """
    cells = hits.shape[1]
    shape = np.ones(hits.shape)
    for doubling in range(int(math.log2(max(cells / _CELLS_PER_MEDIAN, 1))), -1, -1):
        size = 2**doubling
        starts = np.arange(0, cells, size)
        seen, flat, fitted = (
            np.add.reduceat(each, starts, axis=1) for each in (hits, expected, expected * shape)
        )
        so_far = np.add.reduceat(shape, starts, axis=1) / np.diff(starts, append=cells)
        photons, around = (
            uniform_filter(each, (1, _CELLS_PER_MEDIAN)).clip(0) for each in (fitted, seen)
        )
        # Medians are slow, so they are taken only near cells whose mean is off.
        is_off = (_standard_errors(around, photons) > _SIGNIFICANT).any(axis=0)
        if not is_off.any():
            continue
        near = maximum_filter1d(is_off, 5 * _CELLS_PER_MEDIAN)
        median = so_far.copy()
        # A median of counts is a third under their mean. A cell never watched keeps its shape.
        median[:, near] = _running_median((seen + 0.3)[:, near] / (flat + 0.3 / so_far)[:, near])
        is_uneven = _standard_errors(photons * median / so_far, photons) > _SIGNIFICANT
        is_uneven &= (photons * median > so_far) & maximum_filter1d(is_off, _CELLS_PER_MEDIAN)
        if not is_uneven.any():
            continue
        place = np.clip((np.arange(cells) + 0.5) / size - 0.5, 0, len(starts) - 1)
        below = place.astype(int)
        above = np.minimum(below + 1, len(starts) - 1)
        finer = median[:, below] + (place - below) * (median[:, above] - median[:, below])
        shape = np.where(is_uneven[:, below] | is_uneven[:, above], finer, shape)
    return shape


def _standard_errors(seen: Floats, expected: Floats) -> Floats:
    """How far apart these counts per cell are, in standard errors of a running median."""
    gap = np.abs(np.sqrt(seen) - np.sqrt(expected))
    return np.asarray(2 * gap * math.sqrt(_CELLS_PER_MEDIAN * 2 / math.pi))


def _running_median(rate: Floats) -> Floats:
    """On a slope, a plain median would keep much of a return. So fog's decay is taken out first."""
    window = 1, _CELLS_PER_MEDIAN
    rough = np.log(median_filter(rate, window, mode="mirror"))
    slope = uniform_filter(np.diff(rough, prepend=rough[:, :1]), (1, 2 * _CELLS_PER_MEDIAN - 1))
    decay = np.exp(np.cumsum(np.minimum(slope, 0), axis=1).clip(-600))
    return np.asarray(decay * median_filter(rate / decay, window, mode="mirror"))


@kernel
def _add_up(
    first_row: int,
    end_row: int,
    photons: Photons,
    background: Background,
    pulse: PulseTable,
    found: Floats,
    is_measured: Array,
    sums: _Sums,
) -> None:
    hits, armed = photons.hits, photons.armed
    by_cell = sums.by_cell.shape[1] > 0
    for pixel in range(first_row * photons.columns, end_row * photons.columns):
        if not is_measured[pixel]:
            continue
        region = background.region[pixel]
        skip_from = skip_to = 0.0
        if not math.isnan(found[pixel]):
            delay = recorded_delay(photons, pixel, found[pixel])
            skip_from = np.floor(delay + pulse.first)
            skip_to = np.ceil(delay + pulse.last)
        seen = exposure = 0.0
        for hit in range(hits.starts[pixel], hits.starts[pixel + 1]):
            time = hits.entries[hit, 0]
            count = hits.entries[hit, 1] * ((time < skip_from) | (time > skip_to))
            seen += count
            if by_cell:
                sums.by_cell[0, region, _cell(background, pixel, time)[0]] += count
        for step in range(armed.starts[pixel], armed.starts[pixel + 1] - 1):
            start, end = armed.entries[step, 0], armed.entries[step + 1, 0]
            periods = armed.entries[step, 1]
            for low, high in (start + 0.0, min(end, skip_from)), (max(start, skip_to), end + 0.0):
                for time, change in (low, periods), (high, -periods):
                    if low < high:
                        cell, part = _cell(background, pixel, time)
                        before, after = (
                            background.area[region, cell],
                            background.area[region, cell + 1],
                        )
                        exposure -= change * (before + part * (after - before))
                        if by_cell:
                            rate = change * background.level[pixel]
                            sums.by_cell[1, region, cell] += rate * (1 - part)
                            sums.by_cell[1, region, cell + 1] += rate * part
        sums.by_pixel[0, pixel] = seen
        sums.by_pixel[1, pixel] = exposure


@inlined
def _cell(background: Background, pixel: int, time: float) -> tuple[int, float]:
    """The cell that holds a time, and how far into it that is."""
    place = (time - background.origin[pixel]) * background.cells_per_bin
    cell = min(int(place), background.shape.shape[1] - 1)
    return cell, place - cell
