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
    """Events and their exposure. docs/protocol.md has the rules that the arrays keep.

    Every period in an array is counted from the span's first.
    """

    rig: Rig
    span: tuple[int, int]
    """[first period, end period), from the run's start. Periods in no span were not watched."""
    period: Column = NO_EVENTS
    """One an event. May be empty on a rig without a period index."""
    tick: Column = NO_EVENTS
    pixel: Column = NO_EVENTS
    """May be empty when the rig has one pixel, and in a scan with a period index."""
    stream: str = ""
    run: str = ""
    seq: int = 0
    end: bool = False
    channel: Column = NO_EVENTS
    """May be empty when the rig has one channel."""
    dwells: NDArray[np.uint64] | None = None
    """A scan's rows of (pixel, first period, end period), in time order, not overlapping."""
    gates: Column | None = None
    """Rows of (pixel, opening period and tick, closing period and tick): armed only in these."""
    detected: NDArray[np.uint64] | None = None
    """Ready-made histograms: a row for each pixel (in a scan, each dwell), a column a tick."""
    armed: NDArray[np.uint64] | None = None
    """Beside `detected`, where the hardware counts it: how often each tick was armed."""
    borrowed: int = 0
    """In a shard's piece of a scan: how many events are another's, and here only to blind it."""

    @property
    def events(self) -> int:
        """How many detections the packet carries, in either form."""
        return len(self.tick) + (0 if self.detected is None else int(self.detected.sum()))


def as_run(packets: Iterable[Packet], stream: str, run: str) -> Iterator[Packet]:
    """Name and number the packets of one acquisition, and mark the last."""
    held: Packet | None = None
    for seq, packet in enumerate(packets):
        if held is not None:
            yield held
        held = packet._replace(stream=stream, run=run, seq=seq, end=False)
    if held is not None:
        yield held._replace(end=True)


def nothing_at(period: int, rig: Rig) -> Packet:
    """A packet with no events and no exposure, with which to end a run."""
    return Packet(rig, (period, period), dwells=np.empty((0, 3), np.uint64) if rig.scan else None)
