"""Resets and changes of settings, passed on to every shard, and to any that comes back later."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from ded_stream.bounded_map import BoundedMap
from ded_stream.cluster.head.shard_registry import ShardState
from ded_stream.cluster.head.shard_rpc import ShardRpc
from ded_stream.cluster.link import Message
from ded_stream.cluster.parts import refuse_neighbours
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.live_settings import estimation_values

_COMMAND_S = 10.0
_COMPILE_S = 300.0


class ShardControl:
    """Any thread may use it, but only the collector's may call `catch_up`."""

    def __init__(self, rpc: ShardRpc, counting: CountSettings) -> None:
        self.counting = counting
        self._rpc = rpc
        self._resets: BoundedMap[str, Message] = BoundedMap(MAX_STREAMS)
        self._caught_up_at: dict[int, float] = {}

    def command(self, command: dict[str, Any]) -> None:
        """As ingest's commands of the same kinds."""
        if command["kind"] == "reset":
            self._reset(command["stream"])
        else:
            self._count_with(
                replace(self.counting, window=command["window"], every=command["every"])
            )

    def prepare(self, settings: EstimateSettings) -> None:
        refuse_neighbours(settings)
        _raise_refusal(self._ask("prepare", _COMPILE_S, estimation=estimation_values(settings)))

    def catch_up(self, members: Iterable[ShardState]) -> None:
        """A shard that was down has missed changes, and its checkpoint may predate a reset."""
        for member in members:
            if member.is_up and self._caught_up_at.get(member.index) != member.up_at:
                self._caught_up_at[member.index] = member.up_at
                self._rpc.tell(member, "counting", counting=asdict(self.counting))
                for stream, reset in list(self._resets.items()):
                    self._rpc.tell(member, "missed reset", stream=stream, **reset)

    def _reset(self, stream: str) -> None:
        replies = self._ask("reset", _COMMAND_S, stream=stream)
        done = [reply for reply in replies if "refusal" not in reply]
        if not done:  # A shard with none of the stream's pixels refuses, which is no fault.
            _raise_refusal(replies)
        earliest = min(done, key=lambda reply: reply["period"])
        self._resets[stream] = {"run": earliest["run"], "period": earliest["period"]}

    def _count_with(self, counting: CountSettings) -> None:
        before = self.counting
        self.counting = counting
        try:
            _raise_refusal(self._ask("counting", _COMMAND_S, counting=asdict(counting)))
        except (DedStreamError, TimeoutError):
            self.counting = before
            with suppress(TimeoutError):
                self._ask("counting", _COMMAND_S, counting=asdict(before))
            raise

    def _ask(self, kind: str, patience_s: float, **order: Any) -> list[Message]:
        """The replies of the shards that are up, and stay so."""
        asked = [
            (member, member.life, self._rpc.request(member.life, kind, **order))
            for member in self._rpc.members
            if member.is_up
        ]
        deadline = time.monotonic() + patience_s
        while any(m.is_up and m.life == life and not reply.done() for m, life, reply in asked):
            if time.monotonic() > deadline:
                raise TimeoutError("a shard does not answer")
            time.sleep(0.005)
        if not (replies := [reply.result().values for *_, reply in asked if reply.done()]):
            raise TimeoutError("no shard is up")
        return replies


def _raise_refusal(replies: list[Message]) -> None:
    for reply in replies:
        if "refusal" in reply:
            raise DedStreamError(reply["refusal"])
