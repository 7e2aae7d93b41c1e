"""Prometheus metrics, read from the roles' own counts when scraped. See docs/monitoring.md."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ded_stream.model.warnings import WARNING_CODES
from ded_stream.service.ingest.status import IngestStatus
from ded_stream.service.worker.latest import Latest
from ded_stream.service.worker.stats import WorkerStats

# Each table maps a key of a status to a metric's name and meaning.
Table = Mapping[str, tuple[str, str]]

_STREAM_COUNTERS = {
    "events": ("events", "Detections received."),
    "masked": ("events_masked", "Detections left out of S_r: in a mask, or outside the bins."),
    "packets": ("packets", "Packets counted."),
    "lost": ("packets_lost", "Packets missing from a run's sequence."),
    "repeated": ("packets_repeated", "Packets dropped because they had come before."),
    "late": ("packets_late", "Packets dropped because they came too late."),
    "unwatched_periods": ("unwatched_periods", "Laser periods that no packet covered."),
    "skipped": ("windows_skipped", "Windows replaced by a newer one while the worker was busy."),
}
_STREAM_GAUGES = {
    "age_s": ("last_packet_age_seconds", "Time since the stream's last packet."),
    "ended": ("run_ended", "1 if the stream's latest run sent its last packet."),
}
_FRAME_GAUGES = {
    "valid_share": ("valid_ratio", "Share of the latest frame's pixels that are valid."),
    "misfit_share": ("misfit_ratio", "Share of the tested pixels that the model fits poorly."),
    "armed_share": ("armed_ratio", "Share of the watched time in which detectors were armed."),
    "median_depth_std_m": ("median_depth_std_meters", "Median depth error of the valid pixels."),
}
_STORAGE_GAUGES = {
    "recording": {
        "bytes": ("recording_size_bytes", "Size of the recording."),
        "failed": (
            "recording_failed",
            "1 once a write has failed, leaving a gap in the recording.",
        ),
    },
    "checkpoint": {
        "age_s": ("checkpoint_age_seconds", "Time since the checkpoint was up to date."),
        "failed": ("checkpoint_failed", "1 if the latest checkpoint could not be written."),
    },
}

# These start at zero, or Prometheus's rate() would miss the first refusal of each kind.
_REASONS = (
    "columns dwells frames gates handshake header histograms range rig size span streams version"
)


class IngestView(Protocol):
    def status(self) -> IngestStatus: ...


class WorkerView(Protocol):
    latest: Latest
    stats: WorkerStats


def registry_for(ingest: IngestView | None, worker: WorkerView | None) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    if ingest is not None:
        registry.register(_IngestMetrics(ingest))
    if worker is not None:
        registry.register(_WorkerMetrics(worker))
    return registry


class _IngestMetrics(Collector):
    def __init__(self, ingest: IngestView) -> None:
        self._ingest = ingest

    def collect(self) -> Iterator[Metric]:
        status = self._ingest.status()
        for key, (name, meaning) in _STREAM_COUNTERS.items():
            yield _counter(name, meaning, "stream", _column(status, key))
        rejected = dict.fromkeys(_REASONS.split(), 0) | status["rejected"]
        yield _counter("packets_rejected", "Packets refused whole.", "reason", rejected)
        yield from _stream_gauges(_STREAM_GAUGES, status)
        mismatches = {
            name: stream["dead_time_warning"] is not None
            for name, stream in status["streams"].items()
        }
        yield _stream_gauge(
            "dead_time_mismatch", "1 if the stream contradicts its dead time.", mismatches
        )
        yield _gauge("stalled", "1 if packets wait and none is counted.", bool(status["stalled"]))
        yield _gauge(
            "unsent_final_frames", "Final frames that await a worker.", status["unsent_finals"]
        )
        yield from _storage_gauges(status)


class _WorkerMetrics(Collector):
    def __init__(self, worker: WorkerView) -> None:
        self._worker = worker

    def collect(self) -> Iterator[Metric]:
        stats = self._worker.stats
        yield _counter("estimates", "Frames published.", "stream", stats.estimates())
        yield CounterMetricFamily(
            "ded_estimates_failed", "Windows that gave no frame.", stats.failed
        )
        yield from _stream_gauges(_FRAME_GAUGES, self._worker.latest.status())
        yield _frame_warnings(self._worker.latest)
        yield from stats.estimator_time.collect()
        yield from stats.lag.collect()


def _frame_warnings(latest: Latest) -> Metric:
    family = GaugeMetricFamily(
        "ded_frame_warning", "1 if the latest frame has this warning.", labels=["stream", "code"]
    )
    for result in latest.results():
        codes = {warning["code"] for warning in result.frame.warnings}
        for code in WARNING_CODES:
            family.add_metric([result.frame.stream, code], code in codes)
    return family


def _storage_gauges(status: Mapping[str, Any]) -> Iterator[Metric]:
    for part, table in _STORAGE_GAUGES.items():
        for key, (name, meaning) in table.items():
            if (value := status.get(part, {}).get(key)) is not None:
                yield _gauge(name, meaning, value)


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


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"ded_{name}", meaning, float(value))


def _stream_gauges(table: Table, status: Mapping[str, Any]) -> Iterator[Metric]:
    for key, (name, meaning) in table.items():
        yield _stream_gauge(name, meaning, _column(status, key))


def _stream_gauge(name: str, meaning: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"ded_{name}", meaning, labels=["stream"])
    for stream, value in values.items():
        family.add_metric([stream], float(value))
    return family
