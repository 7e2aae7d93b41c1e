"""The sender's end of acknowledged delivery: it keeps each packet until a checkpoint holds it."""

import atexit
import logging
import time
import uuid
from collections import deque
from contextlib import suppress
from itertools import islice
from threading import Condition, Thread

import zmq

from ded_stream.errors import DedStreamError
from ded_stream.model.packet import Packet
from ded_stream.text import printable
from ded_stream.transport import receipts, sockets
from ded_stream.transport.client_socket import ClientSocket
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.packets import Part, encode_packet

log = logging.getLogger(__name__)

KEPT_BYTES = 2**28
"""Past this, `send` waits for a receipt."""

_PACKET_OVERHEAD_BYTES = 2**12  # Keeps small packets few enough to resend quickly.
_TEND_EVERY_S = 0.02
_SILENCE_S = 5.0
_LONGEST_SILENCE_S = 160.0
_WARN_AFTER_S = 2.0
_LINGER_AT_EXIT_S = 10.0


class AckedDelivery:
    """A thread reads the receipts and resends, so that delivery goes on between calls."""

    def __init__(self, endpoint: str, options: dict[str, bytes]) -> None:
        self._endpoint = endpoint
        self._options = options
        self._name = uuid.uuid4().hex
        self._throttle = Throttle(log)
        self._kept: deque[list[Part]] = deque()
        self._oldest = self._kept_bytes = 0
        self._waiting = self._closed = self._has_warned = False
        self._failure: Exception | None = None
        self._silence_s = _SILENCE_S
        self._heard_at = time.monotonic()
        self._changed = Condition()  # Its lock protects all of the above, and the socket.
        self._context = zmq.Context()
        self._connect(0)
        self._thread = Thread(target=self._tend, name="receipts", daemon=True)
        self._thread.start()
        atexit.register(self._linger)

    @property
    def has_room(self) -> bool:
        return self._kept_bytes < KEPT_BYTES

    def send(self, packet: Packet) -> None:
        parts = encode_packet(packet)
        with self._changed:
            self._wait_until_below(KEPT_BYTES)
            if not self._kept:
                self._heard_at = self._connected_at = time.monotonic()
            self._kept.append(parts)
            self._kept_bytes += _weight(parts)
            self._post(self._oldest + len(self._kept) - 1, parts)

    def close(self, *, wait: bool = True) -> None:
        if self._closed:
            return
        atexit.unregister(self._linger)
        try:
            if wait:
                with self._changed:
                    self._wait_until_below(1)
        finally:
            with self._changed:
                self._closed = True
                self._changed.notify_all()
            self._thread.join()
            self._client.close()
            self._context.destroy()
            if self._kept and self._failure is None:
                log.warning("%d packets were never acknowledged.", len(self._kept))

    def _linger(self) -> None:
        """For a script that ends without `close`."""
        with self._changed:
            self._waiting = True
            self._changed.wait_for(lambda: self._failure or not self._kept, _LINGER_AT_EXIT_S)
        self.close(wait=False)

    def _wait_until_below(self, limit: int) -> None:
        while self._failure is None and self._kept_bytes >= limit:
            self._waiting = True
            self._changed.wait(1.0)  # Windows delivers Ctrl-C only between waits.
        self._waiting = False
        if self._failure is not None:
            raise self._failure

    def _tend(self) -> None:
        with self._changed:
            try:
                while not self._closed:
                    self._read_receipts()
                    if self._kept:
                        self._ask()
                    self._changed.wait(_TEND_EVERY_S)
            except Exception as error:
                self._failure = error
                self._changed.notify_all()

    def _read_receipts(self) -> None:
        self._client.check()
        while (parts := sockets.receive(self._client.socket)) is not None:
            stored, resend, refusal, delay = receipts.decode_receipt(parts[0])
            self._heard_at = time.monotonic()
            if refusal is not None:
                raise DedStreamError(f"the service did not count a packet: {refusal}")
            while self._kept and self._oldest < stored:
                self._kept_bytes -= _weight(self._kept.popleft())
                self._oldest += 1
                self._silence_s = _SILENCE_S
                self._changed.notify_all()
            if delay is not None:
                self._throttle.warn(
                    "delay",
                    "Keeping packets, which the service cannot store yet: %s",
                    printable(delay),
                )
            if resend is not None:
                self._client.close()
                self._connect(resend)

    def _ask(self) -> None:
        now = time.monotonic()
        if now - self._heard_at > _WARN_AFTER_S and not self._has_warned:
            self._has_warned = True
            log.warning("Waiting for a service with --listen-acked %s", self._endpoint)
        if now - max(self._heard_at, self._connected_at) > self._silence_s:
            # TCP may take minutes to give up on a dead link. But a slow one needs ever longer.
            if self._client.has_met:
                self._silence_s = min(2 * self._silence_s, _LONGEST_SILENCE_S)
            self._client.close()
            self._connect(self._oldest + len(self._kept))  # The receipt will say what is missing.
        self._post(self._oldest + len(self._kept), [])

    def _connect(self, first: int) -> None:
        """A new socket has none of the old one's queue. Send it the packets from `first` on."""
        self._client = ClientSocket(
            self._context, zmq.DEALER, self._endpoint, "--to", self._options, sndhwm=0
        )
        self._connected_at = time.monotonic()
        first = max(first, self._oldest)
        for number, parts in enumerate(islice(self._kept, first - self._oldest, None), first):
            self._post(number, parts)

    def _post(self, number: int, parts: list[Part]) -> None:
        waiting = self._waiting or self._kept_bytes > KEPT_BYTES // 2
        header = receipts.DeliveryHeader(self._name, number, self._oldest, waiting)
        with suppress(zmq.Again):  # ZeroMQ has given up on the peer, and silence will follow.
            self._client.socket.send_multipart(
                [receipts.encode(header), *parts], zmq.NOBLOCK, copy=False
            )


def _weight(parts: list[Part]) -> int:
    return sum(map(len, parts)) + _PACKET_OVERHEAD_BYTES
