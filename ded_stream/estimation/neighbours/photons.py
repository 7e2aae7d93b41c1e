"""Each pixel's counts as two short lists: its detections, and the changes in its N_r.

Every later step then costs in proportion to the photons, however long the range.
"""

from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.estimation.neighbours.bands import Bands
from ded_stream.estimation.neighbours.delay_axis import wrapped
from ded_stream.estimation.pixel.running_totals import (
    CountSource,
    Pixel,
    RunningTotals,
    load_pixel,
    make_totals,
    source_of_counts,
)
from ded_stream.model.arrays import Column, Floats, Integers, Singles
from ded_stream.model.counts import Counts

_LEAST_CHANGE = 0.01  # In N_r. Across a pulse, this much would move a delay by 0.003 σ.
_ENTRIES_PER_READ = 2**17
_BINS_PER_GLANCE = 16
_STAND_IN_PHOTONS = 30.0
_NO_PERIOD = 2.0**40


class Series(NamedTuple):
    """Pixel p owns rows `starts[p]` to `starts[p + 1]` of `entries`: (time, value), by time."""

    starts: Integers
    entries: Singles


class Photons(NamedTuple):
    """Times are in bins, as the pixel recorded them."""

    hits: Series
    """The middle of each bin with a detection, and its S_r."""
    armed: Series
    """The number of armed periods from each time on. The last is zero."""
    offset: Floats
    """What each pixel adds to the scene's delays."""
    detections: Floats
    exposure: Floats
    """Images: the sums of S_r and of N_r, over all bins."""
    rows: int
    columns: int
    bins: int
    period: float
    """Huge if unknown."""


class Selection(NamedTuple):
    """Whole rows of the image to read. Each array has a row for each of their pixels."""

    first_pixel: int
    hidden: Integers
    """(pixels, intervals, 2): the first and end of bins that are read as never armed."""
    stand_in: Floats
    """(pixels, 2): a delay and signal that are read in place of the counts, or NaN."""


def read_photons(counts: Counts, selection: Selection, offset: Floats, bands: Bands) -> Photons:
    """List the rows of the image that `selection` covers."""
    bins, columns = counts.bins.count, counts.rig.shape[1]
    rows = len(offset) // columns
    lengths = np.zeros((2, len(offset) + 1), np.int64)
    sums = np.zeros((2, len(offset)))
    source = source_of_counts(counts)

    def read(first_row: int, end_row: int) -> list[tuple[Singles, Singles]]:
        room = np.empty((2, _ENTRIES_PER_READ + 4 * bins, 2), np.float32)
        totals, changes, parts = make_totals(bins), np.empty(bins + 1, np.uint32), []
        first, end = first_row * columns, end_row * columns
        while first < end:
            first, hits, steps = _list_pixels(
                first, end, source, selection, bins, totals, changes, room, lengths, sums
            )
            parts.append((room[0, :hits].copy(), room[1, :steps].copy()))
        return parts

    parts = [part for band in bands.run(read, rows) for part in band]
    hits, armed = (
        Series(np.cumsum(lengths[kind]), np.concatenate([part[kind] for part in parts]))
        for kind in range(2)
    )
    detections, exposure = sums.reshape(2, rows, columns)
    period = float(min(counts.bins.period, _NO_PERIOD))
    return Photons(hits, armed, offset, detections, exposure, rows, columns, bins, period)


@inlined
def recorded_delay(photons: Photons, pixel: int, delay: float) -> float:
    """When this pixel records a return from a delay in the scene."""
    middle = 0.5 * photons.bins
    return middle + wrapped(delay + photons.offset[pixel] - middle, photons.period)


@inlined
def first_after(series: Series, pixel: int, time: float) -> int:
    """The first of a pixel's entries that is later than `time`."""
    first = series.starts[np.uint64(pixel)]
    count = series.starts[np.uint64(pixel + 1)] - first
    if count == 0:
        return int(first)
    while count > 1:
        half = count >> 1
        first += half * (series.entries[np.uint64(first + half), 0] <= time)
        count -= half
    return int(first + (series.entries[np.uint64(first), 0] <= time))


