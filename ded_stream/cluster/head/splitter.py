"""The head's --listen: whole packets from plain senders, divided among the shards."""

import logging
import math
import time
from threading import Event

from ded_stream.client.fanout import Fanout
from ded_stream.cluster.head.combined_status import CombinedStatus
from ded_stream.errors import RefusedPacket
from ded_stream.packets.validation import Largest, check_packet
from ded_stream.service.ingest.listener import Listener
from ded_stream.service.rig_overrides import RigOverrides
from ded_stream.transport import sockets
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.packets import Part, decode_packet

log = logging.getLogger(__name__)

_CHORES_EVERY_MS = 100
_LINGER_S = 10.0


class Splitter:
    """Belongs to one thread. It reports refusals, and a packet that waits, to `status`."""

    def __init__(
        self, listener: Listener, fanout: Fanout, overrides: RigOverrides, status: CombinedStatus
    ) -> None:
        self._listener = listener
        self._fanout = fanout
        self._overrides = overrides
        self._status = status
        self._throttle = Throttle(log)

    def run(self, stop: Event) -> None:
        chores_at = 0.0
        while not stop.is_set():
            if (parts := sockets.receive(self._listener.socket)) is not None:
                self._take(parts)
            else:
                self._listener.socket.poll(_CHORES_EVERY_MS)
            if time.monotonic() >= chores_at:
                chores_at = time.monotonic() + _CHORES_EVERY_MS / 1000
                self._do_chores()
        for parts in self._listener.drain():
            self._take(parts)
        self._fanout.close(_LINGER_S)

    def _take(self, parts: list[Part]) -> None:
        self._status.dividing_since = time.monotonic()
        try:
            packet = decode_packet(parts)
            if packet.rig.scan:  # A scan is divided by its dead time. Shards override the others.
                packet = packet._replace(rig=self._overrides.apply(packet.rig, packet.stream))
            check_packet(packet, Largest.of(packet))
            self._fanout.send(packet)
        except RefusedPacket as refusal:
            self._status.rejected[refusal.reason] += 1
            self._throttle.warn(refusal.reason, "Refused a packet: %s", refusal)
        self._status.dividing_since = math.inf

    def _do_chores(self) -> None:
        self._fanout.flush()
        if strays := self._listener.count_strays():
            self._status.rejected["handshake"] += strays
            self._throttle.warn("stray", "Hung up on stray bytes, a wrong socket or a wrong key.")
