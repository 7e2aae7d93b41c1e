"""One acquisition: packets in, and a window out at each frame's boundary."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

from ded_stream.counting.detectors import Detectors
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.storage.accumulator import MAX_DENSE_CELLS
from ded_stream.counting.windows import Cumulative, Sliding
from ded_stream.errors import DedStreamError, RefusedPacket
from ded_stream.model.bins import Bins, choose_bins
from ded_stream.model.counts import Counts
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.packets.split_by_time import split_packet

MAX_CELLS = 2**35
MAX_FRAMES_A_PACKET = 10_000
MAX_PIXEL_FRAMES_A_PACKET = 2**30


class Window(NamedTuple):
    """A finished window. Copying its counts is put off, since it may yet be skipped."""

    stream: str
    final: bool
    take: Callable[[], Counts]
    """Call this before the run yields its next window, or never."""


class Run:
    """Counts the packets of one run. They must come in time order; gaps are unwatched time."""

    def __init__(self, rig: Rig, stream: str, name: str, settings: CountSettings) -> None:
        self.stream, self.name = stream, name
        self.bins = _bins_within_limits(rig, settings.bin_width)
        self.length = _in_periods(settings.window, rig)
        self.every = _in_periods(settings.every, rig) or self.length
        self.detectors = Detectors(self.bins)
        self.memory = Sliding(self.bins) if self.length else Cumulative(self.bins)
        self.horizon = 0
        """The end of the latest span."""
        self.slice_start = 0
        self.next_cut = self._cut_after(0)
        self.counted = 0
        """Detections that entered S_r."""

    def check(self, packet: Packet) -> None:
        """Raise RefusedPacket if an admitted packet does not fit this run, or the limits."""
        (first, end), rig = packet.span, self.bins.rig
        if packet.rig is not rig and packet.rig != rig:
            raise RefusedPacket("rig", "the rig changed in mid-run: give the new run a new name")
        if first < self.horizon:
            raise RefusedPacket(
                "span", f"span {[first, end]} overlaps the last, which ended at {self.horizon}"
            )
        if end * self.bins.count >= 2**62:
            raise RefusedPacket("span", "periods × bins has reached 2**62: start a new run")
        if end >= self.next_cut:
            frames = (end - first) // self.every
            if frames > MAX_FRAMES_A_PACKET or frames * rig.pixels > MAX_PIXEL_FRAMES_A_PACKET:
                raise RefusedPacket(
                    "size", f"one packet spans {frames:,} frames: shorten it, or raise --every"
                )
        if self.memory.current.is_full or (
            packet.detected is not None and rig.pixels * self.bins.count > MAX_DENSE_CELLS
        ):
            raise RefusedPacket(
                "size",
                f"too many photons to hold in over {MAX_DENSE_CELLS:,} pixels × bins: "
                "widen --bin-width or narrow --range-gate",
            )

    def add(self, packet: Packet) -> Iterator[Window]:
        """Count a checked packet. A boundary that ends the run is left to `close`."""
        first, end = packet.span
        if first >= self.next_cut:
            yield from self._cross_gap(first)
        cuts, cut = [], self.next_cut
        while cut < end:
            cuts.append(int(cut))
            cut = self._cut_after(int(cut))
        for index, piece in enumerate(split_packet(packet, cuts) if cuts else (packet,)):
            if index:
                yield from self._cut(cuts[index - 1])
            self.counted += self.detectors.count(piece, self.memory.current)
        self.horizon = end
        if cut == end and not packet.end:
            yield from self._cut(end)

    def close(self, *, last: bool) -> Window:
        """The final window: what the next would have held so far. Unless `last`, more may come."""
        self._end_slice(self.horizon)
        boundary = -(-self.horizon // self.every) * self.every if self.every else self.horizon
        window = self._window(boundary, self.horizon, final=True, last=last)
        window.take()
        return window

    def _cross_gap(self, resumed: int) -> Iterator[Window]:
        """Finish the window in which the gap began, and pass over the empty ones."""
        boundary = (self.slice_start // self.every + 1) * self.every
        while self.next_cut <= min(resumed, boundary):
            yield from self._cut(int(self.next_cut), quietly=self.horizon <= boundary - self.every)
        if self.next_cut <= resumed:
            self.slice_start, self.next_cut = resumed, self._cut_after(resumed)

    def _cut(self, period: int, *, quietly: bool = False) -> Iterator[Window]:
        self._end_slice(period)
        self.next_cut = self._cut_after(period)
        if period % self.every == 0 and not quietly:
            yield self._window(period, period, final=False, last=False)

    def _end_slice(self, period: int) -> None:
        self.detectors.pause(self.memory.current)
        if period > self.slice_start:
            self.memory.cut(self.slice_start, period)
            self.slice_start = period

    def _window(self, boundary: int, end: int, *, final: bool, last: bool) -> Window:
        span = self.memory.finish(max(0, boundary - self.length), end)
        return Window(self.stream, final, cache(partial(self._take, span, final, last)))

    def _take(self, span: tuple[int, int], final: bool, last: bool) -> Counts:
        frozen = self.memory.freeze(last=last)
        return Counts(self.bins, self.stream, self.name, span, final, *frozen)

    def _cut_after(self, period: int) -> float:
        """The next period at which a window ends or starts."""
        if not self.every:
            return math.inf
        return period + 1 + min((offset - period - 1) % self.every for offset in (0, -self.length))


def _in_periods(seconds: float | None, rig: Rig) -> int:
    """0 stands for never."""
    if seconds is None or not rig.has_clock:
        return 0
    return max(1, round(seconds / rig.cycle_s))


def _bins_within_limits(rig: Rig, width: float | None) -> Bins:
    try:
        bins = choose_bins(rig, width)
    except DedStreamError as error:
        raise RefusedPacket("size", str(error)) from None
    if rig.pixels * bins.count > MAX_CELLS:
        raise RefusedPacket(
            "size",
            f"{rig.pixels:,} pixels × {bins.count:,} bins is over the limit of {MAX_CELLS:,}: "
            "widen --bin-width or narrow --range-gate",
        )
    return bins
