"""The newest result of each stream, shared between the worker and whoever shows it."""

from collections.abc import Callable
from threading import Lock
from typing import Any, NamedTuple

from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame


class Result(NamedTuple):
    frame: Frame
    counts: Counts
    message: bytes
    """The frame as it was published."""
    serial: int
    made_at: float
    """Seconds since the epoch."""


class Latest:
    """Safe to use from any thread."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._results: dict[str, Result] = {}
        self._status: dict[str, Any] = {"streams": {}}
        self._listeners: list[Callable[[], object]] = []

    def streams(self) -> list[str]:
        with self._lock:
            return sorted(self._results)

    def get(self, stream: str) -> Result | None:
        with self._lock:
            return self._results.get(stream)

    def status(self) -> dict[str, Any]:
        """The last `status/` message."""
        return self._status

    def listen(self, callback: Callable[[], object]) -> Callable[[], None]:
        """Have the worker's thread call this at each change. Returns a function that undoes it."""
        self._listeners.append(callback)
        return lambda: self._listeners.remove(callback)

    def put(self, result: Result) -> None:
        with self._lock:
            self._results[result.frame.stream] = result
            if len(self._results) > MAX_STREAMS:
                del self._results[min(self._results, key=lambda name: self._results[name].serial)]
        self._notify()

    def put_status(self, status: dict[str, Any]) -> None:
        self._status = status
        self._notify()

    def _notify(self) -> None:
        for callback in list(self._listeners):
            callback()
