"""Ingest's end of acknowledged delivery: takes each sender's packets once, and in order."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
        self._accounts: dict[str, SenderState] = {}
        self._stored: dict[str, Any] = {}
        self._unanswered: dict[bytes, receipts.DeliveryHeader] = {}

    def hear(self, parts: list[Part], take: Callable[[list[Part]], str | None]) -> None:
        """Pass a message's packet to `take` if it is due, which returns why it was not counted.

        Raises RefusedPacket if the message has no slip.
        """
        slip = self._unanswered[bytes(parts[0])] = receipts.decode_slip(parts[1])
        taken, refusal = self._accounts.pop(slip.sender, SenderState())
        taken = max(taken, slip.oldest)  # If our state was lost, so are the packets before.
        if len(parts) > 2 and slip.number == taken:
            verdict = take(parts[2:])
            taken, refusal = taken + 1, refusal or verdict
        self._accounts[slip.sender] = SenderState(taken, refusal)
        if len(self._accounts) > MAX_SENDERS:
            del self._accounts[next(iter(self._accounts))]
        self.is_awaited |= slip.waiting and self._stored_of(slip.sender) < taken

    def answer(self, socket: sockets.Socket) -> None:
        """Send one receipt to each sender that was heard."""
        while self._unanswered:
            peer, slip = self._unanswered.popitem()
            taken, refusal = self._accounts.get(slip.sender, SenderState())
            resend = taken if slip.number > taken else None
            receipt = receipts.Receipt(self._stored_of(slip.sender), resend, refusal)
            socket.send_multipart([peer, receipts.encode(receipt)])

    def save(self) -> dict[str, Any]:
        self.is_awaited = False
        return dict(self._accounts)

    def note_stored(self, saved: dict[str, Any]) -> None:
        """What `save` returned is now on disk."""
        self._stored = saved

    def restore(self, saved: dict[str, Any]) -> None:
        self._accounts = {
            name: SenderState(int(taken), why) for name, (taken, why) in saved.items()
        }
        self.note_stored(self.save())

    def _stored_of(self, sender: str) -> int:
        return int(self._stored.get(sender, SenderState()).taken)
