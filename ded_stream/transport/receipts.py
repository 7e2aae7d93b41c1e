"""The two messages of acknowledged delivery. docs/faults.md is the specification."""

from typing import NamedTuple

import msgpack

from ded_stream.errors import DedStreamError, RefusedPacket
from ded_stream.wire.packets import MAX_NAME_LENGTH, Part

VERSION = 1

_MAX_SLIP_BYTES = 2**12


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


def encode(message: DeliveryHeader | Receipt) -> bytes:
    return bytes(msgpack.packb({"v": VERSION, **message._asdict()}))


def decode_slip(data: Part) -> DeliveryHeader:
    """Raises RefusedPacket."""
    match _unpack(data):
        case {"sender": str(sender), "number": int(number), "oldest": int(oldest), **more} if (
            0 <= oldest <= number < 2**63 and len(sender) <= MAX_NAME_LENGTH
        ):
            return DeliveryHeader(sender, number, oldest, bool(more.get("waiting")))
    raise RefusedPacket("header", "a message to --listen-acked must start with a slip")


def decode_receipt(data: Part) -> Receipt:
    match _unpack(data):
        case {"stored": int(stored), "resend": int() | None as resend, "refusal": refusal}:
            return Receipt(stored, resend, refusal and str(refusal))
    raise DedStreamError("a reply is not a receipt: give --to the service's --listen-acked")


def _unpack(data: Part) -> object:
    try:
        fields = msgpack.unpackb(data) if len(data) <= _MAX_SLIP_BYTES else None
    except (ValueError, TypeError, OverflowError):
        return None
    return fields if isinstance(fields, dict) and fields.get("v") == VERSION else None