@kernel
def _list_pixels(
    first: int,
    end: int,
    source: CountSource,
    selection: Selection,
    bins: int,
    totals: RunningTotals,
    changes: Column,
    room: Singles,
    lengths: Integers,
    sums: Floats,
) -> tuple[int, int, int]:
    """Fill `room` as far as is safe. Return the next pixel, and the lengths of the two lists."""
    hits = steps = 0
    while first < end and max(hits, steps) <= _ENTRIES_PER_READ:
        delay, signal = selection.stand_in[first, 0], selection.stand_in[first, 1]
        if signal > 0:
            new_hits = _append(room[0, hits:], 0, delay, _STAND_IN_PHOTONS)
            _append(room[1, steps:], 0, 0.0, _STAND_IN_PHOTONS / signal)
            new_steps = _append(room[1, steps:], 1, bins, 0.0)
        else:
            pixel = load_pixel(source, selection.first_pixel + first, totals, bins)
            sums[0, first] = pixel.detected
            sums[1, first] = pixel.armed
            runs = pixel.runs or _find_changes(totals, bins, changes)
            hidden, lists = selection.hidden[first], (room[0, hits:], room[1, steps:])
            new_hits, new_steps = _list_pixel(pixel, totals, changes, runs, hidden, bins, lists)
        first += 1
        lengths[0, first] = new_hits
        lengths[1, first] = new_steps
        hits += new_hits
        steps += new_steps
    return first, hits, steps


@inlined
def _find_changes(totals: RunningTotals, bins: int, changes: Column) -> int:
    """List the bins with a detection or a new N_r, and then the end. Return how many bins."""
    count, previous = np.uint64(0), -1
    armed, detected = totals.armed, totals.detected
    for start in range(0, bins, _BINS_PER_GLANCE):
        first, end = np.uint64(start), np.uint64(min(start + _BINS_PER_GLANCE, bins))
        is_level = armed[end] - armed[first] == previous * _BINS_PER_GLANCE
        if is_level & (detected[end] == detected[first]):
            continue
        for r in range(first, end):  # With no branch: detections fall at random.
            following = r + np.uint64(1)
            periods = armed[following] - armed[r]
            changes[count] = r
            count += np.uint64((periods != previous) | (detected[following] > detected[r]))
            previous = periods
    changes[count] = bins
    return int(np.int64(count))


@inlined
def _list_pixel(
    pixel: Pixel,
    totals: RunningTotals,
    changes: Column,
    runs: int,
    hidden: Integers,
    bins: int,
    lists: tuple[Singles, Singles],
) -> tuple[int, int]:
    hit_list, step_list = lists
    hits = steps = stretch_end = 0
    listed = 0.0
    is_counted = False
    for run in range(runs):
        start, end, armed, detected = _run(totals, changes, pixel, run)
        while start < min(end, bins):
            if start >= stretch_end:
                is_counted, stretch_end = _stretch(hidden, start, bins)
            level = armed * is_counted
            if abs(level - listed) > _LEAST_CHANGE * listed:
                steps = _append(step_list, steps, start, level)
                listed = level
            following = stretch_end
            if detected and is_counted:
                hits = _append(hit_list, hits, start + 0.5, detected)
                # On average, a period that fires is armed for half of the bin.
                if abs(level - detected - listed) > _LEAST_CHANGE * listed:
                    listed = level - detected
                    steps = _append(step_list, steps, start + 0.5, listed)
                    following = start + 1
            start, detected = following, 0
    return hits, _append(step_list, steps, bins, 0.0)


@inlined
def _run(
    totals: RunningTotals, changes: Column, pixel: Pixel, run: int
) -> tuple[int, int, int, int]:
    """The first and end bin of a run of equal N_r, that N_r, and the first bin's S_r."""
    if pixel.runs:
        this, following = totals.runs[run], totals.runs[run + 1]
        detected = following[3] - this[3] if run + 1 < pixel.runs else 0
        return this[0], following[0], this[1], detected
    first = np.uint64(changes[np.uint64(run)])
    second = first + np.uint64(1)
    armed = totals.armed[second] - totals.armed[first]
    detected = totals.detected[second] - totals.detected[first]
    return int(np.int64(first)), int(np.int64(changes[np.uint64(run + 1)])), armed, detected


@inlined
def _stretch(hidden: Integers, start: int, bins: int) -> tuple[bool, int]:
    """Whether a pixel's bin is counted, and a later bin before which that does not change."""
    is_counted, end = True, bins
    for interval in hidden:
        if start < interval[0]:
            end = min(end, interval[0])
        elif start < interval[1]:
            is_counted, end = False, min(end, interval[1])
    return is_counted, end


@inlined
def _append(entries: Singles, length: int, time: float, value: float) -> int:
    entries[length, 0] = time
    entries[length, 1] = value
    return length + 1
