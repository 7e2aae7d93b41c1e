"""The shards' statuses, as that of one ingest."""

from collections import Counter
from collections.abc import Callable, Iterator
from threading import Lock
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ded_stream.cluster.head.shard_registry import ShardState

# Events are divided among the shards. Every shard gets a piece of every packet.
_COUNTERS: dict[str, Callable[[list[Any]], Any]] = {"events": sum, "masked": sum} | dict.fromkeys(
    ("packets", "lost", "repeated", "late", "unwatched_periods", "skipped"), max
)
_STATES: dict[str, Callable[[list[Any]], Any]] = {
    "running": any,
    "ended": all,
    "age_s": min,
    "dead_time_warning": lambda warnings: next(filter(None, warnings), None),
}


class CombinedStatus(Collector):
    """Any thread may ask. As a collector, it gives the metrics that only a cluster has."""

    def __init__(self, members: list[ShardState], listen: str, *, offer_layout: bool) -> None:
        self.rejected: Counter[str] = Counter()
        """At the head's own --listen."""
        self._members, self._listen, self._offer_layout = members, listen, offer_layout
        self._before: dict[str, dict[str, Any]] = {}
        self._refused: Counter[str] = Counter()
        self._lock = Lock()

    def status(self) -> dict[str, Any]:
        """No counter falls when a shard goes back to its checkpoint: that would read as a reset."""
        statuses = [member.status for member in self._members if member.status]
        with self._lock:
            names = dict.fromkeys(name for status in statuses for name in status["streams"])
            self._before = {name: self._stream(name) for name in names}
            for status in statuses:
                self._refused |= status["rejected"]
            whole: dict[str, Any] = {
                "listen": self._listen,
                "streams": {name: dict(stream) for name, stream in self._before.items()},
                "rejected": dict(self._refused + Counter(dict(self.rejected))),
                "unsent_finals": max((status["unsent_finals"] for status in statuses), default=0),
            }
        if stores := [status["checkpoint"] for status in statuses if "checkpoint" in status]:
            ages = [store["age_s"] for store in stores if store["age_s"] is not None]
            failed = any(store["failed"] for store in stores)
            whole["checkpoint"] = {"age_s": max(ages, default=None), "failed": failed}
        if self._offer_layout:
            whole["layout"] = [member.endpoint for member in self._members]
        return whole

    def collect(self) -> Iterator[Metric]:
        members = self._members
        yield GaugeMetricFamily("ded_shards", "Shards that the service has.", len(members))
        yield GaugeMetricFamily(
            "ded_shards_up", "Shards that answer.", sum(m.is_up for m in members)
        )
        yield CounterMetricFamily(
            "ded_shard_restarts", "Shards started again.", sum(m.restarts for m in members)
        )

    def _stream(self, name: str) -> dict[str, Any]:
        known = [(m.is_up, m.status and m.status["streams"].get(name)) for m in self._members]
        every = [stream for _, stream in known if stream]
        live = [stream for is_up, stream in known if stream and is_up] or every
        before = self._before.get(name, {})
        counters = {
            key: max(before.get(key, 0), combine([stream[key] for stream in every]))
            for key, combine in _COUNTERS.items()
        }
        states = {
            key: combine([stream[key] for stream in live]) for key, combine in _STATES.items()
        }
        return counters | states
