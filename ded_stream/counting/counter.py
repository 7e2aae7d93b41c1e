"""Several rigs at once: which run a packet belongs to, and what became of each packet."""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ded_stream.counting.admission import admit
from ded_stream.counting.run import Run, Window
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import RefusedPacket
from ded_stream.model.packet import Packet
from ded_stream.packets.joining import join_packets
from ded_stream.units import format_time

log = logging.getLogger(__name__)

MAX_STREAMS = 64

_REMEMBERED = 1024  # Ended runs, and gaps in the sequence, by which stragglers are known.


@dataclass
class StreamTotals:
    """What a stream has sent, over all its runs."""

    packets: int = 0
    events: int = 0
    masked: int = 0
    """Events left out of S_r: in a mask, or outside the bins, gates or dwells."""
    lost: int = 0
    """Packets missing from the sequence."""
    repeated: int = 0
    late: int = 0
    """Packets that came after a later one, or after their run had ended. They are dropped."""
    unwatched_periods: int = 0
    """Gaps between spans: lost packets, and time that the rig itself left out."""


@dataclass
class Stream:
    totals: StreamTotals = field(default_factory=StreamTotals)
    run: Run | None = None
    is_idle: bool = False
    """The run has had a final frame for falling silent. It goes on if its packets do."""
    next_seq: int = 0
    gaps: deque[range] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    ended: deque[str] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))


class PhotonCounter:
    """The one counter: packets of any stream in, finished windows out."""

    def __init__(self, settings: CountSettings) -> None:
        self.settings = settings
        self.by_name: dict[str, Stream] = {}

    def expects(self, packet: Packet) -> bool:
        """Whether this is the next packet of a run that has begun."""
        stream = self.by_name.get(packet.stream)
        if stream is None or stream.run is None:
            return False
        return stream.run.name == packet.run and stream.next_seq == packet.seq

    def add(self, packet: Packet, following: Sequence[Packet] = ()) -> Iterator[Window]:
        """Count a packet, as the result is iterated. RefusedPacket leaves everything as it was.

        An expected packet may bring `following` ones that can be joined to it, which is quicker.
        """
        packets = 1 + len(following)
        packet = admit(join_packets([packet, *following]) if following else packet)
        stream = self.by_name.get(packet.stream) or Stream()
        run, totals = stream.run, stream.totals
        if run is None or run.name != packet.run:
            if packet.run in stream.ended:
                totals.late += 1
                return
            run = Run(packet.rig, packet.stream, packet.run, self.settings)
            run.check(packet)
            yield from self._begin(stream, run)
        elif packet.seq < stream.next_seq:
            if any(packet.seq in gap for gap in stream.gaps):
                totals.late += 1
            else:
                totals.repeated += 1
            return
        else:
            run.check(packet)
        if packet.seq > stream.next_seq:
            totals.lost += packet.seq - stream.next_seq
            stream.gaps.append(range(stream.next_seq, packet.seq))
        stream.next_seq, stream.is_idle = packet.seq + packets, False
        totals.unwatched_periods += packet.span[0] - run.horizon
        counted, events = run.counted, packet.events - packet.borrowed
        yield from run.add(packet)
        totals.packets += packets
        totals.events += events
        totals.masked += events - (run.counted - counted)
        if packet.end:
            yield from self._end(stream)

    def close(self, name: str) -> Iterator[Window]:
        """Give a final window to a run that has fallen silent."""
        stream = self.by_name[name]
        if stream.run is not None and not stream.is_idle:
            stream.is_idle = True
            yield stream.run.close(last=False)

    def close_all(self) -> Iterator[Window]:
        for stream in self.by_name.values():
            yield from self._end(stream)

    def _begin(self, stream: Stream, run: Run) -> Iterator[Window]:
        if run.stream not in self.by_name:
            self._make_room()
        yield from self._end(stream)
        self.by_name.pop(run.stream, None)  # Keeps the streams in the order of their latest runs.
        self.by_name[run.stream] = stream
        stream.run, stream.next_seq = run, 0
        stream.gaps.clear()
        asked, width = self.settings.bin_width, run.bins.width_s
        if asked is not None and abs(width / asked - 1) > 1e-6:
            log.warning("Bins are whole ticks, so --bin-width became %s", format_time(width))

    def _end(self, stream: Stream) -> Iterator[Window]:
        run, stream.run = stream.run, None
        if run is not None:
            stream.ended.append(run.name)
            if not stream.is_idle:
                yield run.close(last=True)

    def _make_room(self) -> None:
        if len(self.by_name) < MAX_STREAMS:
            return
        ended = [name for name, stream in self.by_name.items() if stream.run is None]
        idle = [name for name, stream in self.by_name.items() if stream.is_idle]
        if not ended + idle:
            raise RefusedPacket(
                "streams", f"{MAX_STREAMS} streams are running, the limit: end one, or reuse a name"
            )
        del self.by_name[(ended + idle)[0]]
