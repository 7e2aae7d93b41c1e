"""How the worker is doing, and the `status/` message."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

from prometheus_client import Histogram

from ded_stream.bounded_map import BoundedMap
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.estimation.quality import Quality, quality_of
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.service.ingest.status import IngestStatus
from ded_stream.service.worker.latest import Latest, Result
from ded_stream.service.worker.live_frames import failure_logged
from ded_stream.service.worker.status import FrameStatus, StatusMessage
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.frames import VERSION

log = logging.getLogger(__name__)

STATUS_EVERY_S = 1.0

_BUCKETS_S = (0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.12, 0.25, 0.5, 1, 3, 10, 30)
_INGEST_SILENT_S = 5.0
_SHORTEST_RATE_S = 0.8


@dataclass
class _StreamStats:
    estimates: int = 0
    lag_s: float = 0.0
    quality: Quality | None = None
    quality_serial: int = 0


class WorkerStats:
    """Belongs to the worker's thread. Others may read it."""

    def __init__(self, measure: Callable[[Frame, Counts], Quality | None] = quality_of) -> None:
        self.failed = 0
        self.estimator_time = _histogram("estimator_duration", "Time to estimate one frame.")
        self.lag = _histogram("lag", "Time from a window's last packet to its published frame.")
        self._measure = measure
        self._streams: BoundedMap[str, _StreamStats] = BoundedMap(MAX_STREAMS)
        self._throttle = Throttle(log)
        self._ingest: IngestStatus | None = None
        self._heard_at = -math.inf
        self._events: dict[str, int] | None = None
        self._events_at = -math.inf
        self._event_rates: dict[str, float] = {}

    @property
    def is_ingest_connected(self) -> bool:
        return time.monotonic() - self._heard_at < _INGEST_SILENT_S

    def estimates(self) -> dict[str, int]:
        return {name: stream.estimates for name, stream in list(self._streams.items())}

    def note_frame(self, name: str, *, spent_s: float, lag_s: float) -> None:
        stream = self._streams[name] = self._streams.get(name) or _StreamStats()
        stream.estimates += 1
        stream.lag_s = lag_s
        self.estimator_time.observe(spent_s)
        self.lag.observe(lag_s)

    def note_failure(self, cause: str) -> None:
        self.failed += 1
        self._throttle.warn("estimate", "Could not make a frame: %s", cause)

    def note_ingest(self, status: IngestStatus) -> None:
        self._ingest = status
        self._heard_at = time.monotonic()
        if (elapsed_s := self._heard_at - self._events_at) > _SHORTEST_RATE_S:
            events = {name: stream["events"] for name, stream in status["streams"].items()}
            before = events if self._events is None else self._events
            self._event_rates = {
                name: max(0, total - before.get(name, 0)) / elapsed_s
                for name, total in events.items()
            }
            self._events = events
            self._events_at = self._heard_at

    def status(self, latest: Latest) -> StatusMessage:
        """Ingest's report, with each stream's latest frame summed up."""
        streams: dict[str, Mapping[str, Any]] = {
            name: {**stream, "events_per_second": self._event_rates.get(name, 0.0)}
            for name, stream in (self._ingest["streams"] if self._ingest else {}).items()
        }
        for result in latest.results():
            name = result.frame.stream
            streams[name] = {**streams.get(name, {}), **self._frame_status(result)}
        own = StatusMessage(
            v=VERSION, time=time.time(), ingest_connected=self.is_ingest_connected, streams=streams
        )
        return cast(StatusMessage, {**(self._ingest or {}), **own})

    def _frame_status(self, result: Result) -> FrameStatus:
        stream = self._streams.get(result.frame.stream) or _StreamStats()
        if stream.quality_serial != result.serial:
            stream.quality_serial = result.serial
            stream.quality = None
            with failure_logged("quality"):
                stream.quality = self._measure(result.frame, result.counts)
        shares = stream.quality._asdict() if stream.quality else {}
        return cast(FrameStatus, {"estimates": stream.estimates, "lag_s": stream.lag_s, **shares})


def _histogram(name: str, meaning: str) -> Histogram:
    return Histogram(f"ded_{name}_seconds", meaning, buckets=_BUCKETS_S, registry=None)
