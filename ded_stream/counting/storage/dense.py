"""Log entries added into arrays, which is how a well-lit window holds its counts."""

import numpy as np

from ded_stream.compiled import inlined, kernel, subroutine
from ded_stream.counting.storage.count_array import CountArray
from ded_stream.counting.storage.hit_queues import (
    BATCH,
    LONGEST,
    NO_QUEUES,
    REGION,
    HitQueues,
    cell_of,
    dequeue,
    enqueue,
)
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.counts import HIT, STEP_UP, Dense

CACHED_CELLS = 2**21
"""Up to this many, hits are added as they come. Past it they go through queues."""

_NO_BYTES = np.empty(0, np.int8)
NO_HIT_STORES = _NO_BYTES, NO_QUEUES

_HELD_CARRIES = 4096  # Passing them on one packet at a time would slow small packets.


class DenseArrays:
    """Detections and steps, for each bin of each pixel."""

    def __init__(self, shape: tuple[int, int], values: Dense | None = None) -> None:
        """Takes over `values`."""
        self.detected, self.steps = (CountArray(shape, part) for part in values or (None, None))
        self._bins = shape[1]
        self._is_large = shape[0] * shape[1] > CACHED_CELLS
        # Each is cell << 2 | is a step << 1 | is down. A whole queue may carry at once.
        spare = BATCH + LONGEST if self._is_large else 0
        self._carries = np.empty(_HELD_CARRIES + spare, np.int64)
        self._held = 0
        self._queues: HitQueues | None = None
        self._queued_sign = 1

    @property
    def nbytes(self) -> int:
        queues = 0 if self._queues is None else self._queues.cells.nbytes
        return self.detected.nbytes + self.steps.nbytes + self._carries.nbytes + queues

    def hit_stores(self) -> tuple[Array, HitQueues]:
        """Where a kernel may add hits itself: flat bytes that it must not wrap, or queues.

        Those that it may not use are empty.
        """
        if not self._is_large:
            return self.detected.low_bytes(), NO_QUEUES
        if self._queues is None or self._queued_sign < 0:
            return NO_HIT_STORES
        return _NO_BYTES, self._queues

    def add(self, entries: Integers, sign: int) -> None:
        detected = self.detected.low_bytes()
        steps = self.steps.low_bytes()
        if sign != self._queued_sign:
            self._drain()
            self._queued_sign = sign
        if self._queues is None and self._is_large:
            self._queues = HitQueues.empty(len(detected))
        while True:
            state = entries, sign, self._bins, detected, steps, self._carries, self._held
            if self._queues is None:
                done, self._held = _apply(*state)
            else:
                done, self._held = _apply_through_queues(*state, self._queues)
            if self._held < _HELD_CARRIES:
                return
            self._pass_on_carries()
            entries = entries[done:]

    def merge(self, values: Dense, sign: int) -> None:
        self.detected.merge(values.detected, sign)
        self.steps.merge(values.steps, sign)

    def values(self, *, copy: bool) -> Dense:
        self._drain()
        self._pass_on_carries()
        if not copy:
            self._queues = None
        return Dense(self.detected.values(copy=copy), self.steps.values(copy=copy))

    def _drain(self) -> None:
        while self._queues is not None and np.any(self._queues.ends != self._queues.starts):
            state = self._queued_sign, self.detected.low_bytes(), self._carries, self._held
            self._held = _drain_all(*state, self._queues)
            if self._held >= _HELD_CARRIES:
                self._pass_on_carries()

    def _pass_on_carries(self) -> None:
        carries = self._carries[: self._held]
        self._held = 0
        for kind in range(4 if len(carries) else 0):
            counts = self.steps if kind & 2 else self.detected
            counts.carry(carries[carries & 3 == kind] >> 2, -1 if kind & 1 else 1)


@inlined
def _bump(
    counts: Array, cell: int, change: int, is_step: bool, carries: Integers, held: int
) -> int:
    """Add 1 or -1 to a byte. Returns how many carries are then held."""
    counts[np.uint64(cell)] = value = np.int8(counts[np.uint64(cell)] + change)
    if value != (-128 if change > 0 else 127):
        return held
    carries[held] = cell << 2 | is_step << 1 | (change < 0)
    return held + 1


@inlined
def _step(entry: int, sign: int, bins: int, steps: Array, carries: Integers, held: int) -> int:
    change = sign if entry & 3 == STEP_UP else -sign
    return _bump(steps, cell_of(entry, bins), change, True, carries, held)


@kernel
def _apply(
    entries: Integers,
    sign: int,
    bins: int,
    detected: Array,
    steps: Array,
    carries: Integers,
    held: int,
) -> tuple[int, int]:
    """Stops early if `carries` fills. Returns how many entries are done, and carries held."""
    for i in range(len(entries)):
        if entries[i] & 3 == HIT:
            held = _bump(detected, cell_of(entries[i], bins), sign, False, carries, held)
        else:
            held = _step(entries[i], sign, bins, steps, carries, held)
        if held >= _HELD_CARRIES:
            return i + 1, held
    return len(entries), held


@kernel
def _apply_through_queues(
    entries: Integers,
    sign: int,
    bins: int,
    detected: Array,
    steps: Array,
    carries: Integers,
    held: int,
    queues: HitQueues,
) -> tuple[int, int]:
    """The same, but hits may be left waiting."""
    done = 0
    while done < len(entries) and held < _HELD_CARRIES:
        taken, found, region = enqueue(entries[done:], bins, steps, queues)
        done += taken
        for i in range(found):
            held = _step(queues.steps[i], sign, bins, steps, carries, held)
        if region >= 0:
            held = _drain(region, sign, detected, carries, held, queues)
    return done, held


@subroutine
def _drain(
    region: int, sign: int, detected: Array, carries: Integers, held: int, queues: HitQueues
) -> int:
    start, end = dequeue(region, detected, queues)
    cells = queues.cells[start:end]
    for i in range(len(cells)):
        held = _bump(detected, region * REGION + cells[np.uint64(i)], sign, False, carries, held)
    return held


@kernel
def _drain_all(sign: int, detected: Array, carries: Integers, held: int, queues: HitQueues) -> int:
    """Stops early if `carries` fills."""
    for region in range(len(queues.ends)):
        if held < _HELD_CARRIES:
            held = _drain(region, sign, detected, carries, held, queues)
    return held
