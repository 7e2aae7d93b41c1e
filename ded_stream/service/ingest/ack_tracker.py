"""Ingest's end of acknowledged delivery: takes each sender's packets once, and in order."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ded_stream.bounded_map import BoundedMap
from ded_stream.transport import receipts, sockets
from ded_stream.wire.packets import Part

MAX_SENDERS = 4096
"""Past this, the one that has been silent longest is forgotten."""


class SenderState(NamedTuple):
    taken: int = 0
    """The number of the next packet to take."""
    refusal: str | None = None


class AckTracker:
    def __init__(self) -> None:
        self.is_awaited = False
        """A sender cannot go on until the next checkpoint."""
        self.has_turned_away = False
        """A packet could not be taken, and none has been since."""
        self._senders: BoundedMap[str, SenderState] = BoundedMap(MAX_SENDERS)
        self._stored: dict[str, Any] = {}
        self._unanswered: dict[bytes, receipts.DeliveryHeader] = {}

    def hear(self, parts: list[Part], take: Callable[[list[Part]], str | None] | None) -> None:
        """Pass a message's packet to `take` if it is due, which returns why it was not counted.

        With no `take`, the sender is asked for the packet again once there is one.
        Raises RefusedPacket if the message has no delivery header.
        """
        header = self._unanswered[bytes(parts[0])] = receipts.decode_header(parts[1])
        taken, refusal = self._senders.get(header.sender, SenderState())
        taken = max(taken, header.oldest)  # If our state was lost, so are the packets before.
        is_due = len(parts) > 2 and header.number == taken
        self.has_turned_away = take is None and (self.has_turned_away or is_due)
        if is_due and take is not None:
            verdict = take(parts[2:])
            refusal = refusal or verdict
            taken += 1
        self._senders[header.sender] = SenderState(taken, refusal)
        self.is_awaited |= header.waiting and self._stored_of(header.sender) < taken

    def answer(self, socket: sockets.Socket, delay: str | None) -> None:
        """Send one receipt to each sender that was heard. `delay` is why nothing is stored."""
        while self._unanswered:
            peer, header = self._unanswered.popitem()
            taken, refusal = self._senders.get(header.sender, SenderState())
            resend = taken if header.number > taken and not self.has_turned_away else None
            receipt = receipts.Receipt(self._stored_of(header.sender), resend, refusal, delay)
            socket.send_multipart([peer, receipts.encode(receipt)])

    def save(self) -> dict[str, Any]:
        self.is_awaited = False
        return dict(self._senders)

    def note_stored(self, saved: dict[str, Any]) -> None:
        """What `save` returned is now on disk."""
        self._stored = saved

    def restore(self, saved: dict[str, Any]) -> None:
        for name, (taken, refusal) in saved.items():
            self._senders[name] = SenderState(int(taken), refusal)
        self.note_stored(self.save())

    def _stored_of(self, sender: str) -> int:
        return int(self._stored.get(sender, SenderState()).taken)
