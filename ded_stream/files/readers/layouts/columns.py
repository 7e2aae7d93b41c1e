"""The columns of a table that has a row for each photon."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.layouts import names
from ded_stream.files.readers.layouts.cutting import JUMP_BACK
from ded_stream.files.readers.layouts.names import Neighbours
from ded_stream.files.readers.layouts.ticks import survey
from ded_stream.files.readers.variables import PIECE, CellArray, Numbers, piece, whole
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.rig import MAX_CHANNELS, MAX_PIXELS

_SLIGHTLY_OUT_OF_ORDER = 64  # Rows.
_INDICES = {
    "period": names.PERIOD,
    "pixel": names.PIXEL,
    "row": names.ROW,
    "column": names.COLUMN,
    "channel": names.CHANNEL,
}


class Table:
    """The columns, checked, and the image and the channels that they imply."""

    def __init__(self, name: str, times: Numbers, near: Neighbours, stated: dict[str, Any]) -> None:
        self.size = times.size
        found = {key: near.column(role, times.size) for key, role in _INDICES.items()}
        self.columns = {key: column for key, column in found.items() if column is not None}
        self.ranges = {key: survey(column, key) for key, column in self.columns.items()}
        if fractional := [key for key, (_, _, is_whole) in self.ranges.items() if not is_whole]:
            raise DedStreamError(f"the photons' {fractional[0]} must be whole numbers, from 0")
        self.columns["time"], self.ranges["time"] = times, survey(times, name)
        self.shape = self._shape(stated.get("shape") or near.numbers("shape", 2))
        self.channels = np.zeros(1, np.int64)
        if "channel" in self.columns:
            found_channels = [np.unique(part) for part in self._pieces("channel")]
            self.channels = np.unique(np.concatenate([self.channels[:0], *found_channels]))
            if "channels" in stated:
                self.channels = np.union1d(self.channels, np.arange(stated["channels"]))
            if len(self.channels) > MAX_CHANNELS:
                raise DedStreamError(f"there are over {MAX_CHANNELS} channels: call them pixels")

    def _shape(self, stated: tuple[float, ...] | None) -> tuple[int, int]:
        ends = {key: int(limits[1]) + 1 for key, limits in self.ranges.items()}
        seen = ends.get("row", 1), ends.get("pixel") or ends.get("column", 1)
        rows, columns = map(int, stated or seen)
        by_number = "pixel" in ends
        if seen[1] > rows * columns if by_number else seen[0] > rows or seen[1] > columns:
            raise DedStreamError(f"a photon lies outside the {rows}×{columns} image: count from 0")
        if not 0 < rows * columns <= MAX_PIXELS:
            raise DedStreamError(f"{rows}×{columns} pixels are over the limit of {MAX_PIXELS:,}")
        return rows, columns

    def _pieces(self, key: str) -> Iterator[Array]:
        return (piece(self.columns[key], at, at + PIECE) for at in range(0, self.size, PIECE))

    def index(self, key: str, start: int, end: int) -> Integers:
        """Rows [start, end) of an index. One that the file lacks is all zeros."""
        if key in self.columns:
            return piece(self.columns[key], start, end).astype(np.int64)
        if key == "pixel":
            return self.index("row", start, end) * self.shape[1] + self.index("column", start, end)
        return np.zeros(min(end, self.size) - start, np.int64)

    def is_shuffled(self, key: str) -> bool:
        return self._falls(key, 1) > self.size / 4

    def put_in_order(self, key: str) -> None:
        """Sort rows that are shuffled, or listed by detector. Slight disorder may remain."""
        if not self._falls(key, 1 if self.size <= PIECE else _SLIGHTLY_OUT_OF_ORDER):
            return
        if not self.is_shuffled(key) and self._one_detector_jumps(key):
            raise DedStreamError(JUMP_BACK)
        columns = {name: whole(column).ravel() for name, column in self.columns.items()}
        order = np.argsort(columns[key], kind="stable")
        self.columns = {name: column[order] for name, column in columns.items()}

    def _falls(self, key: str, rows: int) -> int:
        return sum(int(np.sum(part[rows:] < part[:-rows])) for part in self._pieces(key))

    def _one_detector_jumps(self, key: str) -> bool:
        if not self.columns.keys() - {"period", "time"}:
            return self._falls(key, _SLIGHTLY_OUT_OF_ORDER) > 0
        times = whole(self.columns[key]).ravel()
        channel = np.searchsorted(self.channels, self.index("channel", 0, self.size))
        detector = self.index("pixel", 0, self.size) * MAX_CHANNELS + channel
        order = np.argsort(detector, kind="stable")
        times, detector, gap = times[order], detector[order], _SLIGHTLY_OUT_OF_ORDER
        return bool(np.any((times[gap:] < times[:-gap]) & (detector[gap:] == detector[:-gap])))

    def visits_in_turn(self) -> bool:
        """Whether a photon shares its pixel with the next far more often than by chance."""
        pixel = self.index("pixel", 0, PIECE)
        if len(pixel) < 32:
            return False
        by_chance = np.sum((np.unique(pixel, return_counts=True)[1] / len(pixel)) ** 2)
        return bool(np.mean(pixel[1:] != pixel[:-1]) < 0.5 * (1 - by_chance))

    def as_cells(self, channel: int | None) -> CellArray:
        times, pixel = whole(self.columns["time"]).ravel(), self.index("pixel", 0, self.size)
        if channel is not None:
            chosen = self.index("channel", 0, self.size) == channel
            times, pixel = times[chosen], pixel[chosen]
        counts = np.bincount(pixel, minlength=math.prod(self.shape))
        starts = np.concatenate([[0], np.cumsum(counts)])
        return CellArray(self.shape, starts, times[np.argsort(pixel, kind="stable")])
