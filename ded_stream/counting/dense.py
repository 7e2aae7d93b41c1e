"""Log entries added into arrays, which is how a well-lit window holds its counts."""

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.counting.plane import Plane
from ded_stream.counting.prefetch import prefetch
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.counts import HIT, STEP_UP, Dense

_CACHED_BYTES = 2**21  # Below this, fetching ahead costs more than it saves.
_AHEAD = 48  # Entries by which fetching a cell leads writing it.
_HELD_CARRIES = 4096  # Passing them on one packet at a time would slow small packets.


class Planes:
    """Detections and steps, for each bin of each pixel."""

    def __init__(self, shape: tuple[int, int], values: Dense | None = None) -> None:
        """Takes over `values`."""
        self.detected, self.steps = (Plane(shape, part) for part in values or (None, None))
        self._bins = shape[1]
        self._carries = np.empty(_HELD_CARRIES, np.int64)  # cell << 2 | is a step << 1 | is down
        self._held = 0

    def add(self, entries: Integers, sign: int) -> None:
        detected, steps = self.detected.low_bytes(), self.steps.low_bytes()
        while True:
            done, self._held = _apply(
                entries, sign, self._bins, detected, steps, self._carries, self._held
            )
            if self._held < _HELD_CARRIES:
                return
            self._pass_on_carries()
            entries = entries[done:]

    def merge(self, values: Dense, sign: int) -> None:
        self.detected.merge(values.detected, sign)
        self.steps.merge(values.steps, sign)

    def values(self, *, copy: bool) -> Dense:
        self._pass_on_carries()
        return Dense(self.detected.values(copy=copy), self.steps.values(copy=copy))

    def _pass_on_carries(self) -> None:
        carries, self._held = self._carries[: self._held], 0
        for kind in range(4 if len(carries) else 0):
            plane = self.steps if kind & 2 else self.detected
            plane.carry(carries[carries & 3 == kind] >> 2, -1 if kind & 1 else 1)


@inlined
def _cell(entry: int, bins: int) -> np.uint64:
    return np.uint64((entry >> 32) * bins + ((entry & 0xFFFFFFFF) >> 2))


@inlined
def _wraps(plane: Array, cell: np.uint64, change: int) -> bool:
    """Add 1 or -1 to a byte."""
    plane[cell] = value = np.int8(plane[cell] + change)
    return bool(value == (-128 if change > 0 else 127))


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
        entry = entries[i]
        cell = _cell(entry, bins)
        if len(detected) > _CACHED_BYTES:
            prefetch(detected, _cell(entries[np.uint64(min(i + _AHEAD, len(entries) - 1))], bins))
        if entry & 3 == HIT:
            if not _wraps(detected, cell, sign):
                continue
            carries[held] = np.int64(cell) << 2 | (sign < 0)
        else:
            change = sign if entry & 3 == STEP_UP else -sign
            if not _wraps(steps, cell, change):
                continue
            carries[held] = np.int64(cell) << 2 | 2 | (change < 0)
        held += 1
        if held == len(carries):
            return i + 1, held
    return len(entries), held
