"""Opening ZeroMQ sockets, with the same options and the same clear errors everywhere."""

import zmq

from ded_stream.errors import DedStreamError
from ded_stream.wire.packets import Part

Context = zmq.Context[zmq.Socket[bytes]]
Socket = zmq.Socket[bytes]

_NO_WAIT = int(zmq.NOBLOCK)  # Arithmetic on the enum itself costs a microsecond.
_COPY_BELOW_BYTES = 2**14


def open_socket(context: Context, kind: int, **options: int) -> Socket:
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
    try:
        socket.bind(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise _bad_endpoint("listen on", endpoint, flag, error) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def connect(socket: Socket, endpoint: str, flag: str) -> None:
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close(linger=0)
        raise _bad_endpoint("connect to", endpoint, flag, error) from None


def receive(socket: Socket) -> list[Part] | None:
    """The next message, if one is waiting. Large frames are not copied."""
    try:
        frame = socket.recv(_NO_WAIT, copy=False)
    except zmq.Again:
        return None
    parts: list[Part] = []
    while True:
        parts.append(frame.bytes if len(frame) < _COPY_BELOW_BYTES else frame.buffer.toreadonly())
        if not frame.more:
            return parts
        frame = socket.recv(0, copy=False)


def _bad_endpoint(verb: str, endpoint: str, flag: str, error: zmq.ZMQError) -> DedStreamError:
    return DedStreamError(
        f"cannot {verb} {endpoint!r} ({zmq.strerror(error.errno or 0)}): "
        f"give {flag} another endpoint, written as tcp://127.0.0.1:PORT"
    )
