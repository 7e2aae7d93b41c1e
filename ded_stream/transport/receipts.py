"""The two messages of acknowledged delivery. docs/faults.md is the specification."""

from typing import NamedTuple

import msgpack

from ded_stream.errors import DedStreamError, RefusedPacket
from ded_stream.wire.packets import MAX_NAME_LENGTH, Part

VERSION = 1

_MAX_BYTES = 2**14


class DeliveryHeader(NamedTuple):
    """From a sender: the frame before a packet's. Alone, it only asks for a receipt."""

    sender: str
    number: int
    """Of this packet, or of the next, among all that the sender has sent."""
    oldest: int
    """The first number that the sender still holds."""
    waiting: bool
    """The sender waits for room, or to close, so a checkpoint is due."""


class Receipt(NamedTuple):
    """From the service."""

    stored: int
    """Packets before this number are in a checkpoint."""
    resend: int | None
    """The number that the service needs next, if it was sent a later one."""
    refusal: str | None
    """Why the first of this sender's packets that was not counted was not."""
    delay: str | None = None
    """Why the service cannot store packets at present. It is left out of the message if None."""


def encode(message: DeliveryHeader | Receipt) -> bytes:
    fields = {"v": VERSION, **message._asdict()}
    if fields.get("delay", "") is None:
        del fields["delay"]
    return bytes(msgpack.packb(fields, unicode_errors="replace"))


def decode_header(data: Part) -> DeliveryHeader:
    """Raises RefusedPacket."""
    match _unpack(data):
        case {"sender": str(sender), "number": int(number), "oldest": int(oldest), **more} if (
            0 <= oldest <= number < 2**63 and len(sender) <= MAX_NAME_LENGTH
        ):
            return DeliveryHeader(sender, number, oldest, bool(more.get("waiting")))
    raise RefusedPacket("header", "a message to --listen-acked must start with a delivery header")


def decode_receipt(data: Part) -> Receipt:
    match _unpack(data):
        case {"stored": int(stored), "resend": int() | None as resend, "refusal": refusal, **more}:
            delay = str(more["delay"]) if more.get("delay") else None
            return Receipt(stored, resend, refusal and str(refusal), delay)
    raise DedStreamError("a reply is not a receipt: give --to the service's --listen-acked")


def _unpack(data: Part) -> object:
    try:
        fields = msgpack.unpackb(data) if len(data) <= _MAX_BYTES else None
    except (ValueError, TypeError, OverflowError):
        return None
    return fields if isinstance(fields, dict) and fields.get("v") == VERSION else None
