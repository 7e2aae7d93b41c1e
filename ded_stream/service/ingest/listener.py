"""A socket that packets come in on, and the connections to it."""

import socket as os_sockets
import time
from contextlib import suppress
from select import select

import zmq

from ded_stream.service.memory import queue_limit
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator
from ded_stream.wire.packets import MAX_PACKET_BYTES, Part

MAX_FRAME_BYTES = MAX_PACKET_BYTES + 2**20
"""ZeroMQ hangs up at the start of a longer frame, and so never holds it."""

_FEWEST_QUEUED = 8
_MOST_QUEUED = 64  # At 16, small packets cost a fifth more.
_UNANSWERED_MS = 15_000  # Keepalive is off while a receipt is on its way.
_DRAIN_S = 3.0
_DRAIN_BYTES = 2**29


def queued_packets() -> int:
    """For each sender. Past this the socket stops reading, which pushes back on the sender.

    ZeroMQ counts messages, not bytes, and a connection can hang if its limit changes. So this is
    how many of the largest packets fit.
    """
    return max(_FEWEST_QUEUED, min(int(queue_limit() // MAX_FRAME_BYTES), _MOST_QUEUED))


class Listener:
    def __init__(
        self,
        context: sockets.Context,
        kind: int,
        endpoint: str,
        flag: str,
        authenticator: Authenticator,
    ) -> None:
        self.socket = sockets.open_socket(
            context,
            kind,
            rcvhwm=queued_packets(),
            maxmsgsize=MAX_FRAME_BYTES,
            tcp_maxrt=_UNANSWERED_MS,
        )
        self._monitor = sockets.Monitor(
            self.socket, zmq.EVENT_ACCEPTED, zmq.EVENT_HANDSHAKE_SUCCEEDED, zmq.EVENT_DISCONNECTED
        )
        self.endpoint = authenticator.bind(self.socket, endpoint, flag)
        self._connections: set[int] = set()  # The operating system's descriptors.
        self._unmet: list[int] = []
        self._strays = 0

    def receive(self) -> list[Part] | None:
        """The next message, if one is waiting."""
        return sockets.receive(self.socket)

    def count_strays(self) -> int:
        """How many connections, since the last call, ended without ZeroMQ's handshake."""
        self._follow_connections()
        strays = self._strays
        self._strays = 0
        return strays

    def drain(self) -> list[list[Part]]:
        """Have the senders hang up, read all that they wrote before they did, and close.

        Simply closing would throw away what is on its way. The senders keep the rest of their
        packets for our successor. Nothing is counted meanwhile, so as to catch up with them.
        """
        messages = []
        size = 0
        deadline = time.monotonic() + _DRAIN_S
        has_senders = True
        while time.monotonic() < deadline and size < _DRAIN_BYTES:
            if (parts := sockets.receive(self.socket)) is not None:
                messages.append(parts)
                size += sum(map(len, parts))
            elif has_senders:
                self._follow_connections()
                has_senders = bool(self._connections)
                for descriptor in self._connections:
                    self._half_close(descriptor)
                self.socket.poll(1)
            else:
                break
        self.close()
        return messages

    def close(self) -> None:
        self._monitor.close()
        self.socket.close()

    def _follow_connections(self) -> None:
        for event, descriptor in self._monitor.events():
            if event == zmq.EVENT_ACCEPTED:
                self._connections.add(descriptor)
                self._unmet.append(descriptor)
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                del self._unmet[-1:]  # The event does not say whose. A good one is quick.
            else:
                self._connections.discard(descriptor)
                if descriptor in self._unmet:
                    self._unmet.remove(descriptor)
                    self._strays += 1

    def _half_close(self, descriptor: int) -> None:
        """Only once it is read out: ZeroMQ drops the backlog of a connection shut both ways."""
        with suppress(OSError, ValueError, IndexError):
            connection = os_sockets.socket(fileno=descriptor)
            try:
                # The descriptor may have been closed, and used again, a moment ago.
                is_ours = self.endpoint.endswith(f":{connection.getsockname()[1]}")
                if is_ours and not select([connection], [], [], 0)[0]:
                    connection.shutdown(os_sockets.SHUT_WR)
            finally:
                connection.detach()
