"""Sending each shard of a cluster its piece of every packet. docs/cluster.md has the rules."""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence

import zmq

from ded_stream.model.packet import Packet
from ded_stream.packets.split_by_pixel import Divider
from ded_stream.transport import sockets
from ded_stream.transport.client_socket import ClientSocket
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.packets import Part, encode_packet

log = logging.getLogger(__name__)

Layout = Sequence[str | None]
"""Where each shard takes packets. None while it is down."""

RETURN_S = 60.0
"""How long the end of a run waits for a shard that is down."""

KEPT_BYTES = 2**28
"""For each shard that is down. Past this, its oldest pieces are dropped."""

_QUEUED_PACKETS = 16
_PACKET_OVERHEAD_BYTES = 2**10
_LOOK_EVERY_MS = 50
_WARN_AFTER_S = 10.0
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_LAST = int(zmq.NOBLOCK)


class _ShardLink:
    """The connection to one shard, and the pieces that it has not taken yet."""

    def __init__(self, context: sockets.Context, keys: dict[str, bytes]) -> None:
        self.endpoint: str | None = None
        self.client: ClientSocket | None = None
        self.backlog: deque[list[Part]] = deque()
        self._context = context
        self._keys = keys
        self._bytes = 0
        self._connected_to: str | None = None

    def point_at(self, endpoint: str | None) -> None:
        self.endpoint = endpoint
        if endpoint not in (None, self._connected_to):
            self.close(0)
            # `immediate` leaves pieces with us, and not in a queue to an address that has gone.
            options = {"sndhwm": _QUEUED_PACKETS, "immediate": 1}
            self.client = ClientSocket(
                self._context, zmq.PUSH, str(endpoint), "--to", self._keys, **options
            )
            self._connected_to = endpoint

    def add(self, parts: list[Part]) -> int:
        """Returns how many older pieces had to go."""
        self.backlog.append(parts)
        self._bytes += _weight(parts)
        before = len(self.backlog)
        while self._bytes > KEPT_BYTES:
            self._bytes -= _weight(self.backlog.popleft())
        return before - len(self.backlog)

    def flush(self) -> None:
        while self.backlog and self.client is not None and self.endpoint is not None:
            *parts, last = self.backlog[0]
            try:
                for part in parts:
                    self.client.socket.send(part, _MORE, copy=False)
                self.client.socket.send(last, _LAST, copy=False)
            except zmq.Again:
                return
            self._bytes -= _weight(self.backlog.popleft())

    def close(self, linger_s: float) -> None:
        if self.client is not None:
            self.client.socket.linger = int(1000 * linger_s)
            self.client.close()
        self.client = self._connected_to = None


class Fanout:
    """Waits for a shard that is behind, but never for one that is down. Belongs to one thread.

    `layout` is asked often, so it must be quick. `keys` come from `client_options`.
    """

    def __init__(
        self, context: sockets.Context, layout: Callable[[], Layout], keys: dict[str, bytes]
    ) -> None:
        self._context = context
        self._layout = layout
        self._keys = keys
        self._links: list[_ShardLink] = []
        self._divider = Divider(0)
        self._throttle = Throttle(log)

    def send(self, packet: Packet) -> None:
        """The packet must have passed `check_packet`."""
        self._follow_layout()
        pieces = self._divider.divide(packet)
        for index, (link, piece) in enumerate(zip(self._links, pieces, strict=False)):
            if link.add(encode_packet(piece)):
                self._throttle.warn("drop", "Shard %d is down, and is losing packets.", index)
        self.flush()

    def flush(self, patience_s: float = 0.0) -> None:
        """Hand over all that is kept, except to shards that stay down for `patience_s`."""
        began = time.monotonic()
        while True:
            for link in self._links:
                link.flush()
            if not (waiting := [link for link in self._links if link.backlog]):
                return
            self._follow_layout()
            waited_s = time.monotonic() - began
            behind = next((link for link in waiting if link.endpoint is not None), None)
            if behind is not None and behind.client is not None:
                behind.client.check()
                behind.client.socket.poll(_LOOK_EVERY_MS, zmq.POLLOUT)
                if waited_s > _WARN_AFTER_S:
                    self._throttle.warn("slow", "Waiting for the shard at %s", behind.endpoint)
            elif waited_s < patience_s:
                self._throttle.warn("down", "Waiting for a shard that is down.")
                time.sleep(_LOOK_EVERY_MS / 1000)
            else:
                return

    def close(self, linger_s: float) -> None:
        """What the sockets hold has that long to leave, once the context is ended."""
        for index, link in enumerate(self._links):
            if link.backlog:
                log.warning("Shard %d never took its last %d packets.", index, len(link.backlog))
            link.close(linger_s if link.endpoint else 0)
        self._links = []

    def _follow_layout(self) -> None:
        layout = self._layout()
        if len(layout) != len(self._links):
            self.close(0)
            self._links = [_ShardLink(self._context, self._keys) for _ in layout]
            self._divider = Divider(len(layout))
        for link, endpoint in zip(self._links, layout, strict=True):
            link.point_at(endpoint)


def at_host(endpoint: str, host: str) -> str:
    """A socket that is bound to every interface is reached at `host`."""
    return endpoint.replace("//0.0.0.0:", f"//{host}:").replace("//[::]:", f"//{host}:")


def host_of(endpoint: str) -> str:
    return endpoint.removeprefix("tcp://").rpartition(":")[0]


def _weight(parts: list[Part]) -> int:
    return sum(map(len, parts)) + _PACKET_OVERHEAD_BYTES
