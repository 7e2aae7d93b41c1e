"""One count for each bin of each pixel, held in as few bytes as it needs."""

import numpy as np

from ded_stream.compiled import kernel
from ded_stream.model.arrays import Array, Integers

CARRY = 256
"""What a cell loses when its byte wraps round."""

_WIDER: dict[int, type] = {2: np.int32, 4: np.int64}  # By the present size.


class CountArray:
    """The sum of a signed byte per cell, which kernels count in, and of what has carried over.

    Bytes stay in the cache where wider cells would not. Until one wraps they are all there is.
    """

    def __init__(self, shape: tuple[int, int], values: Array | None = None) -> None:
        """Takes over `values`."""
        self.shape = shape
        self._bytes: Array | None = None
        self._carried: Array | None = None
        self._ceiling = CARRY  # No cell, nor its carried part, is further from zero.
        if values is not None and values.itemsize == 1:
            self._bytes = values.reshape(-1)
        elif values is not None:
            self._carried = values
            self._ceiling = _magnitude(values)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self._bytes, self._carried) if part is not None)

    def low_bytes(self) -> Array:
        """Flat. Whoever wraps one round must `carry` it."""
        if self._bytes is None:
            if self._carried is not None:
                self._room_for(CARRY)
            self._bytes = np.zeros(self.shape[0] * self.shape[1], np.int8)
        return self._bytes

    def carry(self, cells: Integers, sign: int) -> None:
        """Make up for the bytes at these flat indices having wrapped, upward or downward."""
        if len(cells):
            cells, times = np.unique(cells, return_counts=True)
            carried = self._room_for(CARRY * int(times.max())).reshape(-1)
            carried[cells] += (sign * CARRY * times).astype(carried.dtype)

    def add_rows(self, pixels: Array, rows: Integers) -> None:
        repeats = int(np.bincount(pixels).max(initial=0))
        carried = self._room_for(_magnitude(rows) * repeats)
        if repeats == 1:
            carried[pixels] += rows.astype(carried.dtype)
        else:
            np.add.at(carried, pixels, rows.astype(carried.dtype))

    def merge(self, values: Array, sign: int) -> None:
        carried = self._room_for(_magnitude(values))
        (np.add if sign > 0 else np.subtract)(carried, values, out=carried)

    def values(self, *, copy: bool) -> Array:
        """Without `copy`, further counting may change the result."""
        if self._carried is None:
            return np.array(self.low_bytes().reshape(self.shape), copy=copy)
        if self._bytes is None:
            return np.array(self._carried, copy=copy)
        low = self._bytes.reshape(self.shape)
        if not copy:
            self._bytes = None
        total = np.empty_like(self._carried) if copy else self._carried
        if copy and total.itemsize == 2:  # Each frame's case. NumPy takes twice as long.
            _add_bytes(self._carried.reshape(-1), low.reshape(-1), total.reshape(-1))
            return total
        return np.asarray(np.add(self._carried, low, out=total))

    def _room_for(self, growth: int) -> Array:
        """The carried part, made or widened so that no cell overflows if it grows by `growth`."""
        if self._carried is None:
            self._carried = np.zeros(self.shape, np.int16)
        if self._ceiling + growth > np.iinfo(self._carried.dtype).max:
            self._ceiling = _magnitude(self._carried) + CARRY
            # Leave half the range free, so as not to look through every cell again soon.
            dtype = self._carried.dtype
            while dtype.itemsize < 8 and 2 * (self._ceiling + growth) > np.iinfo(dtype).max:
                dtype = np.dtype(_WIDER[dtype.itemsize])
            self._carried = self._carried.astype(dtype, copy=False)
        self._ceiling += growth
        return self._carried


@kernel
def _add_bytes(carried: Array, low: Array, total: Array) -> None:
    for i in range(len(total)):
        total[np.uint64(i)] = carried[np.uint64(i)] + low[np.uint64(i)]


def _magnitude(values: Array) -> int:
    return max(int(values.max(initial=0)), -int(values.min(initial=0)))
