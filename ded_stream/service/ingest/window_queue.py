"""How windows get from ingest to the worker: it asks for one whenever it is free.

A request is a msgpack map: a `ticket` that rises with each window received, the id of the last
window that is `done`, and `v`, the newest version of counts that the worker reads (1 if absent).
Its `rig`, if any, has the worker's flags that only ingest can apply. The worker repeats the request
while it waits, so either side may restart. commands.py describes the socket's other requests.
A reply is a msgpack map with ingest's `status`, or with a window's `id`, followed by its counts.
Its `behind` is true if ingest needs the processor.
A new worker, whose ticket is 1, is sent each stream's latest window again.
"""

import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import zmq

from ded_stream.bounded_map import BoundedMap
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.counting.run import Window
from ded_stream.model.arrays import Array
from ded_stream.model.counts import Counts
from ded_stream.service.ingest.state_folder import as_arrays, as_parts
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator
from ded_stream.wire.counts import VERSION, decode_counts, encode_counts

ASK_EVERY_S = 0.5
MAX_UNSENT_FINALS = 1024
MAX_UNSENT_BYTES = 2**30
_WAIT_FOR_WORKER_S = 3.0
_PRESSURE_S = 0.4  # Ingest is behind if it has hardly waited for packets in this long.
_RESTS_PER_FRAME = 6  # While it is, the worker rests this many times as long as it worked,
_KEPT_FRAME_S = 0.1  # but still makes a frame this often if it can.
_LONGEST_REST_S = 1.0

LINK_OPTIONS = {"heartbeat_ivl": 2000, "heartbeat_timeout": 30_000, "tcp_maxrt": 15_000}
"""Safe here alone: one window travels at a time, so the link never pushes back.

A heartbeat waits behind a large window, so its timeout is the longer. TCP finds a dead link first.
"""


class Offer(NamedTuple):
    id: str
    window: Window
    finished_at: float


