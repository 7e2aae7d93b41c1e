"""Whether a packet follows those before it in its run.

Spans decide. A sequence number only tells a repeat from an overlap, and how many were lost.
"""

from dataclasses import dataclass
from typing import Self

from ded_stream.model.packet import Packet

_LEAP = 64  # Strides.
_LONGEST = 1024  # Strides.
_EMPTY_PACKETS = 16  # Few lost packets have empty spans.


@dataclass
class RunOrder:
    """How far a run's packets have come."""

    next_seq: int = 0
    horizon: int = 0
    """The end of the latest span."""
    stride: int = 0
    """The furthest that one packet has moved the horizon."""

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
        first, end = packet.span
        is_only_an_end = packet.end and first == end
        return 0 < _LEAP * self.stride < first - self.horizon and not is_only_an_end

    def is_too_long(self, periods: int) -> bool:
        """The same, for a span's length."""
        return 0 < _LONGEST * self.stride < periods

    def is_doubtful(self, packet: Packet) -> bool:
        """Whether it should wait for the next packet to confirm it."""
        return self.leaps(packet) or self.is_too_long(packet.span[1] - packet.span[0])

    def lost_before(self, packet: Packet) -> int | None:
        """How many packets are missing, or None if its number cannot be right."""
        lost = packet.seq - self.next_seq
        return lost if 0 <= lost <= packet.span[0] - self.horizon + _EMPTY_PACKETS else None

    def advance(self, packet: Packet) -> None:
        end = packet.span[1]
        self.stride = max(self.stride, end - self.horizon)
        self.horizon = end
        self.next_seq = packet.seq + 1


def confirms(doubtful: Packet, packet: Packet) -> bool:
    """Whether `packet` goes on from where `doubtful` ended."""
    is_later = packet.seq > doubtful.seq and packet.span[0] >= doubtful.span[1]
    return is_later and packet.run == doubtful.run
