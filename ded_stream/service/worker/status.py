"""The `status/` message. docs/protocol.md is the specification."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict


class FrameStatus(TypedDict):
    """What the worker adds to ingest's status of a stream. `Quality` explains the shares."""

    estimates: int
    lag_s: float
    valid_share: NotRequired[float]
    median_depth_std_m: NotRequired[float | None]
    armed_share: NotRequired[float | None]
    misfit_share: NotRequired[float | None]


class StatusMessage(TypedDict):
    """Once ingest has been heard, it also has every other key of `IngestStatus`."""

    v: int
    time: float
    ingest_connected: bool
    streams: dict[str, Mapping[str, Any]]
    """`StreamStatus` with `events_per_second`, and `FrameStatus` once there is a frame."""
    listen: NotRequired[str]
    rejected: NotRequired[dict[str, int]]
