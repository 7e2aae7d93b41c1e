"""A socket that packets come in on, and the connections to it."""

import socket as os_sockets
from contextlib import suppress

import zmq

from ded_stream.service import sockets
from ded_stream.service.access import Guard
from ded_stream.wire.packets import MAX_PACKET_BYTES

QUEUED_PACKETS = 16
"""For each sender. Past this the socket stops reading, which pushes back on the sender."""

MAX_FRAME_BYTES = MAX_PACKET_BYTES + 2**20
"""ZeroMQ hangs up at the start of a longer frame, and so never holds it."""


class Inlet:
    def __init__(
        self, context: sockets.Context, kind: int, endpoint: str, flag: str, guard: Guard
    ) -> None:
        self.socket = sockets.open_socket(
            context, kind, rcvhwm=QUEUED_PACKETS, maxmsgsize=MAX_FRAME_BYTES
        )
        self._monitor = sockets.Monitor(
            self.socket, zmq.EVENT_ACCEPTED, zmq.EVENT_HANDSHAKE_SUCCEEDED, zmq.EVENT_DISCONNECTED
        )
        self.endpoint = guard.bind(self.socket, endpoint, flag)
        self.connections: set[int] = set()
        """The operating system's descriptors, as of the last `count_strays`."""
        self._unmet: list[int] = []

    def count_strays(self) -> int:
        """How many connections, since the last call, ended without ZeroMQ's handshake."""
        strays = 0
        for event, descriptor in self._monitor.events():
            if event == zmq.EVENT_ACCEPTED:
                self.connections.add(descriptor)
                self._unmet.append(descriptor)
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                del self._unmet[-1:]  # The event does not say whose. A good one is quick.
            else:
                self.connections.discard(descriptor)
                if descriptor in self._unmet:
                    self._unmet.remove(descriptor)
                    strays += 1
        return strays

    def ask_senders_to_stop(self) -> None:
        """Close our half of each connection.

        Closing the socket would throw away all that is on its way. This way a sender hangs up
        behind what it has written, which can still be read, and keeps the rest for our successor.
        """
        for descriptor in self.connections if self.endpoint.startswith("tcp:") else ():
            with suppress(OSError):
                connection = os_sockets.socket(fileno=descriptor)
                try:
                    # The descriptor may have been closed, and used again, a moment ago.
                    if self.endpoint.endswith(f":{connection.getsockname()[1]}"):
                        connection.shutdown(os_sockets.SHUT_WR)
                finally:
                    connection.detach()

    def close(self) -> None:
        self._monitor.close()
        self.socket.close()
