"""Hits that wait to be added to an array which is too large for the cache.

The array is cut into regions, and each has a queue. A region is fetched once for thousands of hits,
so that an event costs about the same however many pixels there are.
"""

from typing import Any, NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.counting.storage.prefetch import prefetch
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.counts import HIT

_REGION_BITS = 16
REGION = 2**_REGION_BITS
LONGEST = 2**13

_LINE = 64  # Bytes in a cache line.
_BATCH = 1024


class HitQueues(NamedTuple):
    cells: Array
    """Counted from their region's first. A full queue ends at a multiple of `LONGEST`."""
    starts: Integers
    ends: Integers
    batch: Array
    """Scratch: two rows, of places in `cells` and of what goes there."""

    @classmethod
    def empty(cls, cells: int) -> "HitQueues":
        regions = np.arange(-(-cells // REGION))
        # Queues a power of two apart would crowd each other out of the cache.
        starts = regions * LONGEST + regions % 64 * (_LINE // 2)
        room = np.empty(len(regions) * LONGEST, np.uint16)
        return cls(room, starts, starts.copy(), np.empty((2, _BATCH), np.uint32))


@inlined
def cell_of(entry: int, bins: int) -> int:
    """A log entry's flat index."""
    return (entry >> 32) * bins + ((entry & 0xFFFFFFFF) >> 2)


@subroutine
def enqueue(entries: Integers, bins: int, queues: HitQueues) -> tuple[int, int]:
    """Take a batch of hits, stopping before a step or once a queue is full.

    Returns how many it took, and the full queue's region or -1.
    """
    places, cells = queues.batch[0], queues.batch[1]
    taken: Any = np.uint64(0)
    region, end, full = -1, 0, -1
    while taken < np.uint64(min(len(entries), _BATCH)) and entries[taken] & 3 == HIT:
        cell = cell_of(entries[taken], bins)
        if cell >> _REGION_BITS != region:  # Events in pixel order need not wait for this read.
            region = cell >> _REGION_BITS
            end = queues.ends[np.uint64(region)]
            prefetch(queues.cells, end + _LINE // 2)
        places[taken], cells[taken] = end, cell
        queues.ends[np.uint64(region)] = end = end + 1
        taken += np.uint64(1)
        if end & LONGEST - 1 == 0:
            full = region
            break
    for i in range(taken):  # By now each queue's next line has arrived.
        queues.cells[places[i]] = cells[i]
    return int(np.int64(taken)), full


@inlined
def dequeue(region: int, plane: Array, queues: HitQueues) -> tuple[int, int]:
    """Empty a region's queue. Returns the stretch of `queues.cells` that it held."""
    start, end = queues.starts[region], queues.ends[region]
    queues.ends[region] = start
    if end - start > REGION // _LINE // 4:
        # Read in order, a region reaches the cache several times sooner than cell by cell.
        near, total = plane[region * REGION : (region + 1) * REGION], 0
        for line in range(len(near) // _LINE):
            total += near[np.uint64(line * _LINE)]
        queues.batch[0, 0] = total  # Or the compiler would leave the reading out.
    return start, end
