"""A shard's window queue. It gives up only the windows that the head names, so shards agree.

Each shard keeps only its newest window, and some are ahead of others. So the head holds them all
for a moment, hears how far each has come, and names the furthest window: none has passed that.
"""

import math
import time
import uuid
from collections import deque
from collections.abc import Callable
from typing import Any

import msgpack

from ded_stream.cluster.link import BEAT_EVERY_S, SILENCE_S, HeadSocket, Message, WindowId
from ded_stream.cluster.shard.estimator import Estimator
from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.run import Window
from ded_stream.model.rig import Rig
from ded_stream.service.ingest.window_queue import Offer, WindowQueue
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator

_LONGEST_HOLD_S = 0.5
_WAIT_FOR_HEAD_S = 10.0


class WindowBarrier(WindowQueue):
    """`orders` is connected to the head. `streams` returns ingest's counter.

    `command` is given the orders that change how ingest counts.
    """

    def __init__(
        self,
        orders: sockets.Socket,
        authenticator: Authenticator,
        to_head: HeadSocket,
        estimator: Estimator,
        streams: Callable[[], PhotonCounter],
        command: Callable[[Message], None],
    ) -> None:
        self._orders = orders
        super().__init__(orders.context, "", dict, authenticator)
        self._to_head = to_head
        self._estimator = estimator
        self._streams = streams
        self._command = command
        self._marks: dict[str, WindowId] = {}
        self._wanted: tuple[Message, WindowId] | None = None
        self._progress = (0, 0.0)  # The wanted stream's packets, and when that last rose.
        self._held_until = self._report_at = 0.0
        self._has_news_out = False

    @property
    def round(self) -> int:
        """The round that this shard owes an answer, or 0. Any thread may ask."""
        wanted = self._wanted
        return int(wanted[0]["round"]) if wanted else self._estimator.round

    def offer(self, window: Window) -> None:
        name = window.stream
        if self._newest.pop(name, None):
            self.skipped[name] += 1
        offer = Offer(uuid.uuid4().hex if window.final else "", window, time.monotonic())
        if window.final:
            self.finals.append(offer)
            self._weigh()
        elif (run := self._streams().by_name[name].run) is not None:
            self._newest[name] = offer
            self._marks[name] = WindowId(name, run.name, run.slice_start, _whole(run.bins.rig))
            self._look_for_wanted()
        if window.final or not self._has_news_out:
            self._report_at = 0.0
            self._has_news_out = True

    def withdraw(self, stream: str) -> None:
        """If the head then names the withdrawn window, it is told that this has passed."""
        super().withdraw(stream)
        self._report_at = 0.0

    def answer(self) -> None:
        """Between packets: carry out the head's orders."""
        while True:
            while (parts := sockets.receive(self.socket)) is not None:
                self._obey(msgpack.unpackb(parts[0]))
            if (left_s := self._held_until - time.monotonic()) <= 0:
                break
            self.socket.poll(math.ceil(1000 * left_s))
        self._look_for_wanted()
        self.report_if_due()

    def report_if_due(self) -> None:
        if time.monotonic() >= self._report_at:
            self._report(0)

    def deliver_finals(self) -> bool:
        busy_at = time.monotonic()
        while self.finals:
            self.answer()
            self.socket.poll(100)
            if self.round:
                busy_at = time.monotonic()
            if time.monotonic() - max(busy_at, self.heard_at) > _WAIT_FOR_HEAD_S:
                return False
        return True

    def restore(self, saved: dict[str, Any]) -> None:
        """The finals that were done are offered again, since the head may be a new one."""
        super().restore(saved | {"finals": [[uuid.uuid4().hex, c] for c in saved["latest"]]})
        super().restore(saved)

    def _open(
        self, context: sockets.Context, endpoint: str, authenticator: Authenticator
    ) -> tuple[sockets.Socket, str]:
        return self._orders, endpoint

    def _obey(self, order: Message) -> None:
        kind = order["kind"]
        self.heard_at = time.monotonic()
        if kind == "pixel":
            self._estimator.show_pixel(order)
        elif kind == "prepare":
            self._estimator.prepare(order)
        elif kind in ("counting", "reset", "missed reset"):
            self._command(order)
        elif kind == "done":
            self._forget(order["finals"])
        elif kind == "hold":
            self._wanted = None
            self._held_until = self.heard_at + _LONGEST_HOLD_S
            self._has_news_out = False
            self._report(order["round"])
        else:
            self._held_until = 0.0
            self._progress = (-1, 0.0)
            self._wanted = (order, WindowId(*order["mark"])) if kind == "make" else None
            self._look_for_wanted()

    def _look_for_wanted(self) -> None:
        if self._wanted is None:
            return
        order, wanted = self._wanted
        if (offer := self._find(wanted)) is not None:
            self._estimator.begin(order, offer.window.take(), offer.finished_at)
        elif wanted.final or self._has_passed(wanted):
            self._to_head.say("passed", round=order["round"])
        elif self._is_starved(wanted.stream):
            self._to_head.say("absent", round=order["round"])
        else:
            return
        self._wanted = None

    def _find(self, wanted: WindowId) -> Offer | None:
        if wanted.final:
            return next((offer for offer in self.finals if offer.id == wanted.final), None)
        if self._marks.get(wanted.stream) != wanted:
            return None
        self._sent.pop(wanted.stream, None)
        return self._newest.pop(wanted.stream, None)

    def _has_passed(self, wanted: WindowId) -> bool:
        mark = self._marks.get(wanted.stream)
        stream = self._streams().by_name.get(wanted.stream)
        is_beyond = mark is not None and mark.run == wanted.run and mark.end >= wanted.end
        return is_beyond or (stream is not None and wanted.run in stream.ended)

    def _is_starved(self, name: str) -> bool:
        stream = self._streams().by_name.get(name)
        now = time.monotonic()
        if (packets := stream.totals.packets if stream else 0) != self._progress[0]:
            self._progress = packets, now
        return now - self._progress[1] > SILENCE_S

    def _forget(self, names: list[str]) -> None:
        for offer in self.finals:
            if offer.id in names:
                self._sent[offer.window.stream] = offer.window.take()
        self.finals = deque(offer for offer in self.finals if offer.id not in names)
        self._weigh()

    def _report(self, number: int) -> None:
        self._report_at = time.monotonic() + BEAT_EVERY_S
        streams = self._streams().by_name
        for kept in self._marks, self._newest, self._sent:
            for name in kept.keys() - streams.keys():
                del kept[name]
        running = [(name, s.run.name) for name, s in streams.items() if s.run and not s.is_idle]
        # A run that had a final window for falling silent, and has gone on since, no longer has.
        if stale := [m.final for m in map(_mark_of, self.finals) if m[:2] in running]:
            self.finals = deque(offer for offer in self.finals if offer.id not in stale)
            self._weigh()
        self._to_head.say(
            "report",
            round=number,
            newest=[self._marks[name] for name in self._newest],
            finals=[_mark_of(offer) for offer in self.finals],
            running=running,
        )


def _mark_of(final: Offer) -> WindowId:
    counts = final.window.take()
    first, end = counts.span
    return WindowId(counts.stream, counts.run, end, _whole(counts.rig), first, final.id)


def _whole(rig: Rig) -> int:
    return math.prod(rig.whole_shape or rig.shape)
