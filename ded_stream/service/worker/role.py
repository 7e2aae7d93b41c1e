"""The worker role: counts from ingest, through the estimator, to the subscribers."""

import logging
import time
from contextlib import suppress
from threading import Event
from typing import Any

import msgpack
import zmq

from ded_stream.errors import DedStreamError
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.ingest.window_queue import ASK_EVERY_S, LINK_OPTIONS
from ded_stream.service.settings import ServiceSettings
from ded_stream.service.worker.latest import Latest, Result
from ded_stream.service.worker.publisher import Publisher
from ded_stream.service.worker.stats import WorkerStats
from ded_stream.transport import sockets
from ded_stream.transport.client_socket import ClientSocket
from ded_stream.transport.encryption import Authenticator, client_options
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.counts import VERSION, decode_counts
from ded_stream.wire.frames import encode_frame
from ded_stream.wire.packets import Part

log = logging.getLogger(__name__)

STATUS_EVERY_S = 1.0


class Worker:
    """Belongs to one thread once that has started, except for `latest` and `scoreboard`."""

    def __init__(
        self,
        context: sockets.Context,
        service: ServiceSettings,
        estimation: EstimateSettings,
        *,
        threads: int = 1,
        authenticator: Authenticator | None = None,
    ) -> None:
        self.latest = Latest()
        self.stats = WorkerStats()
        authenticator = authenticator or Authenticator(context, service.key, service.allow)
        self.publisher = Publisher(context, service.publish, self.latest, authenticator)
        keys = client_options(service.key, service.key)  # Ingest and its worker share one key.
        self._client = ClientSocket(
            context, zmq.DEALER, service.counts, "--counts", keys, immediate=1, **LINK_OPTIONS
        )
        self.link = self._client.socket
        self._estimation, self._threads = estimation, threads
        self._throttle = Throttle(log)
        self._ticket, self._done = 1, ""
        self._ask_at = self._status_at = 0.0

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            self.step()

    def step(self) -> None:
        """Ask for a window, wait a little for it, and publish whatever comes."""
        if time.monotonic() >= self._ask_at:
            self._ask()
        inputs = [(self.link, zmq.POLLIN), (self.publisher.socket, zmq.POLLIN)]
        zmq.zmq_poll(inputs, int(max(0.0, self._ask_at - time.monotonic()) * 1000) + 1)
        self.publisher.greet()
        if (reply := sockets.receive(self.link)) is not None:
            self._handle(reply)
        if time.monotonic() >= self._status_at:
            self._status_at = time.monotonic() + STATUS_EVERY_S - 0.05
            self._client.check()
            self.publisher.publish_status(self.stats.status(self.latest))

    def close(self) -> None:
        self._client.close()
        self.publisher.socket.close()

    def _ask(self) -> None:
        self._ask_at = time.monotonic() + ASK_EVERY_S
        request = {"ticket": self._ticket, "done": self._done, "v": VERSION}
        with suppress(zmq.Again):  # Ingest is not there yet.
            self.link.send(msgpack.packb(request), zmq.NOBLOCK)

    def _handle(self, reply: list[Part]) -> None:
        header: dict[str, Any] = msgpack.unpackb(reply[0])
        if "status" in header:
            self.stats.note_ingest(header["status"])
        if "id" not in header:
            return
        if not header["id"] or header["id"] != self._done:
            try:
                self._estimate(reply[1:], header["waited_s"])
            except (DedStreamError, MemoryError) as error:
                self.stats.failed += 1
                self._throttle.warn(
                    "estimate", "Could not make a frame: %s", str(error) or "no memory"
                )
        self._ticket, self._done = self._ticket + 1, header["id"] or self._done
        self._ask()

    def _estimate(self, parts: list[Part], waited_s: float) -> None:
        began = time.monotonic()
        counts = decode_counts(parts)
        frame = make_frame(counts, self._estimation, threads=self._threads)
        spent_s = time.monotonic() - began
        self.stats.note_frame(frame.stream, spent_s=spent_s, lag_s=waited_s + spent_s)
        self.publisher.publish(
            Result(frame, counts, encode_frame(frame), self._ticket, time.time())
        )
