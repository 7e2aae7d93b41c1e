"""Recordings of raw packets, as --record writes them.

After `START` come records: a mark, the body's length and CRC-32, and the body. Records are only
ever added, and a reader finds the next mark after any damage. So a service can go on with a file
that a crash or a full disk cut off. A body is a msgpack list: the header frame, a digest of the rig
frame, that frame or nil if it was given lately, and the other frames, compressed.
"""

import hashlib
import logging
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import msgpack

from ded_stream.bounded_map import BoundedMap
from ded_stream.counting.run import bins_within_limits
from ded_stream.errors import DedStreamError, RefusedPacket
from ded_stream.files.locking import try_lock
from ded_stream.files.options import ReadOptions
from ded_stream.files.recording import Contents
from ded_stream.files.rig_settings import complete_rig, known_settings
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.packets.recorded import in_runs
from ded_stream.wire.compression import compress_frame, expand
from ded_stream.wire.packets import MAX_PACKET_BYTES, MAX_PARTS, Part, decode_packet

log = logging.getLogger(__name__)

VERSION = 1
MAGIC = b"\x89DEDPKT\n"
START = MAGIC + struct.pack("<I", VERSION)
MARK = b"\xd5\x1d\xa7\x5e"

_HEAD = struct.Struct("<4sII")
_MAX_BODY_BYTES = MAX_PACKET_BYTES + 2**12
_RIG_EVERY = 256  # Packets. Damage to a record that gives the rig costs at most this many.
_LISTED_STREAMS = 16
_SEARCH_BYTES = 2**14


class PacketLog:
    """Adds to a recording, or begins one. Raises DedStreamError rather than spoil another file."""

    def __init__(self, path: Path) -> None:
        try:
            self._file = path.open("ab+", buffering=0)
        except OSError as error:
            raise DedStreamError(
                f"cannot record to {path} ({error.strerror}): give --record another file"
            ) from None
        is_ours = self._file.seekable() and try_lock(self._file)
        if not is_ours or not START.startswith(self._start()):
            self._file.close()
            cause = "exists, and is not a recording of this version" if is_ours else "is in use"
            raise DedStreamError(f"{path} {cause}: give --record another file")
        self.size = self._file.seek(0, os.SEEK_END)
        self._records = Records()

    def add(self, packets: Iterable[Sequence[Part]]) -> None:
        """Write packets, each as its frames. After an OSError, later calls may still succeed."""
        try:
            records = (framed(self._records.body(parts)) for parts in packets)
            data = memoryview(b"".join([START[self.size :], *records]))
            while data:
                written = self._file.write(data)
                self.size += written
                data = data[written:]
        except OSError:
            self._records = Records()  # The record that gave a rig may be among those lost.
            raise

    def commit(self, packets: Iterable[Sequence[Part]]) -> None:
        """Write packets through to the disk: all of them, or, after an OSError, none."""
        size = self.size
        try:
            self.add(packets)
            self.sync()
        except OSError:
            self._records = Records()
            self.size = self._file.truncate(size)
            raise

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _start(self) -> bytes:
        self._file.seek(0)
        return self._file.read(len(START))


class Records:
    """Makes the bodies of successive records."""

    def __init__(self) -> None:
        self._rigs: dict[bytes, bytes] = {}
        self._packets = 0

    def body(self, parts: Sequence[Part]) -> bytes:
        if self._packets % _RIG_EVERY == 0:
            self._rigs.clear()
        self._packets += 1
        rig = bytes(parts[1])
        if is_new := rig not in self._rigs:
            self._rigs[rig] = hashlib.blake2b(rig, digest_size=8).digest()
        # A frame that this version does not know may be of any length.
        frames = [
            part if len(part) % 4 or not len(part) else compress_frame(part, rising=index == 0)
            for index, part in enumerate(parts[2:])
        ]
        return bytes(msgpack.packb([parts[0], self._rigs[rig], rig if is_new else None, frames]))


def framed(body: bytes) -> bytes:
    return _HEAD.pack(MARK, len(body), zlib.crc32(body)) + body


def read_packets(file: BinaryIO, name: str) -> Iterator[Packet]:
    """Each whole packet, once. Warns of what it skips; raises DedStreamError if it cannot go on."""
    return in_runs(_as_recorded(file, name))


