"""--state: when to take a checkpoint, and writing it from a thread of its own."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ded_stream.counting.saved_state import Damaged, OtherSettings, Plain, refusing_damage
from ded_stream.errors import DedStreamError
from ded_stream.service.ingest.state_folder import StateFolder
from ded_stream.service.ingest.status import CheckpointStatus
from ded_stream.transport.throttle import Throttle

log = logging.getLogger(__name__)

_REST = 10  # Times as long as the last copy took: ingest spends a tenth of its time at most.
_RETRY_S = 1.0


class Checkpoints:
    """Belongs to one thread, except for `status`. `changes` counts the changes to the state."""

    def __init__(self, folder: Path, every_s: float) -> None:
        self.problem: str | None = None
        """Why the latest checkpoint could not be written."""
        self._folder = StateFolder(folder)
        self._every_s = every_s
        self._writer = ThreadPoolExecutor(1, "checkpoint")
        self._writing: Future[Plain] | None = None
        self._began_at = time.monotonic()
        self._rested_at = 0.0
        self._true_at: float | None = None
        self._copied: int | None = 0
        self._is_marked = False
        self._throttle = Throttle(log, 60.0)

    def resume(self, restore: Callable[[Plain], None]) -> None:
        """Pass the last checkpoint, if any, to `restore`, which must change nothing if it fails."""
        folder = self._folder
        try:
            saved = folder.load()
            if saved is not None:
                self._restore(saved, restore)
                log.info("Resuming from the checkpoint in %s", folder.folder)
                self._true_at = time.monotonic()
        except Damaged as damage:
            log.warning(
                "The checkpoint is damaged (%s). It is kept as %s, and counting starts afresh.",
                damage,
                folder.set_aside(),
            )
        if folder.was_cut_off:
            log.warning(
                "The last service was cut off. What it took after its last checkpoint is lost, "
                "unless it is sent again: that time counts as unwatched."
            )

    def collect(self, changes: int) -> Plain | None:
        """The state that has reached the disk since the last call, if one has."""
        if changes and not self._is_marked:
            self._is_marked = True
            self._writer.submit(self._folder.mark_running)
        if self._writing is None:
            if changes == self._copied:
                self._true_at = time.monotonic()
            return None
        if not self._writing.done():
            return None
        writing = self._writing
        self._writing = None
        try:
            saved = writing.result()
        except (OSError, DedStreamError) as error:
            self.problem = f"its checkpoint cannot be written ({error})"
            self._copied = None
            self._rested_at = time.monotonic() + _RETRY_S
            self._throttle.warn("write", "Cannot write a checkpoint (%s). Counting goes on.", error)
            return None
        self.problem = None
        self._true_at = self._began_at
        return saved

    def is_due(self, changes: int, now: float, *, awaited: bool) -> bool:
        is_free = changes != self._copied and self._writing is None and now >= self._rested_at
        return is_free and (awaited or now >= self._began_at + self._every_s)

    def begin(
        self, changes: int, copy: Callable[[], Plain], *, after: Callable[[], object] | None
    ) -> None:
        """Call `copy` now, and write its result in the background, once `after` has returned."""
        self._began_at = time.monotonic()
        self._copied = changes
        saved = copy()
        self._rested_at = self._began_at + _REST * (time.monotonic() - self._began_at)
        self._writing = self._writer.submit(self._write, saved, after)

    def save_last(self, saved: Plain) -> None:
        """Raises DedStreamError if it cannot."""
        self._writer.shutdown()
        try:
            self._folder.save(saved, last=True)
        except OSError as error:
            raise DedStreamError(
                f"cannot write the last checkpoint in {self._folder.folder} ({error.strerror}), "
                "so a restart resumes from the one before: make room for --state"
            ) from None

    def status(self) -> CheckpointStatus:
        """The age is the time since the state was as the checkpoint has it."""
        true_at = self._true_at
        age_s = None if true_at is None else time.monotonic() - true_at
        return {"age_s": age_s, "failed": self.problem is not None}

    def close(self) -> None:
        self._writer.shutdown()
        self._folder.close()

    def _restore(self, saved: Plain, restore: Callable[[Plain], None]) -> None:
        try:
            with refusing_damage():
                restore(saved)
        except OtherSettings as before:
            raise DedStreamError(
                f"the checkpoint in {self._folder.folder} was made with {before}, and has an open "
                "run: start as it was and let the run end, or give --state another folder"
            ) from None

    def _write(self, saved: Plain, after: Callable[[], object] | None) -> Plain:
        if after is not None:
            after()
        self._folder.save(saved)
        return saved
