"""A scanner's markers to dwells."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ded_stream.errors import DedStreamError
from ded_stream.model.rig import Rig

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Raster:
    """How a scanner covers the rig's shape, row by row. Markers are numbered from 1."""

    pixel_s: float
    """The mean time on each pixel."""
    line_start: int
    line_stop: int | None = None
    frame: int | None = None
    """Comes between frames. Without it, the first row follows the last."""
    two_way: bool = False
    """Odd rows run backwards."""
    sine: float = 0.0
    """For a resonant mirror: the share of its swing that a line covers. 0 for a steady sweep."""
    starts_mid_frame: bool = False
    """Leave out the lines before the first frame marker."""

    def __post_init__(self) -> None:
        markers = (self.line_start, self.line_stop, self.frame)
        if not all(marker is None or 1 <= marker <= 16 for marker in markers):
            raise DedStreamError(f"a scan's markers are numbered from 1 to 16, not {markers}")
        if not (0 < self.pixel_s < 1e4 and 0 <= self.sine <= 1):
            raise DedStreamError(
                f"a scan cannot have a pixel time of {self.pixel_s} s and a sine of {self.sine}"
            )


def marker_bit(marker: int | None) -> int:
    return 1 << (marker - 1) if marker else 0


class Scanner:
    """Follows the markers, and says which pixel was watched when."""

    def __init__(self, raster: Raster, rig: Rig) -> None:
        self._raster = raster
        self._rows, self._columns = rig.shape
        along = np.linspace(-1, 1, self._columns + 1)
        if raster.sine:
            along = np.arcsin(raster.sine * along) / math.asin(raster.sine)
        periods = self._columns * raster.pixel_s / rig.cycle_s
        self._edges = np.rint((along + 1) / 2 * periods).astype(np.int64)
        self._next_row = self._rows if raster.starts_mid_frame else 0  # Past the last: unknown.
        self._lines: list[list[int]] = []  # First period, end period, row.
        self._latest = 0

    def mark(self, period: int, bits: int) -> None:
        """Take the next marker. One with no bits says that markers may have been lost."""
        raster = self._raster
        self._latest = period = max(period, self._latest)
        start, stop, frame = (
            bits & marker_bit(marker)
            for marker in (raster.line_start, raster.line_stop, raster.frame)
        )
        if self._lines and (start or stop or frame or not bits):
            self._lines[-1][1] = min(self._lines[-1][1], period)
        if not bits:
            if raster.frame is None and self._next_row < self._rows:
                log.warning("The scan's place is lost, and no frame marker can restore it.")
            self._next_row = self._rows
        if frame:
            self._next_row = 0
        if start and self._next_row < self._rows:
            self._lines.append([period, period + int(self._edges[-1]), self._next_row])
            self._next_row += 1
            if raster.frame is None:
                self._next_row %= self._rows

    def dwells(self, first: int, end: int) -> NDArray[np.uint64]:
        """Rows of (pixel, first period, end period), from `first`. Ask for spans in order."""
        found = [np.empty((0, 3), np.int64)]
        for start, stop, row in self._lines:
            if start >= end:
                break
            edges = np.minimum(np.maximum(start + self._edges, first), min(stop, end)) - first
            step = np.flatnonzero(edges[1:] > edges[:-1])
            column = self._columns - 1 - step if self._raster.two_way and row % 2 else step
            found.append(np.stack([row * self._columns + column, edges[step], edges[step + 1]], 1))
        self._lines = [line for line in self._lines if line[1] > end]
        return np.concatenate(found).astype(np.uint64)
