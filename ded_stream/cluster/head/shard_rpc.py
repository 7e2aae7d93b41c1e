"""The head's end of the link: orders out, and answers in."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from itertools import count
from threading import Lock
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import msgpack
import zmq

from ded_stream.cluster.head.shard_registry import ShardState
from ded_stream.cluster.link import SILENCE_S, Message, any_port_of, pack
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator
from ded_stream.wire.packets import Part

log = logging.getLogger(__name__)

_LOST_S = 15.0  # A live shard that has not taken up an order by now never got it.
_TICK_MS = 100
_RELAY = "inproc://requests"


class Answer(NamedTuple):
    shard: int
    life: str
    values: Message
    frames: list[Part]


class ShardRpc:
    """Belongs to one thread, except for `request`, `fetch` and reading `members`."""

    def __init__(
        self, context: sockets.Context, host: str, authenticator: Authenticator, shards: int
    ) -> None:
        self.members = [ShardState(index) for index in range(shards)]
        self._socket = sockets.open_socket(context, zmq.ROUTER, router_handover=1)
        # Under this name, the authenticator lets in the service's own key alone.
        self.endpoint = authenticator.bind(self._socket, any_port_of(host), "--counts")
        self._relay = sockets.open_socket(context, zmq.PULL)
        self._relay.bind(_RELAY)
        self._to_relay = sockets.open_socket(context, zmq.PUSH)
        self._to_relay.connect(_RELAY)
        self._lock = Lock()
        self._replies: WeakValueDictionary[int, Future[Answer]] = WeakValueDictionary()
        self._requests = count()
        self._round = 0
        self._answers: dict[int, Answer] = {}

    def tell(self, member: ShardState, kind: str, **values: Any) -> None:
        self._socket.send_multipart([member.life.encode(), pack(kind, **values)])

    def ask(
        self, kind: str, orders: dict[int, Message], wait: Callable[[], object]
    ) -> dict[int, Answer]:
        """Give each shard its order, and `wait` until each has answered or gone."""
        self._round += 1
        self._answers = {}
        began = time.monotonic()
        lives = {index: self.members[index].life for index in orders}
        for index, order in orders.items():
            self.tell(self.members[index], kind, round=self._round, **order)

        def is_awaited(member: ShardState) -> bool:
            has_order = member.owed == self._round or member.heard_at - began < _LOST_S
            return member.is_up and member.life == lives[member.index] and has_order

        while any(is_awaited(self.members[index]) for index in lives.keys() - self._answers):
            wait()
        return self._answers

    def listen(self, other: sockets.Socket) -> None:
        """Wait a little for a message here or on `other`, and take in all that have come."""
        inputs = [(socket, zmq.POLLIN) for socket in (self._socket, self._relay, other)]
        zmq.zmq_poll(inputs, _TICK_MS)
        while (parts := sockets.receive(self._relay)) is not None:
            self._socket.send_multipart(parts)
        now = time.monotonic()
        while (parts := sockets.receive(self._socket)) is not None:
            try:
                self._hear(msgpack.unpackb(parts[1]), parts[2:], now)
            except (ValueError, TypeError, LookupError):  # Stray bytes.
                continue
        for member in self.members:
            member.check(now)

    def request(self, life: str, kind: str, **order: Any) -> Future[Answer]:
        """Send an order from another thread. The reply may never come."""
        reply: Future[Answer] = Future()
        with self._lock, suppress(zmq.ZMQError):  # The service is stopping.
            self._replies[request := next(self._requests)] = reply
            parts = [life.encode(), pack(kind, request=request, **order)]
            self._to_relay.send_multipart(parts, zmq.NOBLOCK)
        return reply

    def fetch(self, life: str, **order: Any) -> list[Part]:
        """Ask a shard for a pixel. Empty if it does not answer."""
        try:
            return self.request(life, "pixel", **order).result(SILENCE_S).frames
        except TimeoutError:
            return []

    def _hear(self, message: Message, frames: list[Part], now: float) -> None:
        member = self.members[message["shard"]]
        kind = message["kind"]
        if kind == "log":
            log.log(message["level"], "Shard %d: %s", member.index, message["text"])
        elif not member.hear(message, now):
            return
        elif kind == "reply":
            if (reply := self._replies.pop(message["request"], None)) is not None:
                reply.set_result(Answer(member.index, member.life, message, frames))
        elif message.get("round") == self._round:
            self._answers[member.index] = Answer(member.index, member.life, message, frames)
