"""Sending recorded or simulated packets as a rig would have."""

import logging
import math
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator

from ded_stream.client.packet_socket import PacketSocket
from ded_stream.errors import DedStreamError
from ded_stream.model.packet import Packet, nothing_at
from ded_stream.packets.split_by_time import split_packet
from ded_stream.transport.encryption import KeyFile
from ded_stream.transport.settings import Delivery
from ded_stream.wire.packets import MAX_NAME_LENGTH

log = logging.getLogger(__name__)

_PACED_PACKET_S = 0.02  # Of the wall clock.
_LONGEST_PACKET_S = 10.0  # Of the detector's time: keeps the frames in a packet few.
_MOST_PIECES = 10_000


def as_new_runs(packets: Iterable[Packet], stream: str | None = None) -> Iterator[Packet]:
    """Rename recorded runs, which a service would drop if it had seen them, and their stream."""
    suffix = f".{uuid.uuid4().hex[:8]}"
    first_stream = None
    for packet in packets:
        if stream is not None and packet.stream != (first_stream := first_stream or packet.stream):
            raise DedStreamError(
                "there are several streams: drop --stream, or pick one (--variable)"
            )
        run = (packet.run + suffix)[-MAX_NAME_LENGTH:]
        yield packet._replace(stream=packet.stream if stream is None else stream, run=run)


def send_paced(
    packets: Iterable[Packet],
    endpoint: str,
    *,
    speed: float = 1.0,
    delivery: Delivery = "plain",
    key: KeyFile = None,
    server_key: KeyFile = None,
) -> None:
    """Send named packets (see `as_run`), `speed` times as fast as real time. inf never waits.

    If it is interrupted, it ends the open runs where it can, so that they do not seem silent.
    """
    latest: dict[str, Packet] = {}
    with PacketSocket(endpoint, delivery=delivery, key=key, server_key=server_key) as connection:
        try:
            for packet in _paced(packets, speed):
                latest[packet.stream] = packet
                connection.send(packet)
        except KeyboardInterrupt:
            for last in latest.values():
                if not last.end and connection.has_room:
                    ending = nothing_at(last.span[1], last.rig)._replace(seq=last.seq + 1, end=True)
                    connection.send(ending._replace(stream=last.stream, run=last.run))
            raise


def _paced(packets: Iterable[Packet], speed: float) -> Iterator[Packet]:
    """Short pieces of the packets, each once its time has come."""
    extra: Counter[tuple[str, str]] = Counter()  # Numbers used up by cutting packets short.
    starts: dict[tuple[str, str], float] = {}
    for packet in packets:
        run = packet.stream, packet.run
        rig = packet.rig
        first, end = packet.span
        wall_s_per_period = rig.cycle_s / speed if rig.has_clock else 0.0
        if run not in starts:
            starts[run] = time.monotonic() - first * wall_s_per_period
            if not rig.has_clock and math.isfinite(speed):
                log.info("Without --period and --pulses there is no pace, so sending at once.")
        step = math.ceil(min(_PACED_PACKET_S * speed, _LONGEST_PACKET_S) / rig.cycle_s)
        step = max(step, (end - first) // _MOST_PIECES)
        cuts = range(first + step, end, step) if rig.has_clock else range(0)
        for index, piece in enumerate(split_packet(packet, cuts) if cuts else [packet]):
            early_s = starts[run] + piece.span[1] * wall_s_per_period - time.monotonic()
            if early_s > 0:
                time.sleep(early_s)
            yield piece._replace(
                stream=packet.stream,
                run=packet.run,
                seq=packet.seq + extra[run] + index,
                end=packet.end and index == len(cuts),
                start_time_s=packet.start_time_s,
            )
        extra[run] += len(cuts)
