"""The newest result of each stream, shared between the worker and whoever shows it."""

from collections.abc import Callable
from threading import Lock
from typing import NamedTuple

from ded_stream.bounded_map import BoundedMap
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.service.worker.status import StatusMessage
from ded_stream.wire.frames import VERSION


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
        # With each result, the serial number of its run's first.
        self._results: BoundedMap[str, tuple[int, Result]] = BoundedMap(MAX_STREAMS)
        self._status = StatusMessage(v=VERSION, time=0.0, ingest_connected=True, streams={})
        self._listeners: list[Callable[[], object]] = []

    def streams(self) -> list[str]:
        with self._lock:
            return sorted(self._results)

    def get(self, stream: str) -> Result | None:
        with self._lock:
            return self._results.get(stream, (0, None))[1]

    def results(self) -> list[Result]:
        """In the order in which their runs began."""
        with self._lock:
            entries = list(self._results.values())
        return [result for _, result in sorted(entries, key=lambda entry: entry[0])]

    def status(self) -> StatusMessage:
        """The last `status/` message."""
        return self._status

    def listen(self, callback: Callable[[], object]) -> Callable[[], None]:
        """Have the worker's thread call this at each change. Returns a function that undoes it."""
        self._listeners.append(callback)
        return lambda: self._listeners.remove(callback)

    def put(self, result: Result) -> None:
        with self._lock:
            began, earlier = self._results.get(result.frame.stream, (0, None))
            if earlier is None or earlier.frame.run != result.frame.run:
                began = result.serial
            self._results[result.frame.stream] = began, result
        self._notify()

    def put_status(self, status: StatusMessage) -> None:
        self._status = status
        self._notify()

    def _notify(self) -> None:
        for callback in list(self._listeners):
            callback()
