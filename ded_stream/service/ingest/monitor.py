"""What the wall clock and a sample of the packets say about each stream."""

import logging
import time
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from ded_stream.calibration.dead_time_check import DeadTimeCheck
from ded_stream.counting.run import Run
from ded_stream.model.packet import Packet
from ded_stream.model.warnings import FrameWarning
from ded_stream.transport.throttle import Throttle

log = logging.getLogger(__name__)

_CHECK_SHARE = 0.01  # Of the time, for each stream.
_CHECK_BURST_S = 0.03  # The most that a stream may save up, so that a short run is checked well.


@dataclass
class StreamHealth:
    heard_at: float = field(default_factory=time.monotonic)
    check_at: float = 0.0
    dead_time_warning: str | None = None


class StreamMonitor:
    """Belongs to ingest's thread. `shards` is how many monitors share the rigs' pixels.

    Without `logs_findings`, the log is left to the worker, which finds them in the frames.
    """

    def __init__(self, shards: int, *, logs_findings: bool) -> None:
        self._logs_findings = logs_findings
        self.health: dict[str, StreamHealth] = {}
        self._share = _CHECK_SHARE / min(shards, 10)
        self._checks: WeakKeyDictionary[Run, DeadTimeCheck | None] = WeakKeyDictionary()
        self._throttle = Throttle(log)

    def hear(self, stream: str) -> StreamHealth:
        health = self.health.get(stream)
        if health is None:
            health = self.health[stream] = StreamHealth()
        health.heard_at = time.monotonic()
        return health

    def inspect(self, run: Run, packet: Packet) -> None:
        """Leaves its findings in the run's warnings. A check that fails stops nothing."""
        health = self.hear(run.stream)
        is_new = run not in self._checks
        if not is_new and health.heard_at < health.check_at:
            return
        began = time.thread_time()
        try:
            if is_new:
                self._begin(run, health)
            if (check := self._checks[run]) is not None:
                check.observe(packet)
                self._report(run, health, check.verdict())
        except Exception:
            self._checks[run] = None
            log.exception("Stream %r: the dead-time check failed. Counting goes on.", run.stream)
        earliest = health.heard_at - _CHECK_BURST_S / _CHECK_SHARE
        spent_s = time.thread_time() - began
        health.check_at = max(health.check_at, earliest) + spent_s / self._share

    def forget(self, run: Run) -> None:
        """Drop the evidence so far."""
        self._checks.pop(run, None)
        self.health[run.stream].dead_time_warning = None

    def _begin(self, run: Run, health: StreamHealth) -> None:
        rig = run.bins.rig
        health.dead_time_warning = None
        if not rig.has_clock:
            self._throttle.warn(
                "clock",
                "Stream %r has no clock, so --every and --window do not apply, and its only frame "
                "is the final one. Declare period_s and real spans, and leave out nominal_dwell "
                "(for `replay`, give --period and --pulses).",
                run.stream,
            )
        self._checks[run] = DeadTimeCheck(rig)

    def _report(self, run: Run, health: StreamHealth, verdict: str | None) -> None:
        if self._logs_findings and verdict is not None and health.dead_time_warning is None:
            self._throttle.warn("dead time", "Stream %r: %s", run.stream, verdict)
        health.dead_time_warning = verdict
        run.warnings = () if verdict is None else (FrameWarning(code="dead-time", message=verdict),)
