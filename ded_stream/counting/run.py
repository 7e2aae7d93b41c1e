"""One acquisition: packets in, and a window out at each frame's boundary."""

import math
from collections.abc import Callable, Iterator
from functools import cache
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
from ded_stream.model.warnings import FrameWarning
from ded_stream.packets.split_by_time import split_packet

MAX_CELLS = 2**35
MAX_FRAMES_PER_PACKET = 10_000
MAX_PIXEL_FRAMES_PER_PACKET = 2**30


class Window(NamedTuple):
    """A finished window. Copying its counts may be put off, since it may yet be skipped."""

    stream: str
    final: bool
    take: Callable[[], Counts]
    """Call this before the run yields its next window or changes its windows, or never."""


class Run:
    """Counts the packets of one run. They must come in time order; gaps are unwatched time.

    `declared` is the rig that the packets carry, if it is not the `rig` to count them with.
    """

    def __init__(
        self,
        rig: Rig,
        stream: str,
        name: str,
        settings: CountSettings,
        *,
        declared: Rig | None = None,
    ) -> None:
        self.stream = stream
        self.name = name
        self.declared = declared or rig
        self.bins = bins_within_limits(rig, settings.bin_width)
        self.detectors = Detectors(self.bins)
        self.horizon = 0
        """The end of the latest span."""
        self.slice_start = 0
        self.counted = 0
        """Detections that entered S_r."""
        self.start_time_s: float | None = None
        self.arrival_time_s: float | None = None
        """The Unix time at which the latest packet came, if it came live."""
        self.warnings: tuple[FrameWarning, ...] = ()
        """For each window from now on."""
        self._packet_periods = 0
        self._counted_at_window = 0
        self._set_windows(settings)
        self.memory = self._empty_memory(0)

    def with_own_rig(self, packet: Packet) -> Packet:
        rig = self.bins.rig
        return packet if self.declared is rig else packet._replace(rig=rig)

    def check(self, packet: Packet) -> None:
        """Raise RefusedPacket if an admitted packet does not fit this run, or the limits."""
        first, end = packet.span
        rig = self.bins.rig
        if packet.rig is not self.declared and packet.rig != self.declared:
            raise RefusedPacket("rig", "the rig changed in mid-run: give the new run a new name")
        if first < self.horizon:
            raise RefusedPacket(
                "span", f"span {[first, end]} overlaps the last, which ended at {self.horizon}"
            )
        if end * self.bins.count >= 2**62:
            raise RefusedPacket("span", "periods × bins has reached 2**62: start a new run")
        if end >= self.next_cut:
            _check_frames(end - first, self.every, rig)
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
        packet = self.with_own_rig(packet)
        first, end = packet.span
        self._packet_periods = end - first or self._packet_periods
        if self.start_time_s is None:
            self.start_time_s = packet.start_time_s
        if first >= self.next_cut:
            yield from self._cross_gap(first)
        cuts = []
        cut = self.next_cut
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

    def reset(self, period: int = 0) -> None:
        """Forget the counts so far. Windows then start at the horizon, or at a later `period`."""
        self.detectors.pause(self.memory.current)
        self.resume_at(max(self.horizon, period))
        self.slice_start = self.horizon
        self.memory = self._empty_memory(self.horizon)
        self.warnings = ()

    def resume_at(self, horizon: int) -> None:
        self.horizon = horizon
        self.next_cut = self._cut_after(horizon)

    def check_windows(self, settings: CountSettings) -> None:
        """Raise RefusedPacket if these settings would refuse a packet like the latest."""
        if every := _in_periods(settings.every or settings.window, self.bins.rig):
            _check_frames(self._packet_periods, every, self.bins.rig)

    def change_windows(self, settings: CountSettings) -> None:
        """Keep the counts that fit the new window. Frames still end at multiples of `every`."""
        self._end_slice(self.horizon)
        self._set_windows(settings)
        if isinstance(self.memory, Cumulative) and self.length:
            self.memory = self.memory.to_sliding(self.horizon)
        elif isinstance(self.memory, Sliding) and not self.length:
            self.memory = self.memory.to_cumulative()

    def _set_windows(self, settings: CountSettings) -> None:
        self.length = _in_periods(settings.window, self.bins.rig)
        self.every = _in_periods(settings.every, self.bins.rig) or self.length
        self.next_cut = self._cut_after(self.horizon)
        self._window_s = settings.window if self.length else None
        self._every_s = (settings.every or settings.window) if self.every else None

    def _empty_memory(self, start: int) -> Cumulative | Sliding:
        return Sliding(self.bins, start) if self.length else Cumulative(self.bins, start)

    def _cross_gap(self, resumed: int) -> Iterator[Window]:
        """Finish the window in which the gap began, and pass over the empty ones."""
        boundary = (self.slice_start // self.every + 1) * self.every
        is_empty = self.horizon <= max(boundary - self.every, self.memory.start)
        while self.next_cut <= min(resumed, boundary):
            yield from self._cut(int(self.next_cut), quietly=is_empty)
        if self.next_cut <= resumed:
            self.slice_start = resumed
            self.next_cut = self._cut_after(resumed)

    def _cut(self, period: int, *, quietly: bool = False) -> Iterator[Window]:
        self._end_slice(period)
        self.next_cut = self._cut_after(period)
        if period % self.every == 0 and not quietly:
            window = self._window(period, period, final=False, last=False)
            if self._is_quicker_to_copy():
                window.take()
            self._counted_at_window = self.counted
            yield window

    def _is_quicker_to_copy(self) -> bool:
        """While a growing window waits to be taken, new events need arrays of their own."""
        events = self.counted - self._counted_at_window
        return isinstance(self.memory, Cumulative) and self.memory.total.would_be_dense(events)

    def _end_slice(self, period: int) -> None:
        self.detectors.pause(self.memory.current)
        if period > self.slice_start:
            self.memory.cut(self.slice_start, period)
            self.slice_start = period

    def _window(self, boundary: int, end: int, *, final: bool, last: bool) -> Window:
        memory = self.memory
        span = memory.finish(max(0, boundary - self.length), end)
        about = (self.warnings, self._time_at(span[1]), self._window_s, self._every_s)

        @cache
        def take() -> Counts:
            base, photons, cells = memory.freeze(last=last)
            return Counts(
                self.bins, self.stream, self.name, span, final, base, photons, cells, *about
            )

        return Window(self.stream, final, take)

    def _time_at(self, period: int) -> float | None:
        if self.start_time_s is not None and self.bins.rig.has_clock:
            return self.start_time_s + period * self.bins.rig.cycle_s
        return self.arrival_time_s or self.start_time_s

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


def _check_frames(periods: int, every: int, rig: Rig) -> None:
    frames = periods // every
    if frames > MAX_FRAMES_PER_PACKET or frames * rig.pixels > MAX_PIXEL_FRAMES_PER_PACKET:
        raise RefusedPacket(
            "size", f"one packet spans {frames:,} frames: shorten it, or raise --every"
        )


def bins_within_limits(rig: Rig, width: float | None) -> Bins:
    """Raises RefusedPacket if there would be too many to count."""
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
