"""The head's end of the link: orders out, and answers in."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future
from itertools import count
from threading import Lock
from typing import Any, NamedTuple

import msgpack
import zmq

from ded_stream.cluster.head.shard_registry import ShardState
from ded_stream.cluster.link import SILENCE_S, Message, pack
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator
from ded_stream.wire.packets import Part

log = logging.getLogger(__name__)

_LOST_S = 15.0  # A live shard that has not taken up an order by now never got it.
_TICK_MS = 100


class Answer(NamedTuple):
    shard: int
    life: str
    values: Message
    frames: list[Part]


class ShardRpc:
    """Belongs to one thread, except for `fetch` and reading `members`."""

    def __init__(
        self, context: sockets.Context, host: str, authenticator: Authenticator, shards: int
    ) -> None:
        self.members = [ShardState(index) for index in range(shards)]
        self._socket = sockets.open_socket(context, zmq.ROUTER, router_handover=1)
        # Under this name, the guard lets in the service's own key alone.
        self.endpoint = authenticator.bind(self._socket, f"tcp://{host}:0", "--counts")
        self._relay = sockets.open_socket(context, zmq.PULL)
        self._relay.bind("inproc://fetch")
        self._to_relay, self._lock = sockets.open_socket(context, zmq.PUSH), Lock()
        self._to_relay.connect("inproc://fetch")
        self._fetching: dict[int, Future[list[Part]]] = {}
        self._requests, self._round = count(), 0
        self._answers: dict[int, Answer] = {}

    def tell(self, member: ShardState, kind: str, **values: Any) -> None:
        self._socket.send_multipart([member.life.encode(), pack(kind, **values)])

    def ask(
        self, kind: str, orders: dict[int, Message], wait: Callable[[], object]
    ) -> dict[int, Answer]:
        """Give each shard its order, and `wait` until each has answered or gone."""
        self._round, self._answers, began = self._round + 1, {}, time.monotonic()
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

    def fetch(self, life: str, **order: Any) -> list[Part]:
        """Ask a shard for a pixel, from another thread. Empty if it does not answer."""
        reply: Future[list[Part]] = Future()
        with self._lock:
            if self._to_relay.closed:
                return []
            self._fetching[request := next(self._requests)] = reply
            self._to_relay.send_multipart([life.encode(), pack("pixel", request=request, **order)])
        try:
            return reply.result(SILENCE_S)
        except TimeoutError:
            return []
        finally:
            del self._fetching[request]

    def _hear(self, message: Message, frames: list[Part], now: float) -> None:
        member, kind = self.members[message["shard"]], message["kind"]
        if kind == "log":
            log.log(message["level"], "Shard %d: %s", member.index, message["text"])
        elif not member.hear(message, now):
            return
        elif kind == "pixel":
            if (reply := self._fetching.get(message["request"])) is not None:
                reply.set_result(frames)
        elif message.get("round") == self._round:
            self._answers[member.index] = Answer(member.index, member.life, message, frames)
