"""Packets as multipart messages. docs/protocol.md is the specification."""

import logging
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

import msgpack
import numpy as np

from ded_stream.errors import DedStreamError, RefusedPacket
from ded_stream.model.arrays import Array
from ded_stream.model.packet import NO_EVENTS, Packet
from ded_stream.model.rig import MAX_DOUBTS, Doubt, Rig, field_meant_by

log = logging.getLogger(__name__)

VERSION = 1
MAX_PACKET_BYTES = 2**27
MAX_HEADER_BYTES = 2**16
MAX_RIG_BYTES = 2**21
MAX_PARTS = 16
MAX_NAME_LENGTH = 255
MAX_UNIX_TIME_S = 1e11
"""A time in milliseconds is past this."""

Part = bytes | memoryview

_LOGGED_FIELDS = 8  # Of one rig.
_MISSPELT = (
    "the rig's description has a misspelt field, which is ignored: "
    "correct it in the sender. The log names it"
)

_required = itemgetter("stream", "run", "seq", "span")
_U32 = np.dtype("<u4")
_U64 = np.dtype("<u8")
_OPTIONAL: dict[str, np.dtype[Any]] = {
    "channel": _U32,
    "dwells": _U64,
    "gates": _U32,
    "detected": _U64,
    "armed": _U64,
}


def encode_packet(packet: Packet) -> list[Part]:
    """The frames of a packet. They are copies: the caller may reuse its arrays at once."""
    header = {
        "v": VERSION,
        "stream": packet.stream,
        "run": packet.run,
        "seq": int(packet.seq),
        "span": [int(packet.span[0]), int(packet.span[1])],
        "end": bool(packet.end),
    }
    extras = {name: getattr(packet, name) for name in _OPTIONAL}
    if not len(packet.channel):
        del extras["channel"]
    extras = {name: array for name, array in extras.items() if array is not None}
    if extras:
        header["frames"] = list(extras)
    if packet.detected is not None:
        header["histogram_ticks"] = packet.detected.shape[1]
    if packet.borrowed:
        header["borrowed"] = packet.borrowed
    if packet.start_time_s is not None:
        header["start_time_s"] = float(packet.start_time_s)
    columns = (packet.period, packet.tick, packet.pixel)
    return [
        msgpack.packb(header, unicode_errors="replace"),
        encode_rig(packet.rig),
        *(np.asarray(column, _U32).tobytes() for column in columns),
        *(np.asarray(array, _OPTIONAL[name]).tobytes() for name, array in extras.items()),
    ]


def decode_packet(parts: Sequence[Part]) -> Packet:
    """A packet whose arrays view `parts`. Raises RefusedPacket; the counter checks the values."""
    if not 5 <= len(parts) <= MAX_PARTS:
        raise RefusedPacket("frames", f"a packet has 5 to {MAX_PARTS} frames, not {len(parts)}")
    if sum(map(len, parts)) > MAX_PACKET_BYTES:
        raise RefusedPacket("size", "a packet is over the limit of 128 MiB: send shorter spans")
    header = _unpack_map(parts[0], "header", MAX_HEADER_BYTES)
    if header.get("v") != VERSION:
        raise RefusedPacket("version", f"the header's v must be {VERSION}: upgrade the service?")
    try:
        stream, run, seq, (first, end) = _required(header)
        is_sound = type(stream) is type(run) is str and type(seq) is type(first) is type(end) is int
    except (KeyError, TypeError, ValueError):
        is_sound = False
    if not (is_sound and 0 <= seq < 2**63 and type(header["span"]) is list):
        raise RefusedPacket(
            "header", "the header needs stream and run (text), seq and span (whole numbers)"
        )
    if not 0 < len(stream) <= MAX_NAME_LENGTH or len(run) > MAX_NAME_LENGTH:
        raise RefusedPacket("header", f"stream and run take 1 to {MAX_NAME_LENGTH} characters")
    is_last = header.get("end", False)
    if is_last not in (False, True):
        raise RefusedPacket("header", "the header's end must be true or false")
    packet = Packet(
        decode_rig(bytes(parts[1])),
        (first, end),
        _array(parts[2], "period", _U32),
        _array(parts[3], "tick", _U32),
        _array(parts[4], "pixel", _U32),
        stream,
        run,
        seq,
        bool(is_last),
        start_time_s=_start_time(header.get("start_time_s")),
    )
    if len(parts) > 5 or "frames" in header:
        return packet._replace(**_optional_arrays(header, parts[5:], len(packet.tick)))
    return packet