def _as_recorded(file: BinaryIO, name: str) -> Iterator[Packet]:
    start = file.read(len(START))
    if not START.startswith(start):
        raise DedStreamError(f"{name} is not a recording of version {VERSION}: upgrade ded-stream?")
    rigs: BoundedMap[bytes, bytes] = BoundedMap(_RIG_EVERY)
    unread = file.seek(0, os.SEEK_END) - len(start)
    for body in _bodies(file, name):
        try:
            packet = decode_packet(_frames(body, rigs))
        except (ValueError, TypeError, LookupError, OverflowError):
            continue
        unread -= _HEAD.size + len(body)
        yield packet
    if unread:
        log.warning(
            "%s is cut off or damaged: skipped %s bytes. Their time counts as unwatched.",
            name,
            f"{unread:,}",
        )


def _bodies(file: BinaryIO, name: str) -> Iterator[bytes]:
    size = file.seek(0, os.SEEK_END)
    offset = len(START)
    patience = 4 * size  # False marks could make the search quadratic.
    while offset + _HEAD.size <= size:
        file.seek(offset)
        mark, length, check = _HEAD.unpack(file.read(_HEAD.size))
        if mark == MARK and length <= min(_MAX_BODY_BYTES, size - offset - _HEAD.size):
            if zlib.crc32(body := file.read(length)) == check:
                yield body
                offset += _HEAD.size + length
                continue
            if (patience := patience - length) < 0:
                raise DedStreamError(f"{name} is too damaged to read past byte {offset:,}")
        file.seek(offset + 1)
        found = file.read(_SEARCH_BYTES).find(MARK)
        offset += 1 + (found if found >= 0 else _SEARCH_BYTES - len(MARK))


def _frames(body: bytes, rigs: dict[bytes, bytes]) -> list[Part]:
    header, digest, rig, frames = msgpack.unpackb(body, max_array_len=MAX_PARTS, max_map_len=0)
    if rig is not None:
        rigs[digest] = rig
    sizes = [len(frame) if isinstance(frame, bytes) else 4 * abs(frame[0]) for frame in frames]
    if sum(sizes) > MAX_PACKET_BYTES or not isinstance(rigs[digest], bytes):
        raise ValueError("no service took this packet")
    return [header, rigs[digest], *(f if isinstance(f, bytes) else expand(f) for f in frames)]


def _is_too_large(rig: Rig, packet: Packet) -> bool:
    """A run that the service refused must not keep the others from being read."""
    try:
        bins_within_limits(rig, None)
    except RefusedPacket as refusal:
        log.warning("Run %r is left out, unless --variable picks it: %s", packet.run, refusal)
        return True
    return False


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(MAGIC)


def read(path: Path, options: ReadOptions) -> Contents:
    """Describes the first packet's rig. Flags apply to all; --variable picks a stream or run."""
    streams: BoundedMap[str, None] = BoundedMap(_LISTED_STREAMS)

    def stored() -> Iterator[Packet]:
        with path.open("rb") as file:
            for packet in read_packets(file, str(path)):
                streams[packet.stream] = None
                if options.variable in (None, packet.stream, packet.run):
                    yield packet

    @lru_cache(maxsize=_RIG_EVERY)
    def with_flags(rig: Rig) -> Rig:
        return complete_rig(known_settings(described(rig), options), options)

    def packets(first_rig: Rig) -> Iterator[Packet]:
        too_large: BoundedMap[Rig, bool] = BoundedMap(_RIG_EVERY)
        for packet in stored():
            rig = with_flags(packet.rig)
            if rig not in too_large:
                too_large[rig] = rig != first_rig and _is_too_large(rig, packet)
            if not too_large[rig]:
                yield packet._replace(rig=rig)

    def described(rig: Rig) -> Contents:
        return Contents("ded-stream recording", rig.as_dict(), packets, facts=facts, named=True)

    with closing(stored()) as each:  # type: ignore[type-var]
        first = next(each, None)
    if first is None and streams:
        raise DedStreamError(f"{path} has no such stream: give --variable one of {list(streams)}")
    if first is None:
        raise DedStreamError(f"{path} is a recording that holds no whole packet")
    facts = {"size": f"{path.stat().st_size:,} bytes", "first stream": first.stream}
    return described(first.rig)
