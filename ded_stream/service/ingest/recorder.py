"""--record: packets go to the file from a thread of their own."""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ded_stream.files.packet_log import START, PacketLog
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.packets import Part

log = logging.getLogger(__name__)

BATCH_BYTES = 2**22
QUEUED_BYTES = 2**28
"""Past this ingest waits for the disk, which pushes back on the senders."""

_PACKET_OVERHEAD_BYTES = 2**9


class Recorder:
    """Belongs to one thread, except for `status`."""

    def __init__(self, path: Path) -> None:
        self._path, self._log = path, PacketLog(path)
        if self._log.size > len(START):
            log.info("Adding to the recording in %s", path)
        self._writer = ThreadPoolExecutor(1, "recorder")
        self._batch: list[list[Part]] = []
        self._batch_bytes = 0
        self._queued: deque[tuple[Future[None], int]] = deque()
        self._failed = False
        self._throttle = Throttle(log, 60.0)
        self._write([], sync=False)

    def add(self, parts: list[Part]) -> None:
        self._batch.append(parts)
        self._batch_bytes += sum(map(len, parts)) + _PACKET_OVERHEAD_BYTES
        if self._batch_bytes >= BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        """Start writing what has been added. Raises whatever broke the writer, but not OSError."""
        if self._batch:
            self._submit(sync=False)
        while self._queued and (
            self._queued[0][0].done() or sum(size for _, size in self._queued) > QUEUED_BYTES
        ):
            self._queued.popleft()[0].result()

    def sync(self) -> Callable[[], object]:
        """Returns a function that waits, in any thread, until all so far is on disk or lost."""
        return self._submit(sync=True).result

    def status(self) -> dict[str, Any]:
        """`failed` stays true once a packet has been left out, even if writing goes on."""
        return {"bytes": self._log.size, "failed": self._failed}

    def close(self) -> None:
        self.sync()()
        self._writer.shutdown()
        self._log.close()

    def _submit(self, *, sync: bool) -> Future[None]:
        writing = self._writer.submit(self._write, self._batch, sync=sync)
        self._queued.append((writing, self._batch_bytes))
        self._batch, self._batch_bytes = [], 0
        return writing

    def _write(self, batch: list[list[Part]], *, sync: bool) -> None:
        try:
            self._log.add(batch)
            if sync:
                self._log.sync()
        except OSError as error:
            self._failed = True
            self._throttle.warn(
                "write",
                "Cannot record to %s (%s). Estimates go on; make room, and recording does too.",
                self._path,
                error.strerror,
            )
