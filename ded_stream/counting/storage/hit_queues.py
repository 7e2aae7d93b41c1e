"""Hits that wait to be added to an array which is too large for the cache.

The array is cut into regions, and each has a queue. A region is fetched once for thousands of hits,
so that an event costs about the same however many pixels there are.
"""

from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.counting.storage.prefetch import prefetch
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.counts import HIT

_REGION_BITS = 16
REGION = 2**_REGION_BITS
LONGEST = 2**14

_CACHE_LINE = 64  # Bytes.
BATCH = 1024  # Entries, so that the steps among them are still in the cache when they are added.


class HitQueues(NamedTuple):
    cells: Array
    """From their region's first. A full queue ends just short of a multiple of `LONGEST`."""
    starts: Integers
    ends: Integers
    steps: Integers
    """Scratch: the entries of the latest batch that are not hits."""

    @classmethod
    def empty(cls, cells: int) -> "HitQueues":
        regions = np.arange(-(-cells // REGION))
        # Queues a power of two apart would crowd each other out of the cache.
        starts = regions * LONGEST + regions % 64 * (_CACHE_LINE // 2)
        room = np.empty(len(regions) * LONGEST, np.uint16)
        steps = np.zeros(BATCH, np.int64)  # `NO_QUEUES` is part of the kernel cache's key.
        return cls(room, starts, starts.copy(), steps)


NO_QUEUES = HitQueues.empty(0)


@inlined
def cell_of(entry: int, bins: int) -> int:
    """A log entry's flat index."""
    return (entry >> 32) * bins + ((entry & 0xFFFFFFFF) >> 2)


@inlined
def push(cell: int, queues: HitQueues) -> bool:
    """Queue a hit. False if its queue is full."""
    region = np.uint64(cell >> _REGION_BITS)
    end = queues.ends[region]
    if (end + 1) & (LONGEST - 1) == 0:
        return False
    queues.cells[np.uint64(end)] = cell
    queues.ends[region] = end + 1
    prefetch(queues.cells, end + _CACHE_LINE // 2)
    return True


@subroutine
def enqueue(entries: Integers, bins: int, steps: Array, queues: HitQueues) -> tuple[int, int, int]:
    """Take a batch of entries, stopping at a full queue. Starts fetching the steps' cells.

    Returns how many it took, how many of those were steps, and the full queue's region or -1.
    """
    found = 0
    for i in range(min(len(entries), BATCH)):
        entry = entries[np.uint64(i)]
        cell = cell_of(entry, bins)
        if entry & 3 != HIT:
            prefetch(steps, cell)
            queues.steps[np.uint64(found)] = entry
            found += 1
        elif not push(cell, queues):
            return i, found, cell >> _REGION_BITS
    return min(len(entries), BATCH), found, -1


@inlined
def dequeue(region: int, detected: Array, queues: HitQueues) -> tuple[int, int]:
    """Empty a region's queue. Returns the stretch of `queues.cells` that it held."""
    start = queues.starts[region]
    end = queues.ends[region]
    queues.ends[region] = start
    if end - start > REGION // _CACHE_LINE // 4:
        # Read in order, a region reaches the cache several times sooner than cell by cell.
        near = detected[region * REGION : (region + 1) * REGION]
        total = 0
        for line in range(len(near) // _CACHE_LINE):
            total += near[np.uint64(line * _CACHE_LINE)]
        queues.steps[0] = total  # Or the compiler would leave the reading out.
    return start, end
