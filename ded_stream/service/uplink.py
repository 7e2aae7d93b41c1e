"""The socket from a rig to the service."""

import logging
import weakref
from typing import Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from ded_stream.model.packet import Packet
from ded_stream.service import sockets
from ded_stream.wire.packets import encode_packet

log = logging.getLogger(__name__)

QUEUED_PACKETS = 64

_PATIENCE_MS = 1000
_LINGER_AT_EXIT_MS = 10_000


class Uplink:
    """Sends packets as they are. Waits when the service is behind, or not there yet."""

    def __init__(self, endpoint: str) -> None:
        self.endpoint = endpoint
        self._context = zmq.Context()
        self._socket = sockets.open_socket(
            self._context, zmq.PUSH, sndhwm=QUEUED_PACKETS, linger=_LINGER_AT_EXIT_MS
        )
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
        # A script that never calls `close` still delivers its last packets.
        self._release = weakref.finalize(self, self._context.destroy)
        sockets.connect(self._socket, endpoint, "--to")
        self._has_met = False

    @property
    def has_room(self) -> bool:
        """Whether `send` would return at once."""
        return bool(self._socket.poll(0, zmq.POLLOUT))

    def send(self, packet: Packet) -> None:
        if not self._has_met and not self.has_room:
            self._meet()
        self._socket.send_multipart(encode_packet(packet), copy=False)

    def close(self, *, wait: bool = True) -> None:
        """With `wait`, return only once the service has been handed every packet."""
        if not self._release.alive:
            return
        self._socket.linger = _PATIENCE_MS
        try:
            if wait:
                self._meet()
                self._socket.linger = -1
        finally:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *rest: object) -> None:
        self.close(wait=kind is None)

    def _meet(self) -> None:
        if self._has_met:
            return
        if not self._monitor.poll(_PATIENCE_MS):
            log.warning("Waiting for a service at %s: start `ded-stream serve`", self.endpoint)
        recv_monitor_message(self._monitor)
        self._socket.disable_monitor()
        self._has_met = True
