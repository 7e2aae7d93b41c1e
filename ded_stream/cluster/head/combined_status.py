"""The shards' statuses, as that of one ingest."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from threading import Lock
from typing import Any, NotRequired, cast

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ded_stream.cluster.head.shard_control import ShardControl
from ded_stream.cluster.head.shard_registry import ShardState
from ded_stream.service.ingest.role import STALL_S
from ded_stream.service.ingest.status import (
    CheckpointStatus,
    CountingStatus,
    IngestStatus,
    StreamStatus,
)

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


class ClusterStatus(IngestStatus):
    layout: NotRequired[list[str | None]]
    """Where each shard takes packets, if senders may reach them."""


class CombinedStatus(Collector):
    """Any thread may ask. As a collector, it gives the metrics that only a cluster has."""

    def __init__(
        self, members: list[ShardState], control: ShardControl, listen: str, *, offer_layout: bool
    ) -> None:
        self.rejected: Counter[str] = Counter()
        """At the head's own --listen."""
        self.dividing_since = math.inf
        """When the head took the packet that it has yet to hand to the shards."""
        self._members = members
        self._control = control
        self._listen = listen
        self._offer_layout = offer_layout
        self._streams: dict[str, StreamStatus] = {}
        self._refused: Counter[str] = Counter()
        self._lock = Lock()

    def status(self) -> ClusterStatus:
        """No counter falls when a shard goes back to its checkpoint: that would read as a reset."""
        statuses = [member.status for member in self._members if member.status]
        with self._lock:
            names = dict.fromkeys(name for status in statuses for name in status["streams"])
            self._streams = {name: self._stream(name) for name in names}
            for status in statuses:
                self._refused |= Counter(status["rejected"])
            whole = ClusterStatus(
                listen=self._listen,
                streams=self._streams,
                rejected=dict(self._refused + Counter(dict(self.rejected))),
                unsent_finals=max((status["unsent_finals"] for status in statuses), default=0),
                counting=cast(CountingStatus, asdict(self._control.counting)),
                stalled=self._stall(),
            )
        if stores := [status["checkpoint"] for status in statuses if "checkpoint" in status]:
            ages = [store["age_s"] for store in stores if store["age_s"] is not None]
            failed = any(store["failed"] for store in stores)
            whole["checkpoint"] = CheckpointStatus(age_s=max(ages, default=None), failed=failed)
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

    def _stall(self) -> str | None:
        now = time.monotonic()
        if all(now - member.heard_at > STALL_S for member in self._members):
            return "no shard is up"
        for member in self._members:
            if member.is_up and member.status and member.status["stalled"]:
                return f"shard {member.index}: {member.status['stalled']}"
        waited_s = now - self.dividing_since
        return (
            f"packets have waited for {waited_s:.0f} s for a shard" if waited_s > STALL_S else None
        )

    def _stream(self, name: str) -> StreamStatus:
        known: list[tuple[bool, Mapping[str, Any]]] = [
            (member.is_up, stream)
            for member in self._members
            if member.status and (stream := member.status["streams"].get(name))
        ]
        every = [stream for _, stream in known]
        live = [stream for is_up, stream in known if is_up] or every
        before: Mapping[str, Any] = self._streams.get(name, {})
        counters = {
            key: max(before.get(key, 0), combine([stream[key] for stream in every]))
            for key, combine in _COUNTERS.items()
        }
        states = {
            key: combine([stream[key] for stream in live]) for key, combine in _STATES.items()
        }
        return cast(StreamStatus, counters | states)
