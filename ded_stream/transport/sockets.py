"""Opening ZeroMQ sockets, with the same options and the same clear errors everywhere."""

import struct
import uuid
from collections.abc import Iterator

import zmq

from ded_stream.errors import DedStreamError
from ded_stream.wire.packets import Part

Context = zmq.Context[zmq.Socket[bytes]]
Socket = zmq.Socket[bytes]

_NO_WAIT = int(zmq.NOBLOCK)  # Arithmetic on the enum itself costs a microsecond.
_COPY_BELOW_BYTES = 2**14


def open_socket(context: Context, kind: int, **options: int | bytes) -> Socket:
    """`options` are ZeroMQ's, in lower case. A peer that vanishes is noticed in about 15 s."""
    socket = context.socket(kind)
    keepalive = {
        "tcp_keepalive": 1,
        "tcp_keepalive_idle": 5,
        "tcp_keepalive_intvl": 3,
        "tcp_keepalive_cnt": 3,
    }
    for name, value in ({"linger": 0} | keepalive | options).items():
        setattr(socket, name, value)
    return socket


def bind(socket: Socket, endpoint: str, flag: str) -> str:
    """Returns the endpoint with its real port."""
    socket.ipv6 = "[" in endpoint
    try:
        socket.bind(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise _bad_endpoint("listen on", endpoint, flag, error) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def connect(socket: Socket, endpoint: str, flag: str) -> None:
    socket.ipv6 = "[" in endpoint  # If it were always on, "localhost" would miss 127.0.0.1.
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close(linger=0)
        raise _bad_endpoint("connect to", endpoint, flag, error) from None


def receive(socket: Socket) -> list[Part] | None:
    """The next message, if one is waiting. Large frames are not copied."""
    read = socket.recv
    try:
        frame = read(_NO_WAIT, False)
    except zmq.Again:
        return None
    parts: list[Part] = []
    while True:
        parts.append(frame.bytes if len(frame) < _COPY_BELOW_BYTES else frame.buffer.toreadonly())
        if not frame.more:
            return parts
        frame = read(0, False)


class Monitor:
    """What becomes of a socket's connections. Make it before the socket binds or connects."""

    def __init__(self, socket: Socket, *events: int) -> None:
        address = f"inproc://monitor-{uuid.uuid4().hex}"
        socket.monitor(address, sum(events))
        # With a limit on its queue, a monitor that is not read would halt the socket.
        self._socket = open_socket(socket.context, zmq.PAIR, rcvhwm=0)
        self._monitored = socket
        self._socket.connect(address)

    def events(self, wait_s: float = 0.0) -> Iterator[tuple[int, int]]:
        """Each event since the last call, and its value."""
        if wait_s:
            self._socket.poll(int(1000 * wait_s))
        while (parts := receive(self._socket)) is not None:
            yield struct.unpack("=HI", parts[0])

    def close(self) -> None:
        if not self._monitored.closed:
            self._monitored.monitor(None, 0)
        self._socket.close()


def _bad_endpoint(verb: str, endpoint: str, flag: str, error: zmq.ZMQError) -> DedStreamError:
    return DedStreamError(
        f"cannot {verb} {endpoint!r} ({zmq.strerror(error.errno or 0)}): "
        f"give {flag} another endpoint, written as tcp://127.0.0.1:PORT"
    )
