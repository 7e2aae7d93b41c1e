"""The socket from a rig to the service."""

import logging
import time
import weakref
from collections import deque
from typing import TYPE_CHECKING, Self

import zmq

from ded_stream.client.acked_delivery import AckedDelivery
from ded_stream.errors import DedStreamError
from ded_stream.model.packet import Packet
from ded_stream.transport.client_socket import ClientSocket
from ded_stream.transport.encryption import KeyFile, client_options
from ded_stream.transport.settings import DELIVERIES, Delivery
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.packets import MAX_PACKET_BYTES, Part, encode_packet

if TYPE_CHECKING:
    from ded_stream.client.direct_delivery import DirectDelivery

log = logging.getLogger(__name__)

QUEUED_PACKETS = 64
QUEUED_BYTES = 2**28
"""ZeroMQ counts only messages, so we keep count of the large ones."""

_LARGE_BYTES = 2**20
_LOOK_EVERY_S = 0.002
_PATIENCE_MS = 1000
_LINGER_AT_EXIT_MS = 10_000


class PacketSocket:
    """Sends packets as they are. docs/faults.md compares the kinds of `delivery`."""

    def __init__(
        self,
        endpoint: str,
        *,
        delivery: Delivery = "plain",
        key: KeyFile = None,
        server_key: KeyFile = None,
    ) -> None:
        if delivery not in DELIVERIES:
            raise DedStreamError(f"delivery is one of {', '.join(DELIVERIES)}: not {delivery!r}")
        self.dropped_packets = self.dropped_events = 0
        self._may_drop = delivery == "dropping"
        self._throttle = Throttle(log)
        self._link = _open_link(delivery, endpoint, client_options(key, server_key))

    @property
    def has_room(self) -> bool:
        """Whether `send` would pass a packet on at once."""
        return self._link.has_room

    def send(self, packet: Packet) -> None:
        """A run's last packet is never dropped. Raises DedStreamError for one that is too large."""
        if packet.nbytes > MAX_PACKET_BYTES:
            raise DedStreamError("a packet is over the limit of 128 MiB: send shorter spans")
        if self._may_drop and not packet.end and not self.has_room:
            self.dropped_packets += 1
            self.dropped_events += packet.events
            self._throttle.warn("drop", "No room: %d packets dropped so far.", self.dropped_packets)
        else:
            self._link.send(packet)

    def close(self, *, wait: bool = True) -> None:
        """With `wait`, return only once the service has been handed, or has stored, everything."""
        self._link.close(wait=wait)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *rest: object) -> None:
        self.close(wait=kind is None)


def _open_link(
    delivery: Delivery, endpoint: str, keys: dict[str, bytes]
) -> "AckedDelivery | DirectDelivery | _Push":
    if delivery == "direct":
        from ded_stream.client.direct_delivery import DirectDelivery  # Loads the compiler.

        return DirectDelivery(endpoint, keys)
    return AckedDelivery(endpoint, keys) if delivery == "acked" else _Push(endpoint, keys)


class _Push:
    """Waits when the service is behind, or not there yet."""

    def __init__(self, endpoint: str, keys: dict[str, bytes]) -> None:
        self._endpoint = endpoint
        self._has_warned = False
        self._unsent: deque[tuple[zmq.MessageTracker, int]] = deque()
        context = zmq.Context()
        # A script that never calls `close` still delivers its last packets.
        self._release = weakref.finalize(self, context.destroy)
        options = {"sndhwm": QUEUED_PACKETS, "linger": _LINGER_AT_EXIT_MS}
        self._client = ClientSocket(context, zmq.PUSH, endpoint, "--to", keys, **options)

    @property
    def has_room(self) -> bool:
        if not self._is_full() and self._client.socket.poll(0, zmq.POLLOUT):
            return True
        self._client.check()
        return False

    def send(self, packet: Packet) -> None:
        while self._is_full():
            self._meet()
            time.sleep(_LOOK_EVERY_S)
        parts: list[Part | zmq.Frame] = list(encode_packet(packet))
        if (size := packet.nbytes) > _LARGE_BYTES:
            index = max(range(len(parts)), key=lambda index: len(parts[index]))
            parts[index] = largest = zmq.Frame(parts[index], track=True, copy=False)
            self._unsent.append((largest.tracker or zmq.MessageTracker(), size))
        while True:
            try:
                self._client.socket.send_multipart(parts, zmq.NOBLOCK, copy=False)
                return
            except zmq.Again:
                self._meet()
                self._client.socket.poll(_PATIENCE_MS, zmq.POLLOUT)

    def close(self, *, wait: bool) -> None:
        if not self._release.alive:
            return
        self._client.socket.linger = _PATIENCE_MS
        try:
            if wait:
                self._meet()
                self._client.socket.linger = -1
        finally:
            self._client.close()
            self._release()

    def _is_full(self) -> bool:
        while self._unsent and self._unsent[0][0].done:
            self._unsent.popleft()
        return sum(size for _, size in self._unsent) >= QUEUED_BYTES

    def _meet(self) -> None:
        self._client.check()
        while not self._client.has_met:
            self._client.check(_PATIENCE_MS / 1000)
            if not (self._client.has_met or self._has_warned):
                self._has_warned = True
                log.warning(
                    "Waiting for a service at %s: start `ded-stream serve`, "
                    "or check its --listen and the keys",
                    self._endpoint,
                )
