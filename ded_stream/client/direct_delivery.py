"""The sender's end of direct delivery: it reads a cluster's layout from the `status/` topic."""

import logging
import time
import weakref

import msgpack
import zmq

from ded_stream.client.fanout import RETURN_S, Fanout, Layout, at_host, host_of
from ded_stream.errors import DedStreamError
from ded_stream.model.packet import Packet
from ded_stream.packets.validation import Largest, check_packet
from ded_stream.transport import sockets
from ded_stream.transport.client_socket import ClientSocket
from ded_stream.wire.frames import STATUS

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.02
_WARN_AFTER_S = 3.0
_LINGER_AT_EXIT_S = 10.0


class DirectDelivery:
    """`endpoint` is the service's --publish."""

    has_room = True

    def __init__(self, endpoint: str, keys: dict[str, bytes]) -> None:
        self._endpoint = endpoint
        self._layout: list[str | None] = []
        self._look_at = 0.0
        context = zmq.Context()
        # With no limit, the newest status is never the one that is dropped.
        self._client = ClientSocket(context, zmq.SUB, endpoint, "--to", keys, rcvhwm=0)
        self._client.socket.subscribe(STATUS)
        self._fanout = Fanout(context, self._read_layout, keys)
        # A script that never calls `close` still delivers its last packets.
        self._release = weakref.finalize(self, _release, self._fanout, self._client, context)

    def send(self, packet: Packet) -> None:
        check_packet(packet, Largest.of(packet))
        self._fanout.send(packet)

    def close(self, *, wait: bool) -> None:
        try:
            if wait and self._release.alive:
                self._fanout.flush(RETURN_S)
                self._fanout.close(RETURN_S)
        finally:
            self._fanout.close(1.0)
            self._release()

    def _read_layout(self) -> Layout:
        began = time.monotonic()
        has_warned = False
        if began >= self._look_at:
            self._look_at = began + _LOOK_EVERY_S
            self._take_statuses()
        while not self._layout:
            if time.monotonic() - began > _WARN_AFTER_S and not has_warned:
                has_warned = True
                log.warning("Waiting for a cluster's service with --publish %s", self._endpoint)
            self._client.check()
            self._client.socket.poll(250)
            self._take_statuses()
        return self._layout

    def _take_statuses(self) -> None:
        while (parts := sockets.receive(self._client.socket)) is not None:
            layout = msgpack.unpackb(parts[1]).get("layout")
            if layout is None:
                raise DedStreamError(
                    f"the service at {self._endpoint} offers no shards to send to: it needs "
                    "--cluster, and either --key or a --listen on its nodes' network. "
                    "Or send to its --listen, without --delivery direct"
                )
            self._layout = [shard and at_host(shard, host_of(self._endpoint)) for shard in layout]


def _release(fanout: Fanout, client: ClientSocket, context: sockets.Context) -> None:
    fanout.close(_LINGER_AT_EXIT_S)
    client.close()
    context.destroy()
