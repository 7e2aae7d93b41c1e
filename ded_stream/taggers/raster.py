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
    """How a scanner covers the rig's shape, row by row. Markers are numbered from 1 to 16.

    Args:
        pixel_s: The mean time on each pixel, in seconds.
        line_start: The marker that starts each line.
        line_stop: The marker that ends each line, if there is one.
        frame: The marker between frames. Without it, the first row follows the last.
        two_way: Whether odd rows run backwards.
        sine: For a resonant mirror, the share of its swing that a line covers, from 0 to 1.
            It is 0 for a steady sweep.
        starts_mid_frame: Whether to leave out the lines before the first frame marker.
        delay_s: The time from a line's marker to its first pixel, in seconds.

    Raises:
        DedStreamError: If a value is out of its range.
    """

    pixel_s: float
    line_start: int
    line_stop: int | None = None
    frame: int | None = None
    two_way: bool = False
    sine: float = 0.0
    starts_mid_frame: bool = False
    delay_s: float = 0.0

    def __post_init__(self) -> None:
        markers = (self.line_start, self.line_stop, self.frame)
        if not all(marker is None or 1 <= marker <= 16 for marker in markers):
            raise DedStreamError(f"a scan's markers are numbered from 1 to 16, not {markers}")
        if not (0 < self.pixel_s < 1e4 and 0 <= self.delay_s < 1e4 and 0 <= self.sine <= 1):
            raise DedStreamError(
                f"a scan cannot have a pixel time of {self.pixel_s} s, a delay of "
                f"{self.delay_s} s and a sine of {self.sine}"
            )


def marker_bit(marker: int | None) -> int:
    """Return a marker's bit in a tagger's record.

    Args:
        marker: Its number, from 1, or None for no marker, which gives 0.
    """
    return 1 << (marker - 1) if marker else 0


class Scanner:
    """Follows a scanner's markers, and says which pixel was exposed when.

    Args:
        raster: How the scanner moves.
        rig: Gives the image's shape and the laser's period.
    """

    def __init__(self, raster: Raster, rig: Rig) -> None:
        self._raster = raster
        self._rows, self._columns = rig.shape
        along = np.linspace(-1, 1, self._columns + 1)
        if raster.sine:
            along = np.arcsin(raster.sine * along) / math.asin(raster.sine)
        periods = self._columns * raster.pixel_s / rig.cycle_s
        self._edges = np.rint((along + 1) / 2 * periods + raster.delay_s / rig.cycle_s).astype(
            np.int64
        )
        self._next_row = self._rows if raster.starts_mid_frame else 0  # Past the last: unknown.
        self._lines: list[list[int]] = []  # First period, end period, row.
        self._latest = 0

    def mark(self, period: int, bits: int) -> None:
        """Take the next marker.

        Args:
            period: When it came, in laser periods from the run's start.
            bits: The sum of `marker_bit` over its markers. 0 says that markers may have been lost.
        """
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
        """Return the dwells in a span. Ask for spans in time order.

        Args:
            first: The span's first period, from the run's start.
            end: The period after its last.

        Returns:
            Rows of (pixel, first period, end period), counted from `first`, shaped (dwells, 3).
        """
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
