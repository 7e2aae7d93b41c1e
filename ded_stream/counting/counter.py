"""Several rigs at once: which run a packet belongs to, and what became of each packet."""

import logging
from collections.abc import Callable, Iterator, Sequence

from ded_stream.counting.admission import admit
from ded_stream.counting.run import Run, Window
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.stream import Arrival, Stream
from ded_stream.errors import RefusedPacket
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.packets.joining import join_packets
from ded_stream.packets.ordering import RunOrder, confirms
from ded_stream.units import format_time

log = logging.getLogger(__name__)

MAX_STREAMS = 64


class PhotonCounter:
    """The one counter: packets of any stream in, finished windows out.

    Args:
        settings: The bins and windows.
        choose_rig: Given a run's first packet, returns the rig to count the run with, or raises
            RefusedPacket. By default, the packet's own.
        inspect: Called with each valid packet and its run, just before the packet is counted.
        warn: Given a problem's kind and message. By default, each kind is logged once.
    """

    def __init__(
        self,
        settings: CountSettings,
        *,
        choose_rig: Callable[[Packet], Rig] | None = None,
        inspect: Callable[[Run, Packet], None] | None = None,
        warn: Callable[[str, str], None] | None = None,
    ) -> None:
        self.settings = settings
        self.started_with = settings
        self.by_name: dict[str, Stream] = {}
        self._choose_rig = choose_rig
        self._inspect = inspect
        self._on_problem = warn
        self._logged: set[str] = set()

    @property
    def runs(self) -> list[Run]:
        """Those that have not ended, the idle ones too."""
        return [stream.run for stream in self.by_name.values() if stream.run is not None]

    def expects(self, packet: Packet) -> bool:
        """Whether this is the next packet of a running run, with no time between them."""
        stream = self.by_name.get(packet.stream)
        if stream is None or stream.held or stream.is_idle or stream.run_of(packet) is None:
            return False
        return stream.order.next_seq == packet.seq and stream.order.horizon == packet.span[0]

    def add(
        self, packet: Packet, following: Sequence[Packet] = (), *, time_s: float | None = None
    ) -> Iterator[Window]:
        """Count a packet, as the result is iterated. After RefusedPacket none of it is counted.

        An expected packet may bring `following` ones that can be joined to it, which is quicker.
        `time_s` is the Unix time at which they arrived.
        """
        stream = self.by_name.get(packet.stream) or Stream()
        if following:
            yield from self._add_joined(stream, [packet, *following], time_s)
            return
        admitted = admit(packet)
        if stream.held is not None:
            yield from self._judge_held(stream, stream.held.packet, packet)
        run = self._run_for(stream, admitted)
        if run is None:
            return
        stream.uncounted = 0
        if self._is_doubtful(stream, run, packet):
            self.hold(packet.copy(), time_s)
            return
        yield from self._enter(stream, run, packet)
        yield from self._count(stream, run, packet, admitted, time_s)

    def hold(self, packet: Packet, time_s: float | None) -> None:
        """Keep a doubtful packet until the next confirms it, or until its run is closed."""
        self.by_name[packet.stream].held = Arrival(packet, time_s)

    def close(self, name: str) -> Iterator[Window]:
        """Give a final window to a run that has fallen silent."""
        stream = self.by_name[name]
        yield from self._release(stream)
        if stream.run is not None and not stream.is_idle:
            stream.is_idle = True
            yield stream.run.close(last=False)

    def close_all(self) -> Iterator[Window]:
        for stream in list(self.by_name.values()):
            yield from self._release(stream)
            yield from self._end(stream)

    def change_windows(self, settings: CountSettings) -> None:
        """Apply another `every` and `window` to all runs. Windows not yet taken become void."""
        self.settings = settings
        for run in self.runs:
            run.change_windows(settings)

    def _add_joined(
        self, stream: Stream, packets: list[Packet], time_s: float | None
    ) -> Iterator[Window]:
        longest = max(packet.span[1] - packet.span[0] for packet in packets)
        if stream.run is None or stream.order.is_too_long(longest):
            raise RefusedPacket("span", "a doubtful packet cannot be joined to others")
        joined = join_packets(packets)
        admitted = admit(joined)
        stream.run.check(admitted)
        stream.uncounted = 0
        stride = max(stream.order.stride, longest)
        stream.order = RunOrder(joined.seq + len(packets), joined.span[1], stride)
        stream.totals.packets += len(packets) - 1
        yield from self._count(stream, stream.run, joined, admitted, time_s)

    def _run_for(self, stream: Stream, packet: Packet) -> Run | None:
        """The open run, a new one that has not begun, or None if the packet is dropped."""
        if stream.should_rejoin(packet):
            run = self._new_run(packet)
            run.reset(packet.span[0])
            self._warn(packet, "rejoin", f"run {packet.run!r} is counted afresh from here on.")
            return run
        if stream.is_stale(packet):
            self._warn(packet, *stream.drop_stale(packet))
            return None
        if (open_run := stream.run_of(packet)) is None:
            return self._new_run(packet)
        try:
            open_run.check(packet)
        except RefusedPacket:
            stream.note_uncounted(packet)
            raise
        return open_run

    def _new_run(self, packet: Packet) -> Run:
        rig = self._choose_rig(packet) if self._choose_rig else packet.rig
        run = Run(rig, packet.stream, packet.run, self.settings, declared=packet.rig)
        run.check(packet)
        return run

    def _is_doubtful(self, stream: Stream, run: Run, packet: Packet) -> bool:
        """Whether counting the packet would end the open run, and it may be a stray."""
        if run is not stream.run:
            return stream.is_running and packet.seq > 0
        is_doubtful = stream.order.is_doubtful(packet)
        is_live = self._on_problem is not None  # In a file, a leap is merely a pause.
        if is_doubtful and is_live and stream.order.leaps(packet):
            self._warn(packet, *stream.describe_leap(packet))
        return is_doubtful

    def _judge_held(self, stream: Stream, held: Packet, packet: Packet) -> Iterator[Window]:
        if stream.is_stale(packet):
            return
        is_rival = packet.run == held.run or stream.run_of(packet) is not None
        if confirms(held, packet) or not is_rival:
            yield from self._release(stream)
            return
        self._warn(held, *stream.drop_held(held))

    def _release(self, stream: Stream) -> Iterator[Window]:
        """Count the held packet, if there is one."""
        if stream.held is None:
            return
        packet, time_s = stream.held
        stream.held = None
        try:
            admitted = admit(packet)
            run = stream.run_of(packet) or self._new_run(admitted)
            run.check(admitted)
        except RefusedPacket as refusal:  # The settings have changed since it came.
            self._warn(packet, "held", f"refused a packet: {refusal}")
            return
        yield from self._enter(stream, run, packet)
        yield from self._count(stream, run, packet, admitted, time_s)

    def _enter(self, stream: Stream, run: Run, packet: Packet) -> Iterator[Window]:
        """Begin the run if it is new, and account for what is missing before the packet."""
        if run is not stream.run:
            yield from self._begin(stream, run)
            stream.order = RunOrder.starting_at(packet)
        order = stream.order
        lost = order.lost_before(packet)
        if lost is None:
            self._warn(packet, *stream.describe_renumbering(packet))
        elif lost:
            stream.totals.lost += lost
            stream.gaps.append(range(order.next_seq, packet.seq))
        stream.totals.unwatched_periods += packet.span[0] - order.horizon
        order.advance(packet)

    def _count(
        self, stream: Stream, run: Run, packet: Packet, admitted: Packet, time_s: float | None
    ) -> Iterator[Window]:
        stream.is_idle = False
        run.arrival_time_s = time_s
        if self._inspect is not None:
            self._inspect(run, run.with_own_rig(packet))
        counted_before = run.counted
        yield from run.add(admitted)
        events = packet.events - packet.borrowed
        stream.totals.packets += 1
        stream.totals.events += events
        stream.totals.masked += events - (run.counted - counted_before)
        if packet.end:
            yield from self._end(stream)

    def _begin(self, stream: Stream, run: Run) -> Iterator[Window]:
        if run.stream not in self.by_name:
            self._make_room()
        if stream.run is not None:
            stream.replaced = stream.run.name
        yield from self._end(stream)
        if stream.replaced == run.name:
            stream.replaced = None
        if run.name in stream.ended:
            stream.ended.remove(run.name)
        self.by_name.pop(run.stream, None)  # Keeps the streams in the order of their latest runs.
        self.by_name[run.stream] = stream
        stream.run = run
        stream.gaps.clear()
        asked = self.settings.bin_width
        width = run.bins.width_s
        if asked is not None and abs(width / asked - 1) > 1e-6:
            log.warning("Bins are whole ticks, so --bin-width became %s", format_time(width))

    def _end(self, stream: Stream) -> Iterator[Window]:
        run = stream.run
        stream.run = None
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

    def _warn(self, packet: Packet, kind: str, message: str) -> None:
        message = f"Stream {packet.stream!r}: {message}"
        if self._on_problem is not None:
            self._on_problem(kind, message)
        elif kind not in self._logged:
            self._logged.add(kind)
            log.warning("%s", message)
