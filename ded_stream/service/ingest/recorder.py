"""--record: packets go to the file from a thread of their own.

While the file cannot be written, plain packets are left out. Those that are to be acknowledged
are kept, and tried again.
"""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from ded_stream.errors import DedStreamError
from ded_stream.files.packet_log import START, PacketLog
from ded_stream.service.ingest.status import RecordingStatus
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.packets import Part

log = logging.getLogger(__name__)

BATCH_BYTES = 2**22
QUEUED_BYTES = 2**28
"""Past this ingest waits for the disk, which pushes back on the senders."""

_PACKET_OVERHEAD_BYTES = 2**9


@dataclass
class Batch:
    packets: list[list[Part]] = field(default_factory=list)
    acked: list[list[Part]] = field(default_factory=list)
    """Those of `packets` that must not be left out."""
    nbytes: int = 0

    def add(self, parts: list[Part], *, is_acked: bool) -> None:
        self.packets.append(parts)
        self.nbytes += sum(map(len, parts)) + _PACKET_OVERHEAD_BYTES
        if is_acked:
            self.acked.append(parts)


class Recorder:
    """Belongs to one thread, except for `status`."""

    def __init__(self, path: Path) -> None:
        self.problem: str | None = None
        """Why packets that are to be acknowledged are not yet written."""
        self.is_full = False
        """So many of them are kept that no more should be taken."""
        self._path = path
        self._log = PacketLog(path)
        if self._log.size > len(START):
            log.info("Adding to the recording in %s", path)
        self._writer = ThreadPoolExecutor(1, "recorder")
        self._batch = Batch()
        self._queued: deque[tuple[Future[str | None], int]] = deque()
        self._unwritten: deque[Batch] = deque()  # The writer's own.
        self._has_gap = False
        self._throttle = Throttle(log, 60.0)
        self._write(Batch(), sync=False)

    def add(self, parts: list[Part], *, is_acked: bool = False) -> None:
        self._batch.add(parts, is_acked=is_acked)
        if self._batch.nbytes >= BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        """Start writing what has been added. Raises whatever broke the writer, but not OSError."""
        if self._batch.packets:
            self._submit(sync=False)
        while self._queued and (
            self._queued[0][0].done() or sum(size for _, size in self._queued) > QUEUED_BYTES
        ):
            self._queued.popleft()[0].result()

    def sync(self) -> Callable[[], None]:
        """Returns a function that waits, in any thread, until all so far is on disk or left out.

        It raises DedStreamError if a packet that is to be acknowledged is neither.
        """
        writing = self._submit(sync=True)

        def wait() -> None:
            if (problem := writing.result()) is not None:
                raise DedStreamError(problem)

        return wait

    def drain(self) -> list[list[Part]]:
        """Write all that can be written. Returns the packets that are still kept."""
        self._submit(sync=True).result()
        return [parts for batch in self._unwritten for parts in batch.packets]

    def status(self) -> RecordingStatus:
        """`failed` stays true once a packet has been left out, even if writing goes on."""
        return {"bytes": self._log.size, "failed": self._has_gap or self.problem is not None}

    def close(self) -> None:
        if self.problem is None:  # Or else the last checkpoint has what is kept.
            self.drain()
        self._writer.shutdown()
        self._log.close()

    def _submit(self, *, sync: bool) -> Future[str | None]:
        writing = self._writer.submit(self._write, self._batch, sync=sync)
        self._queued.append((writing, self._batch.nbytes))
        self._batch = Batch()
        return writing

    def _write(self, batch: Batch, *, sync: bool) -> str | None:
        self._unwritten.append(batch)
        problem = None
        try:
            while self._unwritten:
                oldest = self._unwritten[0]
                (self._log.commit if oldest.acked else self._log.add)(oldest.packets)
                self._unwritten.popleft()
            if sync:
                self._log.sync()
        except OSError as error:
            problem = f"the recording {self._path} cannot be written ({error.strerror})"
            self._keep_only_acked()
            self._throttle.warn(
                "write",
                "Cannot record to %s (%s). Estimates go on; make room, and recording does too.",
                self._path,
                error.strerror,
            )
        self.problem = problem if self._unwritten else None
        self.is_full = sum(batch.nbytes for batch in self._unwritten) > QUEUED_BYTES
        return self.problem

    def _keep_only_acked(self) -> None:
        """Of the newest batch. The others have been through this."""
        if not self._unwritten:  # It was the sync that failed.
            self._has_gap = True
            return
        failed = self._unwritten.pop()
        self._has_gap |= len(failed.acked) < len(failed.packets)
        if failed.acked:
            self._unwritten.append(kept := Batch())
            for parts in failed.acked:
                kept.add(parts, is_acked=True)
