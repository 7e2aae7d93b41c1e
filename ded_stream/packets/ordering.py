"""Whether a packet follows those before it in its run.

Spans decide. A sequence number only tells a repeat from an overlap, and how many were lost.
"""

from dataclasses import dataclass
from typing import Self

from ded_stream.model.packet import Packet

_LEAP = 64  # Strides.
_LONGEST = 1024  # Strides.
_EMPTY_PACKETS = 1024  # Lost packets leave a gap in time, except for a few with empty spans.


@dataclass
class RunOrder:
    """How far a run's packets have come."""

    next_seq: int = 0
    horizon: int = 0
    """The end of the latest span."""
    stride: int = 0
    """The furthest that one packet has moved the horizon."""
    odd_seq: int | None = None
    """The latest packet's number, if it cannot be right. It is believed once the next agrees."""

    @classmethod
    def starting_at(cls, packet: Packet) -> Self:
        """Whoever joins a run midway has lost nothing."""
        return cls(packet.seq, packet.span[0] if packet.seq else 0)

    def is_stale(self, packet: Packet) -> bool:
        """Whether it is a repeat, or came after a later packet."""
        if packet.seq >= self.next_seq:
            return False
        first, end = packet.span
        return first < self.horizon or (first == end and not packet.end)

    def leaps(self, packet: Packet) -> bool:
        """Whether it starts so far ahead that, if it is wrong, the run could not go on."""
        return 0 < _LEAP * self.stride < packet.span[0] - self.horizon

    def is_too_long(self, periods: int) -> bool:
        """The same, for a span's length."""
        return 0 < _LONGEST * self.stride < periods

    def is_doubtful(self, packet: Packet) -> bool:
        """Whether it should wait for the next packet to confirm it."""
        periods = packet.span[1] - packet.span[0]
        if packet.end and not periods:  # As from a sender that dropped the packets before it.
            return False
        return self.leaps(packet) or self.is_too_long(periods) or self.lost_before(packet) is None

    def lost_before(self, packet: Packet) -> int | None:
        """How many packets are missing, or None if its number cannot be right."""
        lost = packet.seq - self.next_seq
        return lost if 0 <= lost <= packet.span[0] - self.horizon + _EMPTY_PACKETS else None

    def advance(self, packet: Packet) -> None:
        is_odd = self.lost_before(packet) is None and packet.seq - 1 != self.odd_seq
        self.odd_seq = packet.seq if is_odd else None
        self.next_seq = 1 + (self.next_seq if is_odd else packet.seq)
        end = packet.span[1]
        self.stride = max(self.stride, end - self.horizon)
        self.horizon = end


def confirms(doubtful: Packet, packet: Packet) -> bool:
    """Whether `packet` goes on from where `doubtful` ended."""
    return packet.run == doubtful.run and packet.span[0] >= doubtful.span[1]
