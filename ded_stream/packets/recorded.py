"""A recording holds packets as they came. This finds the runs in them."""

import logging
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ded_stream.bounded_map import BoundedMap
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.packets.ordering import RunOrder, confirms

log = logging.getLogger(__name__)

_REMEMBERED_RUNS = 2**12
_HELD_PACKETS = 2**8
_COMPARED_PACKETS = 8  # At a run's start, to tell a reused name from packets that were sent again.


@dataclass
class _RecordedRun:
    rig: Rig
    order: RunOrder
    use: int = 1
    """Of its name."""
    checksums: dict[int, int] = field(default_factory=dict)

    def is_repeat(self, packet: Packet) -> bool:
        """Or merely late."""
        known = self.checksums.get(packet.seq)
        return self.order.is_stale(packet) and (known is None or known == _checksum(packet))

    def conflicts(self, packet: Packet) -> bool:
        is_early = packet.span[0] < self.order.horizon or self.order.is_stale(packet)
        return is_early or (packet.rig is not self.rig and packet.rig != self.rig)

    def is_doubtful(self, packet: Packet) -> bool:
        """Here waiting costs nothing, so any gap that no lost packet explains is a doubt."""
        is_pause = packet.span[0] > self.order.horizon and packet.seq == self.order.next_seq
        return is_pause or self.order.is_doubtful(packet) or self.conflicts(packet)


def in_runs(packets: Iterable[Packet]) -> Iterator[Packet]:
    """Each run's packets in order, without repeats and strays.

    Packets that follow one another but not their run become a run of their own, NAME.2.
    """
    finder = _RunFinder()
    for packet in packets:
        yield from finder.add(packet)
    for stream in list(finder.held):
        yield from finder.settle(stream, None)


class _RunFinder:
    def __init__(self) -> None:
        self.held: BoundedMap[str, Packet] = BoundedMap(_HELD_PACKETS)
        self._runs: BoundedMap[tuple[str, str], _RecordedRun] = BoundedMap(_REMEMBERED_RUNS)
        self._has_warned = False

    def add(self, packet: Packet) -> Iterator[Packet]:
        if packet.stream in self.held:
            yield from self.settle(packet.stream, packet)
        run = self._runs.get((packet.stream, packet.run))
        if run is None:
            yield self._take(_RecordedRun(packet.rig, RunOrder.starting_at(packet)), packet)
        elif run.is_repeat(packet):
            return
        elif run.is_doubtful(packet):
            self.held[packet.stream] = packet
        else:
            yield self._take(run, packet)

    def settle(self, stream: str, following: Packet | None) -> Iterator[Packet]:
        """Take the stream's held packet, or leave it out, by the packet that follows it."""
        held = self.held[stream]
        run = self._runs.get((stream, held.run)) or _RecordedRun(held.rig, RunOrder())
        if following is not None and following.run != held.run:
            following = None
        is_continued = (
            following is not None and confirms(held, following) and following.seq == held.seq + 1
        )
        if following is not None and not is_continued and run.is_repeat(following):
            return
        del self.held[stream]
        if not run.conflicts(held):
            if following is None or confirms(held, following):
                yield self._take(run, held)
                return
        elif (held.end and held.seq == 0) or (
            following is not None and is_continued and run.conflicts(following)
        ):
            yield self._take(self._reuse(run, held), held)
            return
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "Stream %r: packet %d is left out, as any like it will be: its span, %s, or its "
                "rig does not fit the packets around it.",
                *(stream, held.seq, list(held.span)),
            )

    def _reuse(self, run: _RecordedRun, packet: Packet) -> _RecordedRun:
        again = _RecordedRun(packet.rig, RunOrder.starting_at(packet), run.use + 1)
        log.warning(
            "Stream %r: the run name %r is reused, so that run is read as %r.",
            *(packet.stream, packet.run, f"{packet.run}.{again.use}"),
        )
        return again

    def _take(self, run: _RecordedRun, packet: Packet) -> Packet:
        self._runs[packet.stream, packet.run] = run
        run.order.advance(packet)
        if packet.seq < _COMPARED_PACKETS:
            run.checksums[packet.seq] = _checksum(packet)
        return packet if run.use == 1 else packet._replace(run=f"{packet.run}.{run.use}")


def _checksum(packet: Packet) -> int:
    check = zlib.crc32(repr(packet.span).encode())
    for array in (packet.period, packet.tick, packet.pixel, packet.detected):
        if array is not None:
            check = zlib.crc32(array.tobytes(), check)
    return check
