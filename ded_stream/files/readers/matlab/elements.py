"""The tagged elements inside one MAT v5 variable. Places are counted in 32-bit words.

An element is a type, a length in bytes, and its data, padded to 8 bytes. Up to 4 bytes of data may
instead follow a single word that holds both length and type.
"""

from itertools import pairwise

import numpy as np

from ded_stream.files.readers.variables import PIECE, CellArray
from ded_stream.model.arrays import Array, Integers

MATRIX = 14
COMPLEX_FLAG = 0x800
NUMERIC_CLASSES = range(6, 16)

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_CELLS_AT_ONCE = 2**16


class Elements:
    """Reads raise ValueError or IndexError where the bytes make no sense."""

    def __init__(self, body: Array, order: str) -> None:
        self._body = body
        self._order = order
        self.words = self._as(np.dtype(f"{order}u4")).astype(np.uint32, copy=False)

    def raw(self, at: int) -> tuple[int, Array, int]:
        """An element's type and bytes, and the place of the next."""
        kind, start, length, after = (int(part[0]) for part in self._tags(np.array([at])))
        return kind, self._body[start : start + length], after

    def numbers(self, at: int) -> tuple[Array, int]:
        """An element's values, and the place of the next."""
        kind, data, after = self.raw(at)
        return data.view(self._dtype(kind)), after

    def text(self, at: int) -> str:
        kind, data, _ = self.raw(at)
        width = self._dtype(kind).itemsize
        encoding = f"utf-{8 * width}-{'le' if self._order == '<' else 'be'}"
        return data.tobytes().decode("utf-8" if width == 1 else encoding, "replace")

    def children(self, at: int, count: int) -> Integers:
        """The places of `count` matrices laid end to end."""
        if count > (len(self.words) - at) // 2:
            raise ValueError(f"{count:,} cells cannot fit in their variable")
        places = np.empty(count, np.int64)
        # Each place follows from the last. Memory views make this a tenth of a second a million.
        found, words = places.data, self.words.data
        for child in range(count):
            found[child] = at
            at += 2 + ((words[at + 1] + 7) >> 3 << 1)
        if np.any(self.words[places] != MATRIX):
            raise ValueError("a cell is not a matrix")
        return places

    def lists(self, places: Integers) -> CellArray | None:
        """The matrices at a grid of places, if all are empty or real rows or columns."""
        flat = places.ravel()
        kinds, starts, counts = np.zeros((3, len(flat)), np.int64)
        for first in range(0, len(flat), _CELLS_AT_ONCE):
            part = slice(first, first + _CELLS_AT_ONCE)
            if not self._locate(flat[part], kinds[part], starts[part], counts[part]):
                return None
        ends = np.concatenate([[0], np.cumsum(counts)])
        if ends[-1] > len(self._body):
            raise ValueError("cells overlap")
        dtypes = {kind: self._dtype(kind) for kind in np.unique(kinds[counts > 0]).tolist()}
        values = np.empty(ends[-1], np.result_type(*dtypes.values() or [np.uint8]))
        cuts = np.unique(np.searchsorted(ends, [*range(0, ends[-1], PIECE), ends[-1]]))
        for first, end in pairwise(cuts):
            part, target = slice(first, end), values[ends[first] : ends[end]]
            for kind, dtype in dtypes.items():
                own = np.where(kinds[part] == kind, counts[part], 0)
                source = np.repeat(starts[part] // dtype.itemsize - (np.cumsum(own) - own), own)
                source += np.arange(len(source))
                target[np.repeat(own > 0, counts[part])] = self._as(dtype)[source]
        return CellArray(places.shape, ends, values)

    def _locate(self, places: Integers, kinds: Array, starts: Array, counts: Array) -> bool:
        """Fill in each matrix's type, first byte and number of values, or return False."""
        used = np.flatnonzero(self.words[places + 1])  # An empty cell may have no body at all.
        flags = self.words[places[used] + 4]
        if not np.all(np.isin(flags & 0xFF, NUMERIC_CLASSES) & (flags & COMPLEX_FLAG == 0)):
            return False
        _, sizes, length, name = self._tags(places[used] + 6)
        axes, size, long_axes = length // 4, np.ones(len(used)), np.zeros(len(used), int)
        for axis in range(min(axes.max(initial=0), 32)):
            side = np.where(axis < axes, self.words[sizes // 4 + np.minimum(axis, axes - 1)], 1)
            size *= side
            long_axes += side > 1
        if np.any((long_axes > 1) & (size > 0)):
            return False
        kinds[used], starts[used], length, _ = self._tags(self._tags(name)[3])
        for kind in np.unique(kinds[used]).tolist():
            own = kinds[used] == kind
            counts[used[own]] = length[own] // self._dtype(kind).itemsize
        if np.any(counts[used] != size):
            raise ValueError("a cell's size and its data disagree")
        return True

    def _tags(self, places: Integers) -> tuple[Integers, Integers, Integers, Integers]:
        """Each element's type, first byte and length in bytes, and the place of the next."""
        first, second = self.words[np.stack([places, places + 1])].astype(np.int64)
        small = first >> 16 != 0
        length = np.where(small, first >> 16, second)
        start = 4 * places + np.where(small, 4, 8)
        if np.any((start + length > len(self._body)) | (small & (length > 4))):
            raise ValueError("an element overruns its variable")
        return first & 0xFFFF, start, length, places + 2 + np.where(small, 0, (length + 7) // 8 * 2)

    def _dtype(self, kind: int) -> np.dtype[np.generic]:
        if kind not in _NUMBER_TYPES:
            raise ValueError(f"there is no data type {kind}")
        return np.dtype(self._order + _NUMBER_TYPES[kind])

    def _as(self, dtype: np.dtype[np.generic]) -> Array:
        return self._body[: len(self._body) // dtype.itemsize * dtype.itemsize].view(dtype)
