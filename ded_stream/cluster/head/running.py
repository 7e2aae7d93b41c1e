"""`serve --cluster`: starting the head's threads and the shards, and stopping them in order."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from threading import Event
from typing import Any, Self

import zmq

from ded_stream.client.fanout import Fanout, at_host
from ded_stream.cluster import runtime
from ded_stream.cluster.head.combined_status import CombinedStatus
from ded_stream.cluster.head.frame_collector import FrameCollector
from ded_stream.cluster.head.shard_registry import ShardState
from ded_stream.cluster.head.shard_rpc import ShardRpc
from ded_stream.cluster.head.splitter import Splitter
from ded_stream.cluster.parts import POOL_REFUSAL
from ded_stream.cluster.protection import Protection
from ded_stream.cluster.settings import ClusterSettings
from ded_stream.cluster.shard.actor import ShardActor, ShardPlan, state_name
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.packets import split_by_pixel
from ded_stream.service.ingest.listener import Listener
from ded_stream.service.running import Service
from ded_stream.service.settings import ServiceSettings
from ded_stream.service.web.metrics import registry_for
from ded_stream.service.web.server import WebServer
from ded_stream.service.worker.latest import Latest
from ded_stream.service.worker.publisher import Publisher
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator
from ded_stream.transport.throttle import Throttle

log = logging.getLogger(__name__)

_REMIND_EVERY_S = 20.0
_STOP_S = 120.0


class ClusterService(Service):
    """As `Service`, with the counting and estimating done by shards. Use the main thread."""

    def __init__(
        self,
        settings: ServiceSettings,
        counting: CountSettings,
        estimation: EstimateSettings,
        cluster: ClusterSettings,
    ) -> None:
        if estimation.pool:
            raise DedStreamError(f"{POOL_REFUSAL}: leave out --pool or --cluster")
        for flag, given in ("--record", settings.record), ("--listen-acked", settings.listen_acked):
            if given is not None:
                raise DedStreamError(
                    f"{flag} needs every packet in one process: leave out {flag} or --cluster"
                )
        super().__init__(settings, counting, estimation)
        self._cluster, self._work = cluster, (counting, estimation)

    def __enter__(self) -> Self:
        service = self._settings
        with ExitStack() as stack:
            context, authenticator = self._open_context(service, None, stack)
            publisher = Publisher(context, service.publish, Latest(), authenticator)
            listener = Listener(context, zmq.PULL, service.listen, "--listen", authenticator)
            ray = stack.enter_context(runtime.joined(self._cluster))
            shards, node = runtime.shards_on(ray, self._cluster), runtime.node_address()
            _check_state(service, shards)
            protection = Protection.choose(service, listener.endpoint, node)
            inner, inner_guard = self._open_context(service, protection, stack)
            board = ShardRpc(inner, node, inner_guard, shards)
            members = board.members
            totals = CombinedStatus(
                members, listener.endpoint, offer_layout=protection.input_pair is None
            )
            gather = FrameCollector(board, publisher, totals.status, service.idle)
            registry = registry_for(totals, gather)
            registry.register(totals)
            self.web = WebServer(
                service.http, registry, self._ready, gather.latest, token=service.token
            )
            self.start("web", self.web.run, stack)
            self.start("gather", gather.run, stack)

            plan = ShardPlan(shards, board.endpoint, protection, _for_shards(service), *self._work)
            actors = self._start_shards(ray, plan, members)
            stack.callback(_stop_shards, ray, actors, members)
            stack.callback(gather.endings.hurry)
            self.start("supervisor", lambda stop: _supervise(ray, actors, members, stop), stack)

            outer = zmq.Context()  # Ending it waits until the shards have been handed everything.
            stack.callback(outer.destroy)
            fanout = Fanout(
                outer,
                lambda: [m.endpoint and at_host(m.endpoint, "127.0.0.1") for m in members],
                protection.input_keys(service),
            )
            self.start("splitter", Splitter(listener, fanout, totals.rejected).run, stack)
            self._ready.set()
            if service.state is None:
                log.info("With no --state, a shard that is restarted counts afresh.")
            log.info("Taking packets on %s", listener.endpoint)
            log.info("Publishing estimates on %s", publisher.endpoint)
            log.info("Ready. Dashboard on %s", self.web.url)
            self._stack = stack.pop_all()
        return self

    def _open_context(
        self, service: ServiceSettings, protection: Protection | None, stack: ExitStack
    ) -> tuple[sockets.Context, Authenticator]:
        context, pair = zmq.Context(), protection.link_pair if protection else None
        stack.callback(context.destroy)
        authenticator = Authenticator(context, service.key, service.allow, pair)
        if service.key or pair:
            self.start("guard", authenticator.run, stack)
        return context, authenticator

    def _start_shards(
        self, ray: runtime.Ray, plan: ShardPlan, members: list[ShardState]
    ) -> list[Any]:
        kind = ray.remote(num_cpus=1, max_restarts=-1, max_task_retries=-1)(ShardActor)
        spread = kind.options(scheduling_strategy="SPREAD")
        actors = [spread.remote(index, plan) for index in range(plan.shards)]
        starting = {actor.problem.remote(): index for index, actor in enumerate(actors)}
        split_by_pixel.warm_up()
        remind_at = time.monotonic() + _REMIND_EVERY_S
        while starting or not all(member.is_up for member in members):
            self.wait(0.05)
            for done in ray.wait(list(starting), num_returns=len(starting) or 1, timeout=0)[0]:
                if (problem := _problem(ray, done)) is not None:
                    raise DedStreamError(f"shard {starting[done]} cannot start: {problem}")
                del starting[done]
            if time.monotonic() > remind_at:
                remind_at += _REMIND_EVERY_S
                log.warning(
                    "Waiting for %d shards. Each takes one CPU, and Ray has %d in all.",
                    sum(not member.is_up for member in members),
                    ray.cluster_resources().get("CPU", 0),
                )
        return actors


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


def _for_shards(service: ServiceSettings) -> ServiceSettings:
    """Shards have another working folder, and no use for the token."""
    state, key, allow = (
        path and path.absolute() for path in (service.state, service.key, service.allow)
    )
    return replace(service, state=state, key=key, allow=allow, token=None)


def _check_state(service: ServiceSettings, shards: int) -> None:
    if service.state is None:
        return
    others = [path.parent.name for path in service.state.glob(f"{state_name('*', '*')}/checkpoint")]
    counts = {name.rpartition("-")[2] for name in others} - {str(shards)}
    if counts or (service.state / "checkpoint").exists():
        before = f"--shards {counts.pop()}" if counts else "no --cluster"
        raise DedStreamError(
            f"the checkpoints in {service.state} were made with {before}: "
            "start as it was, or give --state another folder"
        )
