"""How windows get from ingest to the worker: it asks for one whenever it is free.

A request is a msgpack map: a `ticket` that rises with each window received, and the id of the
last window that is `done`. The worker repeats it while it waits, so either side may restart.
A reply is a msgpack map with ingest's `status`, or with a window's `id`, followed by its counts.
"""

import time
import uuid
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import zmq

from ded_stream.counting.run import Window
from ded_stream.service import sockets
from ded_stream.wire.counts import encode_counts

ASK_EVERY_S = 0.5
MAX_UNSENT_FINALS = 1024
MAX_UNSENT_BYTES = 2**30

LINK_OPTIONS = {"heartbeat_ivl": 2000, "heartbeat_timeout": 30_000}


class Offer(NamedTuple):
    id: str
    window: Window
    finished_at: float


class Outbox:
    """Ingest's end. Holds each stream's newest window, and each final one until it is done."""

    def __init__(
        self, context: sockets.Context, endpoint: str, status: Callable[[], dict[str, Any]]
    ) -> None:
        self.socket = sockets.open_socket(context, zmq.ROUTER, maxmsgsize=1024, **LINK_OPTIONS)
        self.endpoint = sockets.bind(self.socket, endpoint, "--counts")
        self.finals: deque[Offer] = deque()
        self.skipped: Counter[str] = Counter()
        self.is_full = False
        """Final windows have piled up, so no more packets should be taken."""
        self.heard_at = -float("inf")
        """When the worker last asked, by the monotonic clock."""
        self._status = status
        self._newest: dict[str, Offer] = {}
        self._asking: tuple[bytes, int] | None = None
        self._served = (b"", 0)
        self._reported_at = 0.0

    def offer(self, window: Window) -> None:
        """Never waits for the worker."""
        if self._newest.pop(window.stream, None):
            self.skipped[window.stream] += 1
        offer = Offer(uuid.uuid4().hex if window.final else "", window, time.monotonic())
        if window.final:
            self.finals.append(offer)
            self._weigh()
        else:
            self._newest[window.stream] = offer
        self.answer()

    def answer(self) -> None:
        """Read the worker's requests, and send it a window if it is free."""
        while (parts := sockets.receive(self.socket)) is not None:
            with suppress(ValueError, TypeError, LookupError):  # Stray bytes.
                fields = msgpack.unpackb(parts[1])
                self._hear(bytes(parts[0]), int(fields["ticket"]), fields["done"])
        self._send()

    def _hear(self, peer: bytes, ticket: int, done: str) -> None:
        self.heard_at = time.monotonic()
        if self.finals and self.finals[0].id == done:
            self.finals.popleft()
            self._weigh()
        if peer != self._served[0] or ticket > self._served[1]:
            self._asking = peer, ticket
        if self.heard_at - self._reported_at > 0.8 * ASK_EVERY_S:
            self._reported_at = self.heard_at
            self.socket.send_multipart([peer, msgpack.packb({"status": self._status()})])

    def _send(self) -> None:
        if self._asking is None or not (self.finals or self._newest):
            return
        offer = self.finals[0] if self.finals else self._newest.pop(next(iter(self._newest)))
        counts = encode_counts(offer.window.take())
        header = {"id": offer.id, "waited_s": time.monotonic() - offer.finished_at}
        if offer.window.final:
            header["status"] = self._status()
        self.socket.send_multipart([self._asking[0], msgpack.packb(header), *counts], copy=False)
        self._served, self._asking = self._asking, None

    def _weigh(self) -> None:
        size = sum(part.nbytes for offer in self.finals for part in offer.window.take().cells)
        crowded = len(self.finals) > 1 and size > MAX_UNSENT_BYTES
        self.is_full = crowded or len(self.finals) >= MAX_UNSENT_FINALS
