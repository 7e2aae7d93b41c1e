"""Counts as they build up: a log of entries while that is small, then two dense arrays."""

import numpy as np

from ded_stream.compiled import kernel
from ded_stream.counting.storage.dense import NO_HIT_STORES, DenseArrays
from ded_stream.counting.storage.hit_queues import HitQueues
from ded_stream.model.arrays import Array, Column, Integers
from ded_stream.model.bins import Bins
from ded_stream.model.counts import Dense, Sparse

MAX_DENSE_CELLS = 2**29
MAX_LOG_ENTRIES = 2**28

_CELLS_PER_ENTRY = 6  # Both then take the same memory: 12 bytes per frozen entry, or 2 per cell.
_CHUNK_OVERHEAD = 16  # What an array's header weighs, in entries.
_OBJECT_BYTES = 2**10


class Accumulator:
    """The counts of one stretch of time. Accumulators add and subtract exactly."""

    def __init__(self, bins: Bins) -> None:
        self.shape = (bins.rig.pixels, bins.count)
        self.base = np.zeros(bins.rig.pixels, np.int64)
        self.photons = np.zeros(bins.rig.pixels, np.int64)
        self.log: list[Integers] = []
        self._arrays: DenseArrays | None = None
        self._cells = bins.rig.pixels * bins.count
        self.logged = 0

    @property
    def dense(self) -> Dense | None:
        """The arrays, if the counts are in arrays. Further counting may change them."""
        return self.arrays(copy=False)

    @dense.setter
    def dense(self, values: Dense) -> None:
        self._arrays = DenseArrays(self.shape, values)

    @property
    def is_dense(self) -> bool:
        return self._arrays is not None

    @property
    def is_full(self) -> bool:
        return self.logged > MAX_LOG_ENTRIES

    @property
    def nbytes(self) -> int:
        cells = 8 * self.logged if self._arrays is None else self._arrays.nbytes
        return self.base.nbytes + self.photons.nbytes + cells + _OBJECT_BYTES

    def add(self, entries: Integers, sign: int = 1) -> None:
        """Take a copy of log entries. Only a dense accumulator can subtract them."""
        if len(entries) == 0:
            return
        if self._arrays is None:
            self._keep(entries.copy())
        else:
            self._arrays.add(entries, sign)

    def hit_stores(self) -> tuple[Array, HitQueues]:
        return NO_HIT_STORES if self._arrays is None else self._arrays.hit_stores()

    def would_be_dense(self, entries: int) -> bool:
        """Whether so many entries alone are better held in arrays than in a log."""
        return self._cells <= min(entries * _CELLS_PER_ENTRY, MAX_DENSE_CELLS)

    def add_rows(self, pixels: Array, detected: Integers, steps: Integers | None) -> None:
        """Add a histogram, and perhaps steps, to each of `pixels`."""
        arrays = self._make_dense()
        arrays.detected.add_rows(pixels, detected)
        if steps is not None:
            arrays.steps.add_rows(pixels, steps)

    def merge(self, other: "Accumulator", sign: int = 1) -> None:
        combine = np.add if sign > 0 else np.subtract
        combine(self.base, other.base, out=self.base)
        combine(self.photons, other.photons, out=self.photons)
        for entries in other.log:
            if self._arrays is None:
                self._keep(entries)
            else:
                self._arrays.add(entries, sign)
        if (arrays := other.arrays(copy=False)) is not None:
            self._make_dense().merge(arrays, sign)

    def arrays(self, *, copy: bool) -> Dense | None:
        return None if self._arrays is None else self._arrays.values(copy=copy)

    def freeze(self, *, copy: bool) -> tuple[Integers, Integers, Dense | Sparse]:
        """(base, photons, cells) for `Counts`. Without `copy`, add nothing more afterwards."""
        base = np.array(self.base, copy=copy)
        photons = np.array(self.photons, copy=copy)
        if (arrays := self.arrays(copy=copy)) is not None:
            return base, photons, arrays
        starts = np.zeros(len(base) + 2, np.int64)
        for entries in self.log:
            _count_by_pixel(entries, starts[2:])
        np.cumsum(starts, out=starts)
        grouped = np.empty(starts[-1], np.uint32)
        for entries in self.log:
            _group_by_pixel(entries, starts[1:], grouped)  # Leaves each start at the next pixel's.
        return base, photons, Sparse(starts[:-1], grouped)

    def _keep(self, entries: Integers) -> None:
        self.log.append(entries)
        self.logged += len(entries) + _CHUNK_OVERHEAD
        if self.would_be_dense(self.logged):
            self._make_dense()

    def _make_dense(self) -> DenseArrays:
        if self._arrays is None:
            self._arrays = DenseArrays(self.shape)
            self.logged = 0
            while self.log:
                self._arrays.add(self.log.pop(), 1)
        return self._arrays


@kernel
def _count_by_pixel(entries: Integers, number: Integers) -> None:
    for i in range(len(entries)):
        number[np.uint64(entries[i] >> 32)] += 1


@kernel
def _group_by_pixel(entries: Integers, cursor: Integers, grouped: Column) -> None:
    for i in range(len(entries)):
        pixel = np.uint64(entries[i] >> 32)
        grouped[np.uint64(cursor[pixel])] = entries[i] & 0xFFFFFFFF
        cursor[pixel] += 1
