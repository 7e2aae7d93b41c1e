"""Runs the dead-time check on a sample of a recording's packets, and warns in its counts."""

from dataclasses import dataclass, replace

from ded_stream.bounded_map import BoundedMap
from ded_stream.calibration.dead_time_check import EVENTS_PER_PACKET, DeadTimeCheck
from ded_stream.errors import RefusedPacket
from ded_stream.model.counts import Counts
from ded_stream.model.packet import Packet
from ded_stream.model.warnings import FrameWarning
from ded_stream.packets.validation import Largest, check_packet

_FIRST_EVENTS = 2**16
_EVENTS_TO_DECIDE = 2**20
_LATER_SHARE = 1 / 256
_EVENTS_PER_CALL = 1024  # What looking at an empty packet costs.
_MAX_RUNS = 256


@dataclass
class _Sampled:
    check: DeadTimeCheck
    allowance: float = _FIRST_EVENTS
    """How many more events may be looked at."""
    reserve: int = _EVENTS_TO_DECIDE
    """How many more, while the evidence is suspicious."""
    is_undecided: bool = False


class DeadTimeMonitor:
    """The sample depends on the packets alone, so a recording always gets the same warning."""

    def __init__(self) -> None:
        self._runs: BoundedMap[tuple[str, str], _Sampled] = BoundedMap(_MAX_RUNS)

    def observe(self, packet: Packet) -> None:
        """Take a packet, before it is counted. This never raises."""
        if not packet.rig.period_index or len(packet.tick) < 2:
            return
        run = self._runs.get((packet.stream, packet.run))
        if run is None:
            run = self._runs[packet.stream, packet.run] = _Sampled(DeadTimeCheck(packet.rig))
        events = len(packet.tick)
        run.allowance += _LATER_SHARE * events
        if run.is_undecided and run.reserve > 0:
            most = min(events, run.reserve)
            run.reserve -= most + _EVENTS_PER_CALL
        elif run.allowance > 0:
            most = min(events, EVENTS_PER_PACKET)
            run.allowance -= most + _EVENTS_PER_CALL
        else:
            return
        try:
            check_packet(packet, Largest.of(packet))
        except RefusedPacket:  # The counter will say why.
            return
        run.check.observe(packet, most)
        run.is_undecided = run.check.is_undecided()

    def with_warning(self, counts: Counts) -> Counts:
        """Return `counts`, with a `dead-time` warning if its run has earned one so far."""
        run = self._runs.get((counts.stream, counts.run))
        if run is None or (verdict := run.check.verdict()) is None:
            return counts
        warning = FrameWarning(code="dead-time", message=verdict)
        return replace(counts, warnings=(*counts.warnings, warning))