class WindowQueue:
    """Ingest's end. Holds each stream's newest window, and each final one until it is done."""

    def __init__(
        self,
        context: sockets.Context,
        endpoint: str,
        status: Callable[[], Mapping[str, Any]],
        authenticator: Authenticator,
    ) -> None:
        self.socket, self.endpoint = self._open(context, endpoint, authenticator)
        self.finals: deque[Offer] = deque()
        self.skipped: Counter[str] = Counter()
        self.is_full = False
        """Final windows have piled up, so no more packets should be taken."""
        self.worker_flags: dict[str, Any] = {}
        self.changes = 0
        """Rises whenever `finals` changes."""
        self.heard_at = -float("inf")
        """When the worker last asked, by the monotonic clock."""
        self._status = status
        self._newest: dict[str, Offer] = {}
        self._sent: BoundedMap[str, Counts] = BoundedMap(MAX_STREAMS)
        self._commands: deque[tuple[bytes, object]] = deque()
        self._is_behind = False
        self._leisure_s = 0.0
        self._leisure_since = time.monotonic()
        self._greeted = b""
        self._asking: tuple[bytes, int] | None = None
        self._served = (b"", 0)
        self._version = 1
        self._reported_at = self._sent_at = self._rested_at = 0.0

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

    def withdraw(self, stream: str) -> None:
        """Forget a stream's window that is not final and not yet sent."""
        self._newest.pop(stream, None)

    def answer(self) -> None:
        """Read the requests, and send the worker a window if it is free."""
        while (parts := sockets.receive(self.socket)) is not None:
            with suppress(ValueError, TypeError, LookupError, OverflowError):  # Stray bytes.
                self._read_request(bytes(parts[0]), msgpack.unpackb(parts[1]))
        self._send()

    def serve_commands(self, carry_out: Callable[[object], dict[str, Any]]) -> None:
        """Call this between packets. `answer` may run in the middle of one."""
        while self._commands:
            peer, command = self._commands.popleft()
            self.socket.send_multipart([peer, _pack(carry_out(command))])

    def note_leisure(self, waited_s: float) -> None:
        """While ingest never waits for packets, frames come less often, to leave it the CPU."""
        self._leisure_s += waited_s
        now = time.monotonic()
        if now - self._leisure_since > _PRESSURE_S:
            self._is_behind = self._leisure_s < 0.1 * (now - self._leisure_since)
            self._leisure_s = 0.0
            self._leisure_since = now

    def deliver_finals(self) -> bool:
        """Wait until the worker has done them all. False if there seems to be no worker."""
        began = time.monotonic()
        while self.finals:
            self.socket.poll(100)
            self.answer()
            silence = time.monotonic() - max(began, self.heard_at)
            if silence > _WAIT_FOR_WORKER_S and not self.endpoint.startswith("inproc:"):
                return False
        return True

    def save(self) -> dict[str, Any]:
        """Plain values: the final windows that are unsent, and those that are still the latest."""
        unsent = {offer.window.stream for offer in self.finals}
        latest = [counts for name, counts in self._sent.items() if name not in unsent]
        return {
            "finals": [[offer.id, _as_arrays(offer.window.take())] for offer in self.finals],
            "latest": [_as_arrays(counts) for counts in latest if counts.final],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        finals = [_offer_of(_from_arrays(parts), str(name)) for name, parts in saved["finals"]]
        self._sent.update({counts.stream: counts for counts in map(_from_arrays, saved["latest"])})
        self.finals.extend(finals)
        self._weigh()

    def _open(
        self, context: sockets.Context, endpoint: str, authenticator: Authenticator
    ) -> tuple[sockets.Socket, str]:
        socket = sockets.open_socket(context, zmq.ROUTER, maxmsgsize=4096, **LINK_OPTIONS)
        return socket, authenticator.bind(socket, endpoint, "--counts")

    def _read_request(self, peer: bytes, fields: Any) -> None:
        if "command" in fields:
            self._commands.append((peer, fields["command"]))
            return
        self._hear(peer, int(fields["ticket"]), fields["done"])
        self.worker_flags = dict(fields.get("rig") or {})
        if self._asking is not None and self._asking[0] == peer:
            self._version = int(fields.get("v", 1))

    def _hear(self, peer: bytes, ticket: int, done: str) -> None:
        self.heard_at = time.monotonic()
        if self.finals and self.finals[0].id == done:
            self.finals.popleft()
            self._weigh()
        if ticket == 1 and peer != self._greeted:
            self._greeted = peer
            for name in self._sent.keys() - {offer.window.stream for offer in self.finals}:
                self._newest.setdefault(name, _offer_of(self._sent[name]))
        if peer != self._served[0] or ticket > self._served[1]:
            if self._asking is None:
                self._rested_at = self.heard_at + rest_after(self.heard_at - self._sent_at)
            self._asking = peer, ticket
        if self.heard_at - self._reported_at > 0.8 * ASK_EVERY_S:
            self._reported_at = self.heard_at
            self.socket.send_multipart([peer, _pack({"status": self._status()})])

    def _send(self) -> None:
        if self._asking is None or not (self.finals or self._newest):
            return
        if self._is_behind and not self.finals and time.monotonic() < self._rested_at:
            return
        self._sent_at = time.monotonic()
        offer = self.finals[0] if self.finals else self._newest.pop(next(iter(self._newest)))
        counts = offer.window.take()
        self._sent[counts.stream] = counts
        header = {"id": offer.id, "waited_s": time.monotonic() - offer.finished_at}
        if offer.window.final:
            header["status"] = self._status()
        elif self._is_behind:
            header["behind"] = True
        parts = encode_counts(counts, self._version)
        self.socket.send_multipart([self._asking[0], _pack(header), *parts], copy=False)
        self._served = self._asking
        self._asking = None

    def _weigh(self) -> None:
        self.changes += 1
        size = sum(part.nbytes for offer in self.finals for part in offer.window.take().cells)
        crowded = len(self.finals) > 1 and size > MAX_UNSENT_BYTES
        self.is_full = crowded or len(self.finals) >= MAX_UNSENT_FINALS


def rest_after(worked_s: float) -> float:
    """How long the worker is left without a window after a frame, while ingest is behind."""
    if worked_s <= _KEPT_FRAME_S:
        return min(_RESTS_PER_FRAME * worked_s, _KEPT_FRAME_S - worked_s)
    return min(worked_s - _KEPT_FRAME_S, _LONGEST_REST_S)


def _pack(header: dict[str, Any]) -> bytes:
    return bytes(msgpack.packb(header, default=float))  # An absurd total can pass 64 bits.


def _offer_of(counts: Counts, name: str = "") -> Offer:
    return Offer(name, Window(counts.stream, counts.final, lambda: counts), time.monotonic())


def _as_arrays(counts: Counts) -> list[Array]:
    return as_arrays(encode_counts(counts, VERSION))


def _from_arrays(arrays: list[Array]) -> Counts:
    return decode_counts(as_parts(arrays))
