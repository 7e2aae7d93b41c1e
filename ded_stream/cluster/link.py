"""What the head and its shards say to each other. Both run one release, so it has no version.

A message is a msgpack map with a `kind`, and perhaps more frames. The head numbers its orders
in rounds, and a shard's answer repeats the round.

| The head's order | The shard |
|---|---|
| hold | Reports its windows, and takes no packet until the next order |
| make | Estimates that window, with those settings, and answers part, passed, absent or failed |
| release | Goes on |
| done | Forgets those final windows |
| pixel | Replies with one pixel's counts |
| prepare | Loads the kernels for those settings |
| counting | Changes its window |
| reset | Forgets a stream's counts, and replies with its run and period |
| missed reset | Does so if it has counts of that run from before that period |

An order may carry a `request` number, which a `reply` repeats, perhaps with a `refusal`.
Unasked, a shard sends `beat` with its status, `report` with its windows, and `log`.
"""

from contextlib import suppress
from threading import Lock
from typing import Any, NamedTuple

import msgpack
import zmq

from ded_stream.transport import sockets
from ded_stream.wire.packets import Part

BEAT_EVERY_S = 0.4
SILENCE_S = 2.0
"""A shard that has not been heard for this long is down."""

Message = dict[str, Any]


class WindowId(NamedTuple):
    """Names a window, the same on every shard."""

    stream: str
    run: str
    end: int
    pixels: int
    """Of the whole rig."""
    first: int = 0
    """The start of a final window's span."""
    final: str = ""
    """A final window's name on one shard."""


def any_port_of(host: str) -> str:
    is_bare_ipv6 = ":" in host and not host.startswith("[")
    return f"tcp://[{host}]:0" if is_bare_ipv6 else f"tcp://{host}:0"


def pack(kind: str, **values: Any) -> bytes:
    return bytes(msgpack.packb({"kind": kind, **values}, default=float))


class HeadSocket:
    """A shard's socket for all that it says. Any thread may use it."""

    def __init__(
        self, context: sockets.Context, endpoint: str, keys: dict[str, bytes], index: int, life: str
    ) -> None:
        self._socket = sockets.open_socket(context, zmq.DEALER, linger=1000, **keys)
        sockets.connect(self._socket, endpoint, "--cluster")
        self._lock = Lock()
        self._who = {"shard": index, "life": life}

    def say(self, kind: str, *frames: Part, **values: Any) -> None:
        """Never waits: if the head has gone, Ray is about to end this process."""
        header = pack(kind, **self._who, **values)
        with self._lock, suppress(zmq.Again):
            self._socket.send_multipart([header, *frames], zmq.NOBLOCK, copy=False)

    def reply(self, order: Message, *frames: Part, **values: Any) -> None:
        if "request" in order:
            self.say("reply", *frames, request=order["request"], **values)
