"""How the worker is doing, and the `status/` message."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from prometheus_client import Histogram

from ded_stream.estimation.quality import Quality, quality_of
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.service.worker.latest import Latest
from ded_stream.wire.frames import VERSION

_BUCKETS_S = (0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.12, 0.25, 0.5, 1, 3, 10, 30)
_INGEST_SILENT_S = 5.0


class WorkerStats:
    def __init__(self, judge: Callable[[Frame, Counts], Quality] = quality_of) -> None:
        self._judge = judge
        self.estimates: Counter[str] = Counter()
        self.failed = 0
        self.estimator_time = _histogram("estimator_duration", "Time to estimate one frame.")
        self.lag = _histogram("lag", "Time from a window's last packet to its published frame.")
        self._lag_s: dict[str, float] = {}
        self._quality: dict[str, tuple[int, Quality]] = {}
        self._ingest: dict[str, Any] = {"streams": {}}
        self._heard_at = -float("inf")
        self._last_events: tuple[float, dict[str, int]] = (0.0, {})

    def note_frame(self, stream: str, *, spent_s: float, lag_s: float) -> None:
        self.estimates[stream] += 1
        self.estimator_time.observe(spent_s)
        self.lag.observe(lag_s)
        self._lag_s[stream] = lag_s

    def note_ingest(self, status: dict[str, Any]) -> None:
        now, (then, before) = time.monotonic(), self._last_events
        for name, stream in status["streams"].items():
            known = self._ingest["streams"].get(name, {}).get("events_per_second", 0.0)
            gained = max(0, stream["events"] - before.get(name, 0 if then else stream["events"]))
            stream["events_per_second"] = gained / (now - then) if now - then > 0.8 else known
        if now - then > 0.8:
            self._last_events = now, {name: s["events"] for name, s in status["streams"].items()}
        self._ingest, self._heard_at = status, now

    def status(self, latest: Latest) -> dict[str, Any]:
        """Ingest's report, with each stream's latest frame summed up."""
        streams = {name: dict(stream) for name, stream in self._ingest["streams"].items()}
        names = latest.streams()
        for name in set(self._lag_s).difference(names):
            del self._lag_s[name], self.estimates[name]
            self._quality.pop(name, None)
        for name in names:
            result = latest.get(name)
            if result is None:
                continue
            if self._quality.get(name, (None,))[0] != result.serial:
                self._quality[name] = result.serial, self._judge(result.frame, result.counts)
            own = {"estimates": self.estimates[name], "lag_s": self._lag_s[name]}
            streams.setdefault(name, {}).update(own | self._quality[name][1]._asdict())
        return self._ingest | {
            "v": VERSION,
            "time": time.time(),
            "ingest_connected": time.monotonic() - self._heard_at < _INGEST_SILENT_S,
            "streams": streams,
        }


def _histogram(name: str, meaning: str) -> Histogram:
    return Histogram(f"ded_{name}_seconds", meaning, buckets=_BUCKETS_S, registry=None)
