"""The worker role: counts from ingest, through the estimator, to the subscribers."""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from threading import Event, Lock
from typing import Any

import msgpack
import zmq

from ded_stream.bounded_map import BoundedMap
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.model.counts import Counts
from ded_stream.service.ingest.window_queue import ASK_EVERY_S, LINK_OPTIONS
from ded_stream.service.rig_overrides import RigOverrides, flag_of, given_flags, value_in
from ded_stream.service.settings import COUNTING_RIG_FLAGS, ServiceSettings
from ded_stream.service.worker.latest import Result
from ded_stream.service.worker.live_frames import LiveFrames, cause_of
from ded_stream.service.worker.preparing import prepare_change
from ded_stream.service.worker.publisher import Publisher
from ded_stream.service.worker.stats import STATUS_EVERY_S, WorkerStats
from ded_stream.transport import sockets
from ded_stream.transport.client_socket import ClientSocket
from ded_stream.transport.encryption import Authenticator, client_options
from ded_stream.wire.counts import VERSION, decode_counts
from ded_stream.wire.frames import encode_frame
from ded_stream.wire.packets import Part

log = logging.getLogger(__name__)

_INGEST_THREADS = 2  # One counts, and one is ZeroMQ's.


class Worker:
    """Belongs to one thread once that has started, except for `stats` and what `Control` uses."""

    def __init__(
        self,
        context: sockets.Context,
        service: ServiceSettings,
        estimation: EstimateSettings,
        *,
        threads: int,
        authenticator: Authenticator,
    ) -> None:
        self.estimation = estimation
        self.stats = WorkerStats()
        self._rig_flags = _RigFlags(service.rig)
        self.publisher = Publisher(context, service.publish, self.stats, authenticator)
        self.latest = self.publisher.latest
        keys = client_options(service.key, service.key)  # Ingest and its worker share one key.
        self._link = ClientSocket(
            context, zmq.DEALER, service.counts, "--counts", keys, immediate=1, **LINK_OPTIONS
        )
        self._threads = threads
        self._live_frames = LiveFrames()
        self._estimating = Lock()
        self._ticket = 1
        self._done = ""
        self._ask_at = self._status_at = 0.0

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            self._step()

    def prepare(self, settings: EstimateSettings) -> None:
        prepare_change(settings, (result.counts for result in self.latest.results()))

    def use(self, settings: EstimateSettings) -> None:
        with self._estimating:
            self.estimation = settings

    def close(self) -> None:
        self._link.close()
        self.publisher.socket.close()

    def _step(self) -> None:
        """Ask for a window, wait a little for it, and publish whatever comes."""
        if time.monotonic() >= self._ask_at:
            self._ask()
        inputs = [(self._link.socket, zmq.POLLIN), (self.publisher.socket, zmq.POLLIN)]
        zmq.zmq_poll(inputs, int(max(0.0, self._ask_at - time.monotonic()) * 1000) + 1)
        self.publisher.greet()
        if (reply := sockets.receive(self._link.socket)) is not None:
            self._handle(reply)
        if time.monotonic() >= self._status_at:
            self._status_at = time.monotonic() + STATUS_EVERY_S - 0.05
            self._link.check()
            self.publisher.publish_status()

    def _ask(self) -> None:
        self._ask_at = time.monotonic() + ASK_EVERY_S
        request = {"ticket": self._ticket, "done": self._done, "v": VERSION}
        if self._rig_flags.for_ingest:
            request["rig"] = self._rig_flags.for_ingest
        with suppress(zmq.Again):  # Ingest is not there yet.
            self._link.socket.send(msgpack.packb(request), zmq.NOBLOCK)

    def _handle(self, reply: list[Part]) -> None:
        header: dict[str, Any] = msgpack.unpackb(reply[0])
        if "status" in header:
            self.stats.note_ingest(header["status"])
        if "id" not in header:
            return
        if not header["id"] or header["id"] != self._done:
            threads = self._threads - (_INGEST_THREADS if header.get("behind") else 0)
            try:
                with self._estimating:
                    self._estimate(reply[1:], header["waited_s"], max(threads, 1))
            except Exception as error:  # One odd window must not cost the next.
                self.stats.note_failure(cause_of(error))
        self._ticket += 1
        self._done = header["id"] or self._done
        self._ask()

    def _estimate(self, parts: list[Part], waited_s: float, threads: int) -> None:
        began = time.monotonic()
        counts = self._rig_flags.apply(decode_counts(parts))
        frame = make_frame(counts, self.estimation, threads=threads)
        frame = self._live_frames.complete(frame, counts)
        spent_s = time.monotonic() - began
        self.stats.note_frame(frame.stream, spent_s=spent_s, lag_s=waited_s + spent_s)
        self.publisher.publish(
            Result(frame, counts, encode_frame(frame), self._ticket, time.time())
        )


class _RigFlags:
    """A worker replaces a rig's pulse itself. It asks ingest for the flags that change counts."""

    def __init__(self, flags: ReadOptions) -> None:
        self.for_ingest = given_flags(flags, COUNTING_RIG_FLAGS)
        unset: dict[str, Any] = dict.fromkeys(COUNTING_RIG_FLAGS)
        self._pulse = RigOverrides(replace(flags, **unset))
        self._checked_runs: BoundedMap[str, str] = BoundedMap(MAX_STREAMS)

    def apply(self, counts: Counts) -> Counts:
        if self._checked_runs.get(counts.stream) != counts.run:
            self._checked_runs[counts.stream] = counts.run
            self._log_outcome(counts)
        rig = self._pulse.apply(counts.rig, counts.stream)
        return counts if rig is counts.rig else replace(counts, bins=replace(counts.bins, rig=rig))

    def _log_outcome(self, counts: Counts) -> None:
        for key, value in self.for_ingest.items():
            if value_in(counts.rig, key) == value:
                log.info("Stream %r: ingest counts with this %s.", counts.stream, flag_of(key))
            else:
                log.warning(
                    "Stream %r: %s cannot apply, since ingest has counted this run without it. "
                    "Give the flag to `ingest`, and start a new run.",
                    *(counts.stream, flag_of(key)),
                )
