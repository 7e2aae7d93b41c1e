"""Counts as they build up: a log of entries while that is small, then two dense arrays."""

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.counting.prefetch import prefetch
from ded_stream.model.arrays import Array, Column, Integers
from ded_stream.model.bins import Bins
from ded_stream.model.counts import HIT, STEP_UP, Dense, Sparse

MAX_DENSE_CELLS = 2**29
MAX_LOG_ENTRIES = 2**28

_CELLS_AN_ENTRY = 4  # Past this, a log is slower to read than the arrays.
_BYTE = 256
_CACHED_BYTES = 2**21  # Below this, fetching ahead costs more than it saves.
_AHEAD = 48  # Entries by which fetching a cell leads writing it.
_CHUNK_OVERHEAD = 16  # What an array's header weighs, in entries.


class Tally:
    """The counts of one stretch of time. Tallies add and subtract exactly."""

    def __init__(self, bins: Bins) -> None:
        self.shape = (bins.rig.pixels, bins.count)
        self.base = np.zeros(bins.rig.pixels, np.int64)
        self.photons = np.zeros(bins.rig.pixels, np.int64)
        self.log: list[Integers] = []
        self.dense: Dense | None = None
        self._cells = bins.rig.pixels * bins.count
        self._recent: Array | None = None  # Hits still to be added to `dense`: a byte a cell.
        self._logged = 0
        self._ceiling = _BYTE  # No cell is further from zero.

    @property
    def is_full(self) -> bool:
        return self._logged > MAX_LOG_ENTRIES

    def add(self, entries: Integers, sign: int = 1) -> None:
        """Take a copy of log entries. Only a dense tally can subtract them."""
        if len(entries) == 0:
            return
        if self.dense is not None:
            detected, steps = self._room_for(len(entries))
            if self._recent is None:
                self._recent = np.zeros(self.shape, np.uint8)
            _apply(
                entries, sign, self.shape[1], self._recent.ravel(), detected.ravel(), steps.ravel()
            )
        else:
            self._keep(entries.copy())

    def add_rows(self, pixels: Array, detected: Integers, steps: Integers | None) -> None:
        """Add a histogram, and perhaps steps, to each of `pixels`."""
        most = max(_magnitude(rows) for rows in (detected, steps) if rows is not None)
        repeats = int(np.bincount(pixels).max(initial=0))
        dense = self._room_for(most * repeats)
        for target, rows in zip(dense, (detected, steps), strict=True):
            if rows is not None and repeats == 1:
                target[pixels] += rows.astype(target.dtype)
            elif rows is not None:
                np.add.at(target, pixels, rows.astype(target.dtype))

    def merge(self, other: "Tally", sign: int = 1) -> None:
        combine = np.add if sign > 0 else np.subtract
        combine(self.base, other.base, out=self.base)
        combine(self.photons, other.photons, out=self.photons)
        for entries in other.log:
            if self.dense is None:
                self._keep(entries)
            else:
                self.add(entries, sign)
        if (arrays := other.arrays(copy=False)) is not None:
            for mine, theirs in zip(self._room_for(other._ceiling), arrays, strict=True):
                combine(mine, theirs, out=mine)

    def arrays(self, *, copy: bool) -> Dense | None:
        """The dense arrays, brought up to date. Read them through this, and not through `dense`."""
        if self.dense is None:
            return None
        detected, steps = self.dense
        if self._recent is None:
            detected = np.array(detected, copy=copy)
        elif copy:
            detected = detected + self._recent
        else:
            detected += self._recent
            self._recent = None
        return Dense(detected, np.array(steps, copy=copy))

    def freeze(self, *, copy: bool) -> tuple[Integers, Integers, Dense | Sparse]:
        """(base, photons, cells) for `Counts`. Without `copy`, add nothing more to this tally."""
        base, photons = np.array(self.base, copy=copy), np.array(self.photons, copy=copy)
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
        self._logged += len(entries) + _CHUNK_OVERHEAD
        if self._cells <= min(self._logged * _CELLS_AN_ENTRY, MAX_DENSE_CELLS):
            self._room_for(0)

    def _room_for(self, growth: int) -> Dense:
        """The dense arrays, made or widened so that no cell overflows if it grows by `growth`."""
        if self.dense is None:
            self.dense = Dense(np.zeros(self.shape, np.int32), np.zeros(self.shape, np.int32))
            while self.log:
                self.add(self.log.pop())
            self._logged = 0
        if self._ceiling + growth >= 2**31 and self.dense.detected.dtype == np.int32:
            self._ceiling = max(_magnitude(part) for part in self.dense) + _BYTE
            if self._ceiling + growth >= 2**30:
                self.dense = Dense(*(part.astype(np.int64) for part in self.dense))
        self._ceiling += growth
        return self.dense


def _magnitude(values: Array) -> int:
    return max(int(values.max(initial=0)), -int(values.min(initial=0)))


@inlined
def _cell(entry: int, bins: int) -> np.uint64:
    return np.uint64((entry >> 32) * bins + ((entry & 0xFFFFFFFF) >> 2))


@kernel
def _apply(
    entries: Integers, sign: int, bins: int, recent: Array, detected: Array, steps: Array
) -> None:
    """Hits go to `recent`, which stays in the cache where `detected` would not, and carry over."""
    wrapped = np.uint8(0 if sign > 0 else _BYTE - 1)
    for i in range(len(entries)):
        entry = entries[i]
        cell = _cell(entry, bins)
        if len(recent) > _CACHED_BYTES:
            prefetch(recent, _cell(entries[np.uint64(min(i + _AHEAD, len(entries) - 1))], bins))
        if entry & 3 == HIT:
            recent[cell] = hits = np.uint8(recent[cell] + sign)
            if hits == wrapped:
                detected[cell] += sign * _BYTE
        else:
            steps[cell] += sign if entry & 3 == STEP_UP else -sign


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
