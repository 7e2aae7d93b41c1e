"""What a rig needs to send its timestamps."""

import uuid
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.client.packet_socket import PacketSocket
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array
from ded_stream.model.packet import Packet, nothing_at
from ded_stream.model.rig import Rig
from ded_stream.packets.split_by_time import split_to_fit
from ded_stream.packets.validation import Largest, check_packet
from ded_stream.transport.encryption import KeyFile
from ded_stream.transport.settings import Delivery
from ded_stream.wire.packets import (
    MAX_HEADER_BYTES,
    MAX_NAME_LENGTH,
    MAX_PACKET_BYTES,
    MAX_RIG_BYTES,
    MAX_UNIX_TIME_S,
)

_MAX_ARRAY_BYTES = MAX_PACKET_BYTES - MAX_HEADER_BYTES - MAX_RIG_BYTES


class Sender:
    """Sends one run of one rig. Closing it ends the run, which brings the final frame.

    Args:
        endpoint: The service's --listen, such as "tcp://127.0.0.1:5555". With `delivery="acked"`
            it is its --listen-acked, and with "direct" a cluster's --publish.
        rig: The rig, which stays the same throughout the run.
        stream: The rig's name. Each rig that sends at the same time needs its own.
        delivery: "plain" waits when the service is behind. "acked" also keeps each packet until
            the service has stored it. "dropping" never waits, and drops packets instead.
            "direct" sends straight to a cluster's shards.
        key: The file of this rig's secret key.
        server_key: The file of the service's public key.
        start_time_s: The Unix time of period 0, in seconds. Frames are dated from it. Without it
            they are dated by their last packet's arrival.

    Raises:
        DedStreamError: If an argument is bad.
    """

    def __init__(
        self,
        endpoint: str,
        rig: Rig,
        *,
        stream: str = "lidar",
        delivery: Delivery = "plain",
        key: KeyFile = None,
        server_key: KeyFile = None,
        start_time_s: float | None = None,
    ) -> None:
        if not 0 < len(stream) <= MAX_NAME_LENGTH:
            raise DedStreamError(f"a stream's name takes 1 to {MAX_NAME_LENGTH} characters")
        if start_time_s is not None and not 0 <= start_time_s < MAX_UNIX_TIME_S:
            raise DedStreamError("start_time_s is a Unix time in seconds, as from time.time()")
        self.rig = rig
        self.stream = stream
        self.run = uuid.uuid4().hex
        self.start_time_s = start_time_s
        self._connection = PacketSocket(endpoint, delivery=delivery, key=key, server_key=server_key)
        self._seq = self._horizon = 0
        self._has_ended = False

    @property
    def dropped_packets(self) -> int:
        """How many there was no room for, with `delivery="dropping"`."""
        return self._connection.dropped_packets

    @property
    def dropped_events(self) -> int:
        """How many detections those packets held."""
        return self._connection.dropped_events

    def send(
        self,
        span: tuple[int, int],
        period: ArrayLike = (),
        tick: ArrayLike = (),
        pixel: ArrayLike = (),
        *,
        channel: ArrayLike = (),
        dwells: ArrayLike | None = None,
        gates: ArrayLike | None = None,
        detected: ArrayLike | None = None,
        armed: ArrayLike | None = None,
    ) -> None:
        """Send what was seen in a span of periods. Send spans with no events too.

        The arrays are copied, so their buffers may be reused at once. More than one packet's worth
        (128 MiB) is sent as several. Every period in an array counts from the span's first.

        Args:
            span: [first period, end period), from the run's start.
            period: Each event's period, shaped (events,).
            tick: Each event's time within its period, in units of `rig.tick_s`, shaped (events,).
            pixel: Each event's row × columns + column, shaped (events,). Not needed for one pixel.
            channel: Each event's detector within its pixel, shaped (events,).
            dwells: A scan's rows of (pixel, first period, end period), shaped (dwells, 3).
            gates: Rows of (pixel, opening period, opening tick, closing period, closing tick),
                shaped (gates, 5).
            detected: Ready-made histograms, shaped (pixels, ticks), or (dwells, ticks) in a scan.
            armed: How often each tick was armed, shaped like `detected`.

        Raises:
            DedStreamError: If the service would refuse the packet. None of it is sent.
        """
        columns = {"period": period, "tick": tick, "pixel": pixel, "channel": channel}
        arrays = {name: _unsigned(values, name, 32).ravel() for name, values in columns.items()}
        tables = {"dwells": dwells, "gates": gates, "detected": detected, "armed": armed}
        for name, rows in tables.items():
            if rows is not None:
                arrays[name] = _table(rows, name)
        self.send_packet(Packet(self.rig, (int(span[0]), int(span[1])))._replace(**arrays))  # type: ignore[arg-type]

    def send_packet(self, packet: Packet) -> None:
        """Send a packet as the run's next, whatever names and number it has.

        Args:
            packet: Of this sender's rig. It is split if it is over the limit, as in `send`.
        """
        check_packet(packet, Largest.of(packet))
        if self._has_ended or packet.rig != self.rig:
            raise DedStreamError("a sender carries one run of one rig: make a new Sender")
        if packet.span[0] < self._horizon:
            raise DedStreamError(
                f"span {packet.span} overlaps the last, which ended at {self._horizon}: "
                "count spans from the run's start"
            )
        if self.start_time_s is None:
            self.start_time_s = packet.start_time_s
        for piece in split_to_fit(packet, _MAX_ARRAY_BYTES):
            self._send(piece, end=False)

    def close(self, *, wait: bool = True) -> None:
        """End the run.

        Args:
            wait: Whether to return only once the service has been handed everything.
        """
        try:
            if not self._has_ended and (wait or self._connection.has_room):
                self._send(nothing_at(self._horizon, self.rig), end=True)
        finally:
            self._connection.close(wait=wait and self._has_ended)
            self._has_ended = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *rest: object) -> None:
        self.close(wait=kind is None)

    def _send(self, packet: Packet, *, end: bool) -> None:
        named = packet._replace(stream=self.stream, run=self.run, start_time_s=self.start_time_s)
        self._connection.send(named._replace(seq=self._seq, end=end))
        self._seq += 1
        self._horizon = packet.span[1]
        self._has_ended = end


def _table(rows: ArrayLike, name: str) -> Array:
    table = np.atleast_2d(_unsigned(rows, name, 32 if name == "gates" else 64))
    width = {"dwells": 3, "gates": 5}.get(name) or max(1, int(table.shape[-1]))
    if table.size and table.shape[-1] != width:
        raise DedStreamError(f"each row of {name} needs {width} numbers, not {table.shape[-1]}")
    return table.reshape(-1, width)


def _unsigned(values: ArrayLike, name: str, bits: int) -> Array:
    given = np.asarray(values)
    with np.errstate(invalid="ignore"):
        converted: Array = given.astype(f"uint{bits}", copy=False)
    if converted is not given and not np.array_equal(converted, given):
        raise DedStreamError(f"{name} must hold whole numbers from 0 to 2**{bits} - 1")
    return converted
