"""What ingest reports. Plain dictionaries, since they travel in the `status/` topic as they are."""

from typing import NotRequired, TypedDict


class StreamStatus(TypedDict):
    """The totals are those of `StreamTotals`."""

    packets: int
    events: int
    masked: int
    lost: int
    repeated: int
    late: int
    unwatched_periods: int
    skipped: int
    running: bool
    ended: bool
    age_s: float
    dead_time_warning: str | None


class CountingStatus(TypedDict):
    """The `CountSettings` in force."""

    bin_width: float | None
    every: float | None
    window: float | None


class RecordingStatus(TypedDict):
    bytes: int
    failed: bool


class CheckpointStatus(TypedDict):
    age_s: float | None
    failed: bool


class IngestStatus(TypedDict):
    listen: str
    streams: dict[str, StreamStatus]
    rejected: dict[str, int]
    unsent_finals: int
    counting: CountingStatus
    stalled: str | None
    """Why packets wait and none is counted, if so."""
    recording: NotRequired[RecordingStatus]
    checkpoint: NotRequired[CheckpointStatus]
