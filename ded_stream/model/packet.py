"""A packet: what a rig saw over a span of periods."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ded_stream.model.arrays import Column, read_only
from ded_stream.model.rig import Rig

NO_EVENTS: Column = read_only(np.empty(0, np.uint32))
EVERY_PIXEL = 2**32 - 1
"""In a gate's first column: the gate applies to every pixel of an array."""


class Packet(NamedTuple):
    """What a rig saw over a span of laser periods: its events, and their exposure.

    Every period in an array is counted from the span's first. The protocol page of the manual has
    the rules that the arrays keep.

    Attributes:
        rig: The rig, which stays the same throughout a run.
        span: [first period, end period), from the run's start. Periods in no span were not watched.
        period: Each event's period, as uint32 shaped (events,). May be empty on a rig without a
            period index.
        tick: Each event's time within its period, in units of `rig.tick_s`, shaped (events,).
        pixel: Each event's row × columns + column, shaped (events,). May be empty when the rig has
            one pixel, and in a scan with a period index.
        stream: The rig's name.
        run: A name that is new for each acquisition.
        seq: The packet's number in its run, from 0.
        end: True on the run's last packet.
        channel: Each event's detector within its pixel, shaped (events,). May be empty when the rig
            has one channel.
        dwells: A scan's rows of (pixel, first period, end period), as uint64 shaped (dwells, 3),
            in time order and not overlapping.
        gates: Rows of (pixel, opening period, opening tick, closing period, closing tick), as
            uint32 shaped (gates, 5). A detector is armed only in these.
        detected: Ready-made histograms, as uint64 shaped (pixels, ticks), or (dwells, ticks) in a
            scan.
        armed: How often each tick was armed, shaped like `detected`, if the hardware counts it.
        borrowed: In a shard's piece of a scan: how many of the events belong to another shard, and
            are here only for their dead time.
        start_time_s: The Unix time of the run's period 0, in seconds, if it is known.
    """

    rig: Rig
    span: tuple[int, int]
    period: Column = NO_EVENTS
    tick: Column = NO_EVENTS
    pixel: Column = NO_EVENTS
    stream: str = ""
    run: str = ""
    seq: int = 0
    end: bool = False
    channel: Column = NO_EVENTS
    dwells: NDArray[np.uint64] | None = None
    gates: Column | None = None
    detected: NDArray[np.uint64] | None = None
    armed: NDArray[np.uint64] | None = None
    borrowed: int = 0
    start_time_s: float | None = None

    @property
    def events(self) -> int:
        """How many detections the packet carries, in either form."""
        return len(self.tick) + (0 if self.detected is None else int(self.detected.sum()))

    @property
    def nbytes(self) -> int:
        """How many bytes its arrays take on the wire."""
        size = 4 * (len(self.period) + len(self.tick) + len(self.pixel) + len(self.channel))
        tables = ((self.gates, 4), (self.dwells, 8), (self.detected, 8), (self.armed, 8))
        return size + sum(table.size * width for table, width in tables if table is not None)

    def copy(self) -> "Packet":
        """Return the packet with arrays of its own, so that the originals may be reused."""
        return Packet._make(
            value.copy() if isinstance(value, np.ndarray) else value for value in self
        )


def as_run(packets: Iterable[Packet], stream: str, run: str) -> Iterator[Packet]:
    """Name and number the packets of one acquisition, and mark the last.

    Args:
        packets: In time order.
        stream: The rig's name.
        run: A name that is new for this acquisition.

    Yields:
        The same packets, with `stream`, `run`, `seq` and `end` set.
    """
    held: Packet | None = None
    for seq, packet in enumerate(packets):
        if held is not None:
            yield held
        held = packet._replace(stream=stream, run=run, seq=seq, end=False)
    if held is not None:
        yield held._replace(end=True)


def nothing_at(period: int, rig: Rig) -> Packet:
    """Return a packet with no events and no exposure, with which to end a run.

    Args:
        period: The end of the run's last span, in periods from its start.
        rig: The run's rig.
    """
    return Packet(rig, (period, period), dwells=np.empty((0, 3), np.uint64) if rig.scan else None)
