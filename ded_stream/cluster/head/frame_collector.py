"""The head's worker: it has the shards estimate one window, and publishes the whole frame."""

import time
from collections.abc import Callable
from threading import Condition, Event

from ded_stream.bounded_map import BoundedMap
from ded_stream.cluster.head import remote_counts
from ded_stream.cluster.head.endings import Ending, Endings
from ded_stream.cluster.head.shard_control import ShardControl
from ded_stream.cluster.head.shard_registry import owners
from ded_stream.cluster.head.shard_rpc import Answer, ShardRpc
from ded_stream.cluster.link import WindowId
from ded_stream.cluster.parts import join
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.ingest.status import IngestStatus
from ded_stream.service.live_settings import estimation_values
from ded_stream.service.worker.latest import Result
from ded_stream.service.worker.publisher import Publisher
from ded_stream.service.worker.stats import STATUS_EVERY_S
from ded_stream.wire.frames import decode_frame, encode_frame

_LONGEST_TURN_S = 30.0

Parts = dict[int, Answer]


class FrameCollector:
    """Belongs to one thread once that has started, except for `stats` and what `Control` uses."""

    def __init__(
        self,
        rpc: ShardRpc,
        control: ShardControl,
        publisher: Publisher,
        status: Callable[[], IngestStatus],
        estimation: EstimateSettings,
        idle_s: float,
    ) -> None:
        self.estimation = estimation
        self.latest = publisher.latest
        self.stats = publisher.stats
        self.endings = Endings(rpc.members, idle_s)
        self._rpc = rpc
        self._members = rpc.members
        self._control = control
        self._publisher = publisher
        self._status = status
        # Each stream's last window, the longest ago first.
        self._tried: BoundedMap[str, WindowId] = BoundedMap(MAX_STREAMS)
        self._partial: dict[str, tuple[WindowId, Parts]] = {}  # Final frames that lack a shard.
        self._turn_ended = Condition()
        self._serial = 0
        self._status_at = 0.0
        self._layout: list[str | None] = []

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            self._clear_late_finals()
            if (ending := self.endings.next_due(time.monotonic())) is not None:
                self._make_final(ending, {})
            elif self._next_window() is not None:
                self._make_window()
            else:
                self._wait()
            with self._turn_ended:
                self._turn_ended.notify_all()

    def prepare(self, settings: EstimateSettings) -> None:
        self._control.prepare(settings)

    def use(self, settings: EstimateSettings) -> None:
        with self._turn_ended:
            self.estimation = settings
            self._turn_ended.wait(_LONGEST_TURN_S)

    def _wait(self) -> None:
        self._rpc.listen(self._publisher.socket)
        self._control.catch_up(self._members)
        self._publisher.greet()
        layout = [member.endpoint for member in self._members]
        if layout != self._layout or time.monotonic() >= self._status_at:
            self._layout = layout
            self._status_at = time.monotonic() + STATUS_EVERY_S - 0.1
            self.stats.note_ingest(self._status())
            self._publisher.publish_status()

    def _estimate(self, marks: dict[int, WindowId]) -> Parts:
        """Every part of a frame has the same settings, since the orders carry them."""
        values = estimation_values(self.estimation)
        orders = {index: {"mark": mark, "estimation": values} for index, mark in marks.items()}
        return self._rpc.ask("make", orders, self._wait)

    def _next_window(self) -> WindowId | None:
        """Of the stream that has waited longest, the furthest that any shard has come."""
        now = time.monotonic()
        turns = {name: turn for turn, name in enumerate(self._tried)}
        marks = {mark for member in self._members if member.is_up for mark in member.newest}
        fresh = [m for m in marks if self._is_new(m) and not self.endings.holds_back(m, now)]
        return min(fresh, key=lambda mark: (turns.get(mark.stream, -1), -mark.end), default=None)

    def _is_new(self, mark: WindowId) -> bool:
        tried = self._tried.get(mark.stream)
        return tried is None or tried.run != mark.run or tried.end < mark.end

    def _make_window(self) -> None:
        held = [member for member in self._members if member.is_up]
        self._rpc.ask("hold", {member.index: {} for member in held}, self._wait)
        mark = self._next_window()
        makers = [member.index for member in owners(self._members, mark)] if mark else []
        for member in held:
            if member.index >= len(makers):
                self._rpc.tell(member, "release")
        if mark is None:
            return
        self._tried[mark.stream] = mark
        answers = self._estimate({index: mark for index in makers if self._members[index].is_up})
        parts = _of_kind("part", answers)
        if parts and not self._has_failed(answers) and not _of_kind("passed", answers):
            self._publish(parts)

    def _make_final(self, ending: Ending, made: Parts) -> None:
        answers = self._estimate(ending.offers)
        parts = _of_kind("part", answers)
        if not self._has_failed(answers):
            if len(parts) < len(ending.offers):  # A shard has gone, or its run goes on after all.
                self._wait()
                return
            self._publish(parts := made | parts)
            if len(parts) < len(owners(self._members, ending.mark)):
                self._partial[ending.mark.stream] = ending.mark, parts
        else:
            self._partial.pop(ending.mark.stream, None)
        self.endings.note_published(ending.mark)

    def _clear_late_finals(self) -> None:
        """A shard that is back may complete a final frame. Other offers of it are not needed."""
        for stream, (mark, made) in list(self._partial.items()):
            late = {i: offer for i, offer in self.endings.offers(mark).items() if i not in made}
            if self.latest.get(stream) is None:
                del self._partial[stream]
            elif late:
                self._make_final(Ending(mark, late), made)
        for member in self._members:
            if over := [mark.final for mark in member.finals if self._is_spent(mark, member.index)]:
                self._rpc.tell(member, "done", finals=over)
                member.finals = [mark for mark in member.finals if mark.final not in over]

    def _is_spent(self, offer: WindowId, shard: int) -> bool:
        mark, made = self._partial.get(offer.stream, (None, {}))
        is_needed = mark and shard not in made and self.endings.offers(mark).get(shard) == offer
        return self.endings.is_over(offer) and not is_needed

    def _has_failed(self, answers: Parts) -> bool:
        for answer in _of_kind("failed", answers).values():
            self.stats.note_failure(answer.values["why"])
            return True
        return False

    def _publish(self, parts: Parts) -> None:
        began = time.monotonic()
        pieces = [decode_frame(parts[shard].frames[0]) for shard in sorted(parts)]  # type: ignore[arg-type]
        frame = join(pieces, mark_missing=True)
        counts = remote_counts.counts_of(frame, parts, self._rpc)
        message = encode_frame(frame)
        self.stats.note_frame(
            frame.stream,
            spent_s=max(part.values["spent_s"] for part in parts.values()),
            lag_s=max(part.values["lag_s"] for part in parts.values()) + time.monotonic() - began,
        )
        self._serial += 1
        self._partial.pop(frame.stream, None)
        self._publisher.publish(Result(frame, counts, message, self._serial, time.time()))


def _of_kind(kind: str, answers: Parts) -> Parts:
    return {shard: answer for shard, answer in answers.items() if answer.values["kind"] == kind}
