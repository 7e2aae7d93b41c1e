"""One stream: its totals, its open run, and why a packet does not belong to that run."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from ded_stream.counting.run import Run
from ded_stream.model.packet import Packet
from ded_stream.packets.ordering import RunOrder

REJOIN_AFTER = 64
"""Packets. A run that has this many dropped in a row is no straggler."""

_REMEMBERED = 1024  # Ended runs, and gaps in the sequence, by which stragglers are known.


@dataclass
class StreamTotals:
    """What a stream has sent, over all its runs."""

    packets: int = 0
    events: int = 0
    masked: int = 0
    """Events left out of S_r: in a mask, or outside the bins, gates or dwells."""
    lost: int = 0
    """Packets missing from the sequence."""
    repeated: int = 0
    late: int = 0
    """Packets dropped for being out of order, or for coming after their run had ended."""
    unwatched_periods: int = 0
    """Gaps between spans: lost packets, and time that the rig itself left out."""


class Arrival(NamedTuple):
    packet: Packet
    time_s: float | None


class Problem(NamedTuple):
    kind: str
    """One of a few fixed words, by which repeated warnings are limited."""
    message: str


@dataclass
class Stream:
    totals: StreamTotals = field(default_factory=StreamTotals)
    run: Run | None = None
    is_idle: bool = False
    """The run has had a final frame for falling silent. It goes on if its packets do."""
    order: RunOrder = field(default_factory=RunOrder)
    gaps: deque[range] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    ended: deque[str] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    replaced: str | None = None
    """The latest run that another cut short."""
    held: Arrival | None = None
    """A doubtful packet, which waits for the next."""
    uncounted: int = 0
    """How many of the latest packets, all of one run, were dropped or refused."""
    uncounted_run: str | None = None

    @property
    def is_running(self) -> bool:
        return self.run is not None and not self.is_idle

    def run_of(self, packet: Packet) -> Run | None:
        """The open run, if the packet names it."""
        return self.run if self.run is not None and self.run.name == packet.run else None

    def should_rejoin(self, packet: Packet) -> bool:
        """Whether its run keeps sending in vain, never ended, and is in no other's way."""
        is_stranded = self.uncounted >= REJOIN_AFTER and packet.run == self.uncounted_run
        if not is_stranded or self.is_running:
            return False
        return packet.run == self.replaced or self.run_of(packet) is not None

    def is_stale(self, packet: Packet) -> bool:
        """Whether it is a repeat, is late, or belongs to a run that is over."""
        if self.run_of(packet) is not None:
            return self.order.is_stale(packet)
        return packet.run in self.ended

    def note_uncounted(self, packet: Packet) -> None:
        self.uncounted = self.uncounted + 1 if packet.run == self.uncounted_run else 1
        self.uncounted_run = packet.run

    def drop_stale(self, packet: Packet) -> Problem:
        self.note_uncounted(packet)
        is_open = self.run_of(packet) is not None
        if is_open and not any(packet.seq in gap for gap in self.gaps):
            self.totals.repeated += 1
        else:
            self.totals.late += 1
        if is_open:
            return Problem(
                "repeat",
                f"packet {packet.seq} of run {packet.run!r} came twice or late, after packet "
                f"{self.order.next_seq - 1}, and is dropped. If the rig started again, "
                "its run name is reused: give each run a new name.",
            )
        if packet.run == self.replaced:
            return Problem(
                "replaced",
                f"packets of run {packet.run!r} are dropped, because another run replaced it. "
                "If two rigs use the same stream name, give each its own (--stream). "
                "--variable picks either run from a recording.",
            )
        return Problem(
            "ended",
            f"run {packet.run!r} has already ended, so its packets are dropped. If the rig "
            "started again, its run name is reused: give each run a new name.",
        )

    def drop_held(self, packet: Packet) -> Problem:
        self.held = None
        self.totals.late += 1
        if self.run_of(packet) is None:
            return Problem(
                "rival",
                f"packet {packet.seq} of run {packet.run!r} is dropped, because another run is "
                "going on. If two rigs use the same stream name, give each its own (--stream).",
            )
        return Problem(
            "stray",
            f"packet {packet.seq}, with span {list(packet.span)}, is dropped: its sequence number "
            "or its span jumps, and the next packet does not follow it. The run goes on.",
        )

    def describe_leap(self, packet: Packet) -> Problem:
        return Problem(
            "leap",
            f"the span jumps from period {self.order.horizon} to {packet.span[0]}. "
            f"Packet {packet.seq} is counted unless the next one contradicts it.",
        )

    def describe_renumbering(self, packet: Packet) -> Problem:
        return Problem(
            "sequence",
            f"the sequence number jumps from {self.order.next_seq - 1} to {packet.seq}, though "
            "the spans do not. The packet is counted. Number a run's packets 0, 1, 2, and so on.",
        )
