"""`serve --cluster`: the head, with shards that Ray starts, restarts and stops."""

import logging
import time
from functools import partial
from threading import Event
from typing import Any

from ded_stream.cluster import runtime
from ded_stream.cluster.head.roles import Head
from ded_stream.cluster.head.shard_registry import ShardState
from ded_stream.cluster.settings import ClusterSettings
from ded_stream.cluster.shard.actor import ShardActor
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport.throttle import Throttle

log = logging.getLogger(__name__)

_REMIND_EVERY_S = 20.0
_STOP_S = 120.0


class ClusterService(Head):
    """As `Service`, with the counting and estimating done by shards on Ray. Use the main thread."""

    def __init__(
        self,
        settings: ServiceSettings,
        counting: CountSettings,
        estimation: EstimateSettings,
        cluster: ClusterSettings,
    ) -> None:
        super().__init__(settings, counting, estimation)
        self._cluster = cluster

    def _join_cluster(self) -> tuple[int, str]:
        self._ray = self._stack.enter_context(runtime.joined(self._cluster))
        return runtime.shards_on(self._ray, self._cluster), runtime.node_address()

    def _load(self) -> None:
        kind = self._ray.remote(num_cpus=1, max_restarts=-1, max_task_retries=-1)(ShardActor)
        spread = kind.options(scheduling_strategy="SPREAD")
        actors = [spread.remote(index, self.plan) for index in range(self.plan.shards)]
        super()._load()
        self._wait_for_shards(actors)
        self._stack.callback(_stop_shards, self._ray, actors, self.members)
        self.start("supervisor", partial(_supervise, self._ray, actors, self.members))

    def _wait_for_shards(self, actors: list[Any]) -> None:
        ray = self._ray
        starting = {actor.problem.remote(): index for index, actor in enumerate(actors)}
        remind_at = time.monotonic() + _REMIND_EVERY_S
        while starting or not all(member.is_up for member in self.members):
            self.wait(0.05)
            for done in ray.wait(list(starting), num_returns=len(starting) or 1, timeout=0)[0]:
                if (problem := _problem(ray, done)) is not None:
                    raise DedStreamError(f"shard {starting[done]} cannot start: {problem}")
                del starting[done]
            if time.monotonic() > remind_at:
                remind_at += _REMIND_EVERY_S
                log.warning(
                    "Waiting for %d shards. Each takes one CPU, and Ray has %d in all.",
                    sum(not member.is_up for member in self.members),
                    ray.cluster_resources().get("CPU", 0),
                )


def _supervise(ray: runtime.Ray, actors: list[Any], members: list[ShardState], stop: Event) -> None:
    """Ray restarts the shards. This only says why one stays down."""
    asked: dict[int, Any] = {}
    throttle = Throttle(log, _REMIND_EVERY_S)
    while not stop.wait(1.0):
        for member in members:
            if not member.is_up and member.index not in asked:
                asked[member.index] = actors[member.index].problem.remote()
        for index, question in list(asked.items()):
            if ray.wait([question], timeout=0)[0] and (problem := _problem(ray, asked.pop(index))):
                throttle.warn(str(index), "Shard %d cannot start again: %s", index, problem)


def _stop_shards(ray: runtime.Ray, actors: list[Any], members: list[ShardState]) -> None:
    stopping = {actors[m.index].stop.remote(): m.index for m in members if m.is_up}
    deadline = time.monotonic() + _STOP_S
    problems = []
    while any(members[index].is_up for index in stopping.values()) and time.monotonic() < deadline:
        for done in ray.wait(list(stopping), timeout=0.25)[0]:
            index = stopping.pop(done)
            if (problem := _problem(ray, done)) is not None:
                problems.append(f"shard {index}: {problem}")
    if problems:
        raise DedStreamError(problems[0])


def _problem(ray: runtime.Ray, question: Any) -> str | None:
    try:
        answer: str | None = ray.get(question)
    except ray.exceptions.RayError as error:
        return f"{runtime.last_line(error)}. Has every node the same ded-stream?"
    return answer
