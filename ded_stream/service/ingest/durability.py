"""What ingest keeps on disk: the checkpoint, the recording, and the receipts that rest on both."""

import logging
from contextlib import ExitStack

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.saved_state import Plain, restore_counter, save_counter
from ded_stream.service.ingest.ack_tracker import AckTracker
from ded_stream.service.ingest.checkpoints import Checkpoints
from ded_stream.service.ingest.intake import Intake
from ded_stream.service.ingest.recorder import Recorder
from ded_stream.service.ingest.state_folder import as_arrays, as_parts
from ded_stream.service.ingest.window_queue import WindowQueue
from ded_stream.service.settings import ServiceSettings
from ded_stream.wire.packets import Part, decode_packet, encode_packet

log = logging.getLogger(__name__)


class Durability:
    """Belongs to ingest's thread. Making it resumes from the checkpoint, if there is one."""

    def __init__(
        self,
        service: ServiceSettings,
        counter: PhotonCounter,
        intake: Intake,
        queue: WindowQueue,
        stack: ExitStack,
    ) -> None:
        self.acks = AckTracker()
        self.checkpoints: Checkpoints | None = None
        self.recorder: Recorder | None = None
        self._counter = counter
        self._intake = intake
        self._queue = queue
        self._other_changes = 0
        self._is_urgent = False
        self._unrecorded: list[list[Part]] = []
        if service.state is not None:
            self.checkpoints = Checkpoints(service.state, service.checkpoint_every)
            stack.callback(self.checkpoints.close)
            self.checkpoints.resume(self._restore)
        if service.record is not None:
            self.recorder = intake.recorder = Recorder(service.record)
            stack.callback(self.recorder.close)
            while self._unrecorded:
                self.recorder.add(self._unrecorded.pop(0), is_acked=True)
        elif self._unrecorded:
            log.warning("%d packets awaited --record, which is not given.", len(self._unrecorded))
            self._unrecorded.clear()

    @property
    def problem(self) -> str | None:
        """Why nothing can be acknowledged at present."""
        recording = self.recorder and self.recorder.problem
        return recording or (self.checkpoints and self.checkpoints.problem) or None

    def save_soon(self) -> None:
        """The state has changed other than by a packet."""
        self._other_changes += 1
        self._is_urgent = True

    def tend(self, now: float) -> None:
        """Note a checkpoint that has reached the disk, and begin one that is due."""
        if self.checkpoints is None:
            return
        changes = self._intake.messages + self._queue.changes + self._other_changes
        if (stored := self.checkpoints.collect(changes)) is not None:
            self.acks.note_stored(stored["senders"])
        if self.checkpoints.is_due(changes, now, awaited=self.acks.is_awaited or self._is_urgent):
            self._is_urgent = False
            # What is acknowledged must be in the recording too.
            after = None if self.recorder is None else self.recorder.sync()
            self.checkpoints.begin(changes, self._save, after=after)

    def save_last(self, checkpoints: Checkpoints) -> None:
        """Packets that the recording had no room for go into the checkpoint, for the next start."""
        unrecorded = [] if self.recorder is None else self.recorder.drain()
        checkpoints.save_last(self._save() | {"unrecorded": list(map(as_arrays, unrecorded))})

    def _save(self) -> Plain:
        held = [stream.held for stream in self._counter.by_name.values() if stream.held]
        return {
            "counter": save_counter(self._counter),
            "held": [[as_arrays(encode_packet(packet)), time_s] for packet, time_s in held],
            "outbox": self._queue.save(),
            "senders": self.acks.save(),
            "rejected": dict(self._intake.rejected),
        }

    def _restore(self, saved: Plain) -> None:
        """Changes nothing unless all of it can be read."""
        counter = restore_counter(saved["counter"], self._counter.settings)
        for arrays, time_s in saved.get("held", []):
            counter.hold(decode_packet(as_parts(arrays)), time_s and float(time_s))
        acks = AckTracker()
        acks.restore(saved["senders"])
        rejected = {str(reason): int(number) for reason, number in saved["rejected"].items()}
        unrecorded = list(map(as_parts, saved.get("unrecorded", [])))
        self._queue.restore(saved["outbox"])
        self._counter.settings = counter.settings
        self._counter.by_name = counter.by_name
        self._intake.rejected.update(rejected)
        self.acks = acks
        self._unrecorded = unrecorded
