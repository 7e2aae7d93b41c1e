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
from ded_stream.packets.validation import Largest, check_packet
from ded_stream.transport.encryption import KeyFile
from ded_stream.transport.settings import Delivery
from ded_stream.wire.packets import MAX_NAME_LENGTH


class Sender:
    """Sends one run of one rig. Closing it ends the run, which brings the final frame.

    `send` waits when the service is behind, and raises DedStreamError for a packet that the
    service would refuse. Arrays are copied, so their buffers may be reused at once.

    With `delivery="acked"`, `endpoint` is the service's --listen-acked, and packets are kept until
    it has stored them. With "dropping", `send` never waits. With "direct", `endpoint` is a
    cluster's --publish, and packets go straight to its shards. `key` is the file of this rig's
    secret key, and `server_key` that of the service's public one.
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
    ) -> None:
        if not 0 < len(stream) <= MAX_NAME_LENGTH:
            raise DedStreamError(f"a stream's name takes 1 to {MAX_NAME_LENGTH} characters")
        self.rig, self.stream, self.run = rig, stream, uuid.uuid4().hex
        self._connection = PacketSocket(endpoint, delivery=delivery, key=key, server_key=server_key)
        self._seq = self._horizon = 0
        self._has_ended = False

    @property
    def dropped_packets(self) -> int:
        """How many there was no room for, with `delivery="dropping"`."""
        return self._connection.dropped_packets

    @property
    def dropped_events(self) -> int:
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
        """Send what was seen in periods [first, end) of the run. Send empty spans too.

        `period` counts from the span's first. docs/protocol.md explains the other arrays.
        """
        columns = {"period": period, "tick": tick, "pixel": pixel, "channel": channel}
        arrays = {name: _unsigned(values, name, 32).ravel() for name, values in columns.items()}
        tables = {"dwells": dwells, "gates": gates, "detected": detected, "armed": armed}
        for name, rows in tables.items():
            if rows is not None:
                arrays[name] = _table(rows, name)
        self.send_packet(Packet(self.rig, (int(span[0]), int(span[1])))._replace(**arrays))  # type: ignore[arg-type]

    def send_packet(self, packet: Packet) -> None:
        """Send a packet as the run's next, whatever names and number it has."""
        check_packet(packet, Largest.of(packet))
        if self._has_ended or packet.rig != self.rig:
            raise DedStreamError("a sender carries one run of one rig: make a new Sender")
        if packet.span[0] < self._horizon:
            raise DedStreamError(
                f"span {packet.span} overlaps the last, which ended at {self._horizon}: "
                "count spans from the run's start"
            )
        self._send(packet, end=False)

    def close(self, *, wait: bool = True) -> None:
        """End the run. With `wait`, return only once the service has been handed everything."""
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
        self._connection.send(
            packet._replace(stream=self.stream, run=self.run, seq=self._seq, end=end)
        )
        self._seq, self._horizon, self._has_ended = self._seq + 1, packet.span[1], end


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
