"""Messages into the counter and the recording, with a count of those that are refused."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.run import Window
from ded_stream.errors import RefusedPacket
from ded_stream.model.packet import Packet
from ded_stream.packets.joining import follows, is_joinable
from ded_stream.packets.validation import Largest, check_packet
from ded_stream.service.ingest.monitor import StreamMonitor
from ded_stream.service.ingest.recorder import Recorder
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.packets import Part, decode_packet

log = logging.getLogger(__name__)

_SMALL_EVENTS = 2**11  # Past this, copying a packet's events costs more than joining saves.


class Intake:
    """Belongs to ingest's thread. `pass_on` must use up the windows that it is given."""

    def __init__(
        self,
        counter: PhotonCounter,
        monitor: StreamMonitor,
        pass_on: Callable[[Iterable[Window]], None],
    ) -> None:
        self.rejected: Counter[str] = Counter()
        self.recorder: Recorder | None = None
        self.messages = 0
        """How many have been dealt with, in any way."""
        self._counter = counter
        self._monitor = monitor
        self._pass_on = pass_on
        self._batch: list[tuple[Packet, list[Part]]] = []
        self._throttle = Throttle(log)

    def take(self, parts: list[Part]) -> None:
        """Count a packet, or keep a small one until `flush`, to count it with the next."""
        try:
            packet = decode_packet(parts)
        except RefusedPacket as refusal:
            self.refuse(refusal)
            return
        is_small = len(packet.tick) <= _SMALL_EVENTS and is_joinable(packet)
        if self._batch and not (is_small and follows(self._batch[-1][0], packet)):
            self.flush()
        if is_small and (self._batch or self._counter.expects(packet)):
            self._batch.append((packet, parts))
        else:
            self._count(packet, parts, is_acked=False)

    def take_acked(self, parts: list[Part]) -> str | None:
        """Count a packet at once. Returns why it was not counted, if it was not."""
        try:
            packet = decode_packet(parts)
        except RefusedPacket as refusal:
            return self.refuse(refusal)
        return self._count(packet, parts, is_acked=True)

    def flush(self) -> None:
        batch = self._batch
        self._batch = []
        if len(batch) > 1:
            first, *following = (packet for packet, _ in batch)
            # If they are refused together, then one by one only those at fault are.
            with suppress(RefusedPacket):
                self._pass_on(self._counter.add(first, following, time_s=time.time()))
                self.messages += len(batch)
                if self.recorder is not None:
                    for _, parts in batch:
                        self.recorder.add(parts)
                return
        for packet, parts in batch:
            self._count(packet, parts, is_acked=False)

    def refuse(self, refusal: RefusedPacket) -> str:
        self.messages += 1
        self.rejected[refusal.reason] += 1
        self._throttle.warn(refusal.reason, "Refused a packet: %s", refusal)
        return str(refusal)

    def _count(self, packet: Packet, parts: list[Part], *, is_acked: bool) -> str | None:
        try:
            self._pass_on(self._counter.add(packet, time_s=time.time()))
        except RefusedPacket as refusal:
            if self.recorder is not None and _is_well_formed(packet):
                self.recorder.add(parts, is_acked=is_acked)
            return self.refuse(refusal)
        self.messages += 1
        if self.recorder is not None:
            self.recorder.add(parts, is_acked=is_acked)
        stream = self._counter.by_name[packet.stream]
        if stream.uncounted:
            return "it came twice, or after its run had ended or was replaced"
        if stream.held is not None:
            self._monitor.hear(packet.stream)
        return None


def _is_well_formed(packet: Packet) -> bool:
    try:
        check_packet(packet, Largest.of(packet))
    except RefusedPacket:
        return False
    return True
