"""When a run's final frame can be made, and from which shards.

Usually every shard offers the same final window. But one may be down, or have restarted with
less than the others, or have found the run idle when they did not.
"""

import time
from typing import NamedTuple

from ded_stream.bounded_map import BoundedMap
from ded_stream.client.fanout import RETURN_S
from ded_stream.cluster.head.shard_registry import ShardState, owners
from ded_stream.cluster.link import SILENCE_S, WindowId

_REMEMBERED = 4096
_KEEP_ORDER_S = 10.0

RunName = tuple[str, str]


class Ending(NamedTuple):
    mark: WindowId
    """Of the offer that reaches furthest."""
    offers: dict[int, WindowId]
    """By shard: those that can go in the frame."""


class Endings:
    def __init__(self, members: list[ShardState], idle_s: float) -> None:
        self._started_at = time.monotonic()
        self._members = members
        self._down_s = RETURN_S
        self._empty_s = idle_s + SILENCE_S
        self._pending: dict[RunName, tuple[WindowId, float]] = {}
        self._published: BoundedMap[RunName, int] = BoundedMap(_REMEMBERED)

    def hurry(self) -> None:
        """The service is stopping, so a shard that has nothing will not get anything."""
        self._down_s = 0.0
        self._empty_s = SILENCE_S

    def next_due(self, now: float) -> Ending | None:
        self._follow(now)
        waiting: set[str] = set()
        for mark, since in self._pending.values():
            members = owners(self._members, mark)
            if mark.stream not in waiting and all(
                self._is_settled(member, mark, now - max(since, member.up_at), now)
                for member in members
            ):
                return Ending(mark, self.offers(mark))
            if self._keeps_order(mark, since, now):
                waiting.add(mark.stream)
        return None

    def offers(self, mark: WindowId) -> dict[int, WindowId]:
        """A window that stops short still fits the frame: the rest of its time was unwatched."""
        found = {member.index: _offer_of(member, mark) for member in self._members}
        return {
            index: offer
            for index, offer in found.items()
            if offer is not None and mark.first <= offer.end <= mark.end
        }

    def note_published(self, mark: WindowId) -> None:
        self._published[mark[:2]] = mark.end

    def is_over(self, mark: WindowId) -> bool:
        """Whether a final frame that reaches this far has been published."""
        return mark.end <= self._published.get(mark[:2], -1)

    def holds_back(self, mark: WindowId, now: float) -> bool:
        """Whether a window that is not final comes too late, or must wait for an earlier run."""
        self._follow(now)
        return self.is_over(mark) or any(
            mark.end <= final.end if final.run == mark.run else self._keeps_order(final, since, now)
            for final, since in self._pending.values()
            if final.stream == mark.stream
        )

    def _keeps_order(self, mark: WindowId, since: float, now: float) -> bool:
        members = owners(self._members, mark)
        return now - since < _KEEP_ORDER_S and all(member.is_up for member in members)

    def _follow(self, now: float) -> None:
        offered = [mark for member in self._members if member.is_up for mark in member.finals]
        furthest: dict[RunName, WindowId] = {}
        for mark in offered:
            if not self.is_over(mark) and mark.end >= furthest.get(mark[:2], mark).end:
                furthest[mark[:2]] = mark
        before = self._pending
        self._pending = {name: before[name] for name in before if name in furthest}
        for name, mark in furthest.items():
            if name not in before or before[name][0].end != mark.end:
                self._pending[name] = mark, now

    def _is_settled(self, member: ShardState, mark: WindowId, waited_s: float, now: float) -> bool:
        if not member.is_up:
            return now - max(member.heard_at, self._started_at) > self._down_s
        if mark[:2] in member.running:
            return False
        if (offer := _offer_of(member, mark)) is None:
            return waited_s > self._empty_s
        return offer.end == mark.end or waited_s > SILENCE_S


def _offer_of(member: ShardState, mark: WindowId) -> WindowId | None:
    own = [offer for offer in member.finals if offer[:2] == mark[:2]]
    return own[-1] if own and member.is_up else None
