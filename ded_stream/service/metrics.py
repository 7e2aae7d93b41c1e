"""Prometheus metrics, read from the roles' own counts when scraped. See docs/monitoring.md."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ded_stream.service.ingest import Ingest
from ded_stream.service.worker import Worker

# A key of a stream's status, and the metric's name and meaning.
_INGEST_COUNTERS = {
    "events": ("events", "Detections received."),
    "masked": ("events_masked", "Detections left out of S_r: in a mask, or outside the bins."),
    "packets": ("packets", "Packets counted."),
    "lost": ("packets_lost", "Packets missing from a run's sequence."),
    "repeated": ("packets_repeated", "Packets dropped because they had come before."),
    "late": ("packets_late", "Packets dropped because they came too late."),
    "unwatched_periods": ("unwatched_periods", "Laser periods that no packet covered."),
    "skipped": ("windows_skipped", "Windows replaced by a newer one while the worker was busy."),
}
_INGEST_GAUGES = {
    "age_s": ("last_packet_age_seconds", "Time since the stream's last packet."),
    "ended": ("run_ended", "1 if the stream's latest run sent its last packet."),
    "dead_time_warning": ("dead_time_mismatch", "1 if the stream contradicts its dead time."),
}
_WORKER_GAUGES = {
    "valid_share": ("valid_ratio", "Share of the latest frame's pixels that are valid."),
    "armed_share": ("armed_ratio", "Share of the watched time in which detectors were armed."),
    "median_depth_std_m": ("median_depth_std_meters", "Median depth error of the valid pixels."),
}


def registry_for(ingest: Ingest | None, worker: Worker | None) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    if ingest is not None:
        registry.register(_IngestMetrics(ingest))
    if worker is not None:
        registry.register(_WorkerMetrics(worker))
        registry.register(worker.scoreboard.estimator_time)
        registry.register(worker.scoreboard.lag)
    return registry


class _IngestMetrics(Collector):
    def __init__(self, ingest: Ingest) -> None:
        self._ingest = ingest

    def collect(self) -> Iterator[Metric]:
        status = self._ingest.status()
        for stream in status["streams"].values():
            stream["dead_time_warning"] = stream["dead_time_warning"] is not None
        for key, (name, meaning) in _INGEST_COUNTERS.items():
            yield _counter(name, meaning, "stream", _column(status, key))
        yield _counter("packets_rejected", "Packets refused whole.", "reason", status["rejected"])
        yield from _gauges(_INGEST_GAUGES, status)
        yield GaugeMetricFamily(
            "ded_unsent_final_frames", "Final frames that await a worker.", status["unsent_finals"]
        )


class _WorkerMetrics(Collector):
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def collect(self) -> Iterator[Metric]:
        scoreboard = self._worker.scoreboard
        yield _counter("estimates", "Frames published.", "stream", dict(scoreboard.estimates))
        yield CounterMetricFamily(
            "ded_estimates_failed", "Windows that gave no frame.", scoreboard.failed
        )
        yield from _gauges(_WORKER_GAUGES, self._worker.latest.status())


def _column(status: Mapping[str, Any], key: str) -> dict[str, float]:
    streams = status["streams"].items()
    return {name: stream[key] for name, stream in streams if stream.get(key) is not None}


def _counter(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(f"ded_{name}", meaning, labels=[label] if values else [])
    for key, value in values.items():
        family.add_metric([key], value)
    if not values:  # Shows that the counter exists, before anything has happened.
        family.add_metric([], 0)
    return family


def _gauges(table: Mapping[str, tuple[str, str]], status: Mapping[str, Any]) -> Iterator[Metric]:
    for key, (name, meaning) in table.items():
        family = GaugeMetricFamily(f"ded_{name}", meaning, labels=["stream"])
        for stream, value in _column(status, key).items():
            family.add_metric([stream], float(value))
        yield family
