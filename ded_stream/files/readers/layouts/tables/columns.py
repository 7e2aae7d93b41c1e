"""The columns of a table that has a row per photon."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts import names
from ded_stream.files.readers.layouts.names import Neighbours
from ded_stream.files.readers.layouts.pixels import row_major
from ded_stream.files.readers.layouts.tables.cutting import JUMP_BACK
from ded_stream.files.readers.layouts.times.fillers import is_photon
from ded_stream.files.readers.layouts.times.ticks import is_whole, survey
from ded_stream.files.readers.variables import PIECE, CellArray, Numbers, piece, whole
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.rig import MAX_CHANNELS, MAX_PIXELS

_SLIGHTLY_OUT_OF_ORDER = 64  # Rows.


class Table:
    """The columns, checked, and the image and the channels that they imply."""

    def __init__(
        self,
        name: str,
        times: Numbers,
        near: Neighbours,
        stated: dict[str, Any],
        options: ReadOptions,
        fillers: Sequence[float] = (),
    ) -> None:
        """Rows whose time is one of `fillers` are left out, and then those with NaN too."""
        found = {key: near.column(role, times.size) for key, role in names.INDICES.items()}
        if found["row"] is not None and found["column"] is not None:
            found["pixel"] = None
        self.columns = {key: column for key, column in found.items() if column is not None}
        self.columns["time"] = times
        if fillers:
            kept = is_photon(whole(times).ravel(), list(fillers))
            self.columns = {
                key: whole(column).ravel()[kept] for key, column in self.columns.items()
            }
        self.size = self.columns["time"].size
        self.channels = self._channels(stated.get("channels", 0))
        if options.channel is not None and options.channel not in self.channels:
            raise DedStreamError(
                f"there is no --channel {options.channel}: choose from {self.channels.tolist()}"
            )
        self.ranges = {
            key: survey(column, name if key == "time" else key)
            for key, column in self.columns.items()
            if key != "channel"
        }
        for key in self.ranges.keys() - {"time"}:
            if not self.ranges[key][2]:
                raise DedStreamError(f"the photons' {key} must be whole numbers, from 0")
        self._first_index = 0
        self._order = options.pixel_order
        self.shape = self._shape(stated.get("shape") or near.numbers("shape", 2), options)

    def _channels(self, stated: int) -> Integers:
        """Some taggers give a falling edge a negative number."""
        if "channel" not in self.columns:
            return np.zeros(1, np.int64)
        channels = np.arange(stated)
        for part in self._pieces("channel"):
            if not is_whole(part) or np.abs(part).max() > 2**31:
                raise DedStreamError("the photons' channel must be whole numbers")
            channels = np.union1d(channels, part.astype(np.int64))
            if len(channels) > MAX_CHANNELS:
                raise DedStreamError(f"there are over {MAX_CHANNELS} channels: call them pixels")
        return channels

    def _shape(self, stated: tuple[float, ...] | None, options: ReadOptions) -> tuple[int, int]:
        indices = {key: self.ranges[key] for key in self.ranges.keys() & {"pixel", "row", "column"}}
        ends = {key: int(limits[1]) + 1 for key, limits in indices.items()}
        seen = ends.get("row", 1), ends.get("pixel") or ends.get("column", 1)

        def holds(rows: int, columns: int, first: int) -> bool:
            if "pixel" in ends:
                return seen[1] - first <= rows * columns
            return seen[0] - first <= rows and seen[1] - first <= columns

        fits = not options.shape_is_default or seen == (1, math.prod(options.shape or ()))
        if indices and fits and stated is None:
            stated = options.shape
        rows, columns = map(int, stated or seen)
        if not holds(rows, columns, 0):
            if not holds(rows, columns, 1) or any(least < 1 for least, _, _ in indices.values()):
                raise DedStreamError(f"a photon lies outside the {rows}×{columns} image (--shape)")
            self._first_index = 1
        if not 0 < rows * columns <= MAX_PIXELS:
            raise DedStreamError(f"{rows}×{columns} pixels are over the limit of {MAX_PIXELS:,}")
        return rows, columns

    def _pieces(self, key: str) -> Iterator[Array]:
        return (piece(self.columns[key], at, at + PIECE) for at in range(0, self.size, PIECE))

    def index(self, key: str, start: int, end: int) -> Integers:
        """Rows [start, end) of an index. One that the file lacks is all zeros."""
        if key not in self.columns:
            if key != "pixel":
                return np.zeros(min(end, self.size) - start, np.int64)
            return self.index("row", start, end) * self.shape[1] + self.index("column", start, end)
        values = piece(self.columns[key], start, end).astype(np.int64)
        if key in ("pixel", "row", "column"):
            values -= self._first_index
        return row_major(values, self.shape, self._order) if key == "pixel" else values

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
        times, detector = times[order], detector[order]
        gap = _SLIGHTLY_OUT_OF_ORDER
        return bool(np.any((times[gap:] < times[:-gap]) & (detector[gap:] == detector[:-gap])))

    def visits_in_turn(self) -> bool:
        """Whether a photon shares its pixel with the next far more often than by chance."""
        pixel = self.index("pixel", 0, PIECE)
        if len(pixel) < 32:
            return False
        by_chance = np.sum((np.unique(pixel, return_counts=True)[1] / len(pixel)) ** 2)
        return bool(np.mean(pixel[1:] != pixel[:-1]) < 0.5 * (1 - by_chance))

    def as_cells(self, channel: int | None) -> CellArray:
        times = whole(self.columns["time"]).ravel()
        pixel = self.index("pixel", 0, self.size)
        if channel is not None:
            chosen = self.index("channel", 0, self.size) == channel
            times, pixel = times[chosen], pixel[chosen]
        counts = np.bincount(pixel, minlength=math.prod(self.shape))
        starts = np.concatenate([[0], np.cumsum(counts)])
        return CellArray(self.shape, starts, times[np.argsort(pixel, kind="stable")])
