"""The socket that subscribers connect to."""

import time

import msgpack
import zmq

from ded_stream.service.worker.latest import Latest, Result
from ded_stream.service.worker.stats import WorkerStats
from ded_stream.service.worker.warning_log import WarningLog
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator
from ded_stream.wire.frames import STATUS, identity_of, topic_of

QUEUED_MESSAGES = 16
"""For each subscriber. One that falls further behind misses messages; no other does."""


class Publisher:
    def __init__(
        self,
        context: sockets.Context,
        endpoint: str,
        stats: WorkerStats,
        authenticator: Authenticator,
    ) -> None:
        self.socket = sockets.open_socket(
            context, zmq.XPUB, xpub_verbose=1, sndhwm=QUEUED_MESSAGES, maxmsgsize=4096, linger=2000
        )
        self.endpoint = authenticator.bind(self.socket, endpoint, "--publish")
        self.latest = Latest()
        self.stats = stats
        self._warning_log = WarningLog()

    def publish(self, result: Result) -> None:
        self.greet()  # First, or a newcomer would get this result twice.
        self._send(topic_of(result.frame.stream), result.message)
        self.latest.put(result)
        self._warning_log.note(result.frame)

    def publish_status(self) -> None:
        """Adds `latest`, by which a subscriber can tell that it has missed a stream's frame."""
        status = self.stats.status(self.latest)
        results = self.latest.results()
        latest = {result.frame.stream: identity_of(result.frame) for result in results}
        ages_s = {result.frame.stream: status["time"] - result.made_at for result in results}
        self._send(STATUS, msgpack.packb({**status, "latest": latest, "latest_age_s": ages_s}))
        self.latest.put_status(status)
        self._warning_log.log_cleared()

    def greet(self) -> None:
        """Send the latest estimates again, if anyone has just subscribed to them."""
        prefixes = set()
        while (parts := sockets.receive(self.socket)) is not None:
            if parts[0][:1] == b"\x01":
                prefixes.add(bytes(parts[0][1:]))
        if STATUS in prefixes and any(result.frame.final for result in self.latest.results()):
            self.publish_status()  # First, since it tells whether those runs ended long ago.
        for stream in self.latest.streams() if prefixes else ():
            result = self.latest.get(stream)
            if result is not None and topic_of(stream).startswith(tuple(prefixes)):
                self._send(topic_of(stream), result.message)
                time.sleep(0.001)  # A burst of many streams would overrun the queue.

    def _send(self, topic: bytes, message: bytes) -> None:
        self.socket.send_multipart([topic, message], copy=False)