@lru_cache(maxsize=8)
def encode_rig(rig: Rig) -> bytes:
    return bytes(msgpack.packb(rig.as_dict()))


@lru_cache(maxsize=128)
def decode_rig(data: bytes) -> Rig:
    fields = _unpack_map(data, "rig", MAX_RIG_BYTES)
    try:
        rig = Rig(**{name: fields[name] for name in Rig.model_fields if name in fields})
    except DedStreamError as error:
        raise RefusedPacket("rig", f"{error}{''.join(_hints(fields).values())}") from None
    doubts = list(rig.doubts)
    for name, hint in _hints(fields).items():
        _log_once(f"A rig has the unknown field {name!r}, which is ignored{hint}")
        if hint:
            doubts.append(Doubt(message=_MISSPELT))
    return rig.replace(doubts=[*dict.fromkeys(doubts)][:MAX_DOUBTS]) if doubts else rig


def _hints(fields: dict[Any, Any]) -> dict[str, str]:
    """The unknown names, each with a remark if it is nearly a field that the rig lacks."""
    unknown = [str(name[:MAX_NAME_LENGTH]) for name in fields if name not in Rig.model_fields]
    meant = {name: field_meant_by(name) for name in unknown[:_LOGGED_FIELDS]}
    return {
        name: "" if near is None or near in fields else f". Did you mean {near}?"
        for name, near in meant.items()
    }


def _start_time(value: object) -> float | None:
    """A bad one is no reason to refuse the photons."""
    if value is None:
        return None
    if isinstance(value, int | float) and 0 <= value < MAX_UNIX_TIME_S:
        return float(value)
    _log_once("A header's start_time_s is ignored: it must be a Unix time, in seconds")
    return None


@lru_cache(maxsize=1024)
def _log_once(message: str) -> None:
    log.warning("%s", message)


def _unpack_map(data: Part, name: str, limit: int) -> dict[Any, Any]:
    if len(data) > limit:
        raise RefusedPacket("size", f"the {name} frame is over the limit of {limit:,} bytes")
    try:
        value = msgpack.unpackb(data)
    except (ValueError, TypeError, OverflowError):
        value = None
    if not isinstance(value, dict):
        raise RefusedPacket(name, f"the {name} frame is not a msgpack map with text keys")
    return value


def _array(data: Part, name: str, dtype: np.dtype[Any]) -> Array:
    if len(data) % dtype.itemsize:
        raise RefusedPacket("columns", f"the {name} frame is not a whole number of {dtype.name}")
    return np.frombuffer(data, dtype) if len(data) or dtype is not _U32 else NO_EVENTS


def _optional_arrays(header: dict[Any, Any], parts: Sequence[Part], events: int) -> dict[str, Any]:
    names = header.get("frames")
    if not isinstance(names, list) or len(names) != len(parts):
        raise RefusedPacket("frames", "the header's `frames` must name each frame after the fifth")
    ticks = header.get("histogram_ticks")
    widths = {"dwells": 3, "gates": 5, "detected": ticks, "armed": ticks}
    arrays: dict[str, Any] = {}
    for name, part in zip(names, parts, strict=True):
        if not isinstance(name, str) or name not in _OPTIONAL:
            continue
        arrays[name] = _array(part, name, _OPTIONAL[name])
        if name in widths:
            width = widths[name]
            if not isinstance(width, int) or not 0 < width <= 2**32 or arrays[name].size % width:
                raise RefusedPacket(
                    "columns", f"the {name} frame is not whole rows (histograms: histogram_ticks)"
                )
            arrays[name] = arrays[name].reshape(-1, int(width))
    borrowed = header.get("borrowed", 0)
    if not isinstance(borrowed, int) or not 0 <= borrowed <= events:
        raise RefusedPacket("header", "the header's borrowed must count some of the events")
    return arrays | {"borrowed": borrowed}
