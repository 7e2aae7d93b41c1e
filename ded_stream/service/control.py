"""Looking at a running service and changing it, whichever of its roles are in this process."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from threading import Lock
from typing import Any, Literal, Protocol, TypedDict

from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.warnings import FrameWarning
from ded_stream.service import live_settings
from ded_stream.service.ingest.status import IngestStatus, StreamStatus
from ded_stream.service.live_settings import ESTIMATION_KEYS, WINDOW_KEYS, estimation_values
from ded_stream.service.settings import EVERY_S
from ded_stream.service.worker.latest import Latest

log = logging.getLogger(__name__)

TOTALS = ("packets", "events", "masked", "lost", "repeated", "late", "unwatched_periods", "skipped")


class Estimation(Protocol):
    """The worker, or a cluster's head. Any thread may call it."""

    latest: Latest
    estimation: EstimateSettings

    def prepare(self, settings: EstimateSettings) -> None:
        """Make ready to use these. Raises DedStreamError if they cannot be used."""

    def use(self, settings: EstimateSettings) -> None:
        """Returns once the frame in progress has been published."""


class StreamSummary(TypedDict):
    """`run`, `span` and `time_s` are those of the latest frame, or None."""

    name: str
    state: Literal["running", "idle", "ended"]
    run: str | None
    span: tuple[int, int] | None
    time_s: float | None
    warnings: list[FrameWarning]
    totals: dict[str, int]


class UnknownStream(DedStreamError):
    def __init__(self, name: str) -> None:
        super().__init__(f"there is no stream {name!r}: GET /api/streams lists them")


class Control:
    """Safe to use from any thread. Each method raises TimeoutError if ingest does not answer.

    `command` takes one of ingest's commands. `worker` is None in a process that only counts.
    """

    def __init__(
        self,
        status: Callable[[], IngestStatus],
        command: Callable[[dict[str, Any]], object],
        worker: Estimation | None,
    ) -> None:
        self.latest = worker.latest if worker else None
        self._status = status
        self._command = command
        self._worker = worker
        self._changing = Lock()

    def streams(self) -> list[StreamSummary]:
        return [self._summary(*stream) for stream in sorted(self._status()["streams"].items())]

    def reset(self, name: str) -> StreamSummary:
        """Raises UnknownStream, or DedStreamError if the stream's run has ended."""
        stream = self._status()["streams"].get(name)
        if stream is None:
            raise UnknownStream(name)
        self._command({"kind": "reset", "stream": name})
        if self._worker is not None:
            self._worker.use(self._worker.estimation)
        return self._summary(name, stream)

    def settings(self) -> dict[str, Any]:
        counting = self._status()["counting"]
        window = {"window": counting["window"], "every": counting["every"]}
        return window | (estimation_values(self._worker.estimation) if self._worker else {})

    def change(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Apply every one of these, or raise DedStreamError and apply none. Returns `settings`."""
        changes = live_settings.check_changes(keywords)
        with self._changing:
            before = self.settings()
            after = before | changes
            after["every"] = after["every"] or after["window"] or EVERY_S
            estimation = self._prepare(
                {key: changes[key] for key in changes if key in ESTIMATION_KEYS}
            )
            if any(after[key] != before[key] for key in WINDOW_KEYS):
                self._command({"kind": "counting", **{key: after[key] for key in WINDOW_KEYS}})
            if self._worker is not None and estimation is not None:
                self._worker.use(estimation)
            _log_changes(before, after)
            return after

    def _prepare(self, changes: dict[str, Any]) -> EstimateSettings | None:
        if self._worker is None:
            for key in changes:
                raise DedStreamError(f"ingest does not estimate: send {key} to the worker's --http")
            return None
        estimation = replace(self._worker.estimation, **changes)
        if estimation_values(estimation) != estimation_values(self._worker.estimation):
            self._worker.prepare(estimation)
        return estimation

    def _summary(self, name: str, stream: StreamStatus) -> StreamSummary:
        result = self.latest.get(name) if self.latest else None
        frame = result.frame if result else None
        values: Mapping[str, Any] = stream
        return StreamSummary(
            name=name,
            state="running" if stream["running"] else "ended" if stream["ended"] else "idle",
            run=frame.run if frame else None,
            span=frame.span if frame else None,
            time_s=frame.time_s if frame else None,
            warnings=frame.warnings if frame else _ingest_warnings(stream),
            totals={key: values[key] for key in TOTALS},
        )


def _ingest_warnings(stream: StreamStatus) -> list[FrameWarning]:
    message = stream["dead_time_warning"]
    return [FrameWarning(code="dead-time", message=message)] if message else []


def _log_changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> None:
    changes = [
        f"{key} from {live_settings.spell(key, value)} to {live_settings.spell(key, after[key])}"
        for key, value in before.items()
        if after[key] != value
    ]
    if changes:
        log.info("Changed %s.", "; ".join(changes))
