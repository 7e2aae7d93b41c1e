"""An array's commonest event, a hit on an armed detector. Every instruction shows in the rate.

A block of events is placed all at once, in loops that vectorise, then walked in order, then stored.
"""

from typing import Any, NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.counting.storage.hit_queues import HitQueues, push
from ded_stream.model.arrays import Array, Column, Integers
from ded_stream.model.bins import Grid
from ded_stream.model.counts import HIT

BLOCK = 1024
_EXACT_TICKS = 2**21  # Up to here, a float32 product gives the right bin.
_signed: Any = np.int64

ROOM = 2 * BLOCK
"""How many 64-bit numbers `places_in` needs."""


class Places(NamedTuple):
    """Where each event of a block falls."""

    position: Integers
    """-1 if in no bin, which is before any detector is ready."""
    bin: Column
    cell: Column


@inlined
def places_in(room: Integers) -> Places:
    columns = room[BLOCK:].view(np.uint32)
    return Places(room[:BLOCK], columns[:BLOCK], columns[BLOCK:])


@inlined
def suits(grid: Grid) -> bool:
    return grid.channels == 1 and grid.frame_periods == 0 and grid.bins * grid.width < _EXACT_TICKS


@subroutine
def place(
    period: Column, tick: Column, pixels: Column, first_period: int, grid: Grid, places: Places
) -> None:
    covered, reciprocal = np.uint32(grid.bins * grid.width), np.float32(1 / grid.width)
    for i in range(len(tick)):
        offset = min(np.uint32(tick[i] - grid.first_tick), covered)  # An early tick wraps round.
        r = np.int32((np.float32(np.int32(offset)) + np.float32(0.5)) * reciprocal)
        places.bin[i], places.cell[i] = r, pixels[i] * grid.bins + r
    # Apart, since 64-bit numbers would halve the width of the vectors above.
    origin, bins = first_period * grid.bins, np.uint32(grid.bins)
    for i in range(len(tick)):
        position = origin + np.int64(period[i] * bins + places.bin[i])
        places.position[i] = position if places.bin[i] != bins else -1


@subroutine
def walk(
    first: int, pixels: Column, places: Places, rearm: Integers, ready: Integers, photons: Integers
) -> int:
    """Fire the detectors from event `first` on. Returns the index of the first that is no hit."""
    i: Any = np.uint64(first)  # A range would cost one more instruction an event.
    while i < np.uint64(len(pixels)) and places.position[i] >= ready[pixels[i]]:
        pixel, position, r = pixels[i], places.position[i], places.bin[i]
        photons[pixel] += 1
        ready[pixel] = position - r + rearm[r]
        i += np.uint64(1)
    return int(np.int64(i))


@subroutine
def store(
    first: int,
    end: int,
    pixels: Column,
    places: Places,
    detected: Array,
    queues: HitQueues,
    log: Integers,
) -> int:
    """Add each hit to its queue or its byte of `detected`, or, lacking one with room, to `log`.

    Returns how many entries that made.
    """
    owners, bins, cells = pixels[first:end], places.bin[first:end], places.cell[first:end]
    n = 0
    if len(queues.ends):
        for i in range(len(owners)):
            if not push(_signed(cells[i]), queues):
                log[n] = _entry(owners[i], bins[i])
                n += 1
        return n
    if len(detected) == 0:
        for i in range(len(owners)):
            log[i] = _entry(owners[i], bins[i])
        return len(owners)
    for i in range(len(owners)):
        hits = np.int8(detected[cells[i]] + 1)
        if hits == -128:
            log[n] = _entry(owners[i], bins[i])
            n += 1
        else:
            detected[cells[i]] = hits
    return n


@inlined
def _entry(pixel: int, r: int) -> np.int64:
    return np.int64(pixel) << 32 | np.int64(r) << 2 | HIT
