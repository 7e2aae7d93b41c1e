"""One shard: the ordinary ingest and estimator, for a range of pixels, inside a Ray actor."""

import logging
import os
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, replace
from threading import Event, Thread
from typing import Self

import zmq

from ded_stream.cluster import runtime
from ded_stream.cluster.link import BEAT_EVERY_S, HeadSocket
from ded_stream.cluster.protection import Protection
from ded_stream.cluster.shard.estimator import Estimator
from ded_stream.cluster.shard.window_barrier import WindowBarrier
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.warm_up import warm_up
from ded_stream.errors import DedStreamError
from ded_stream.estimation.frames import prepare
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.ingest.role import Ingest
from ded_stream.service.running import Service
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport import sockets
from ded_stream.transport.client_socket import ClientSocket
from ded_stream.transport.encryption import Authenticator

_RETRY_S = 2.0
_MEET_HEAD_S = 20.0


@dataclass(frozen=True)
class ShardPlan:
    """All that a shard is told. Ray keeps it, to start the shard again."""

    shards: int
    head: str
    protection: Protection
    service: ServiceSettings
    counting: CountSettings
    estimation: EstimateSettings


def state_name(index: int | str, shards: int | str) -> str:
    return f"shard-{index}-of-{shards}"


class _ShardIngest(Ingest):
    def __init__(
        self,
        orders: sockets.Socket,
        service: ServiceSettings,
        counting: CountSettings,
        authenticator: Authenticator,
        to_head: HeadSocket,
        estimator: Estimator,
    ) -> None:
        self.barrier = WindowBarrier(
            orders, authenticator, to_head, estimator, lambda: self.streams
        )
        super().__init__(orders.context, service, counting, authenticator=authenticator)
        self._sample_every_s *= estimator.rarity

    def step(self, timeout_s: float) -> bool:
        is_busy = super().step(timeout_s)
        self.barrier.report_if_due()
        return is_busy

    def _open_queue(
        self, context: sockets.Context, endpoint: str, authenticator: Authenticator
    ) -> WindowBarrier:
        return self.barrier


class _ToHead(logging.Handler):
    def __init__(self, to_head: HeadSocket) -> None:
        super().__init__()
        self._to_head = to_head

    def emit(self, record: logging.LogRecord) -> None:
        self._to_head.say("log", level=record.levelno, text=self.format(record))


class Shard(Service):
    """One life of a shard."""

    def __init__(self, index: int, plan: ShardPlan) -> None:
        state = plan.service.state and plan.service.state / state_name(index, plan.shards)
        host = plan.protection.shard_host or runtime.node_address()
        service = replace(plan.service, listen=f"tcp://{host}:0", state=state)
        super().__init__(service, plan.counting, plan.estimation)
        self._index, self._plan = index, plan

    def __enter__(self) -> Self:
        plan, service, life = self._plan, self._settings, uuid.uuid4().hex
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy)
            keys = plan.protection.link_keys(service)
            orders = self._meet_head(context, keys | {"routing_id": life.encode()})
            to_head = HeadSocket(context, plan.head, keys, self._index, life)
            logger, handler = logging.getLogger("ded_stream"), _ToHead(to_head)
            logger.setLevel(logging.INFO)
            logger.addHandler(handler)
            stack.callback(logger.removeHandler, handler)
            authenticator = Authenticator(
                context, service.key, service.allow, plan.protection.input_pair
            )
            if service.key or plan.protection.input_pair:
                self.start("guard", authenticator.run, stack)
            prepare(plan.estimation)
            prepare(EstimateSettings(returns=plan.estimation.returns, misfit=True))  # For quality.
            warm_up()
            estimator = Estimator(to_head, plan.estimation, plan.shards)
            ingest = _ShardIngest(orders, service, plan.counting, authenticator, to_head, estimator)
            stack.callback(ingest.close)

            def beat(stop: Event) -> None:
                while True:
                    owed = ingest.barrier.round
                    to_head.say("beat", status=ingest.status(), owed=owed, pid=os.getpid())
                    if stop.wait(BEAT_EVERY_S):
                        return

            self.start("estimator", estimator.run, stack)
            self.start("beat", beat, stack)
            self.start("ingest", ingest.run, stack)
            self._stack = stack.pop_all()
        return self

    def _meet_head(self, context: sockets.Context, options: dict[str, bytes]) -> sockets.Socket:
        line = ClientSocket(context, zmq.DEALER, self._plan.head, "--cluster", options)
        for _ in range(int(_MEET_HEAD_S)):
            line.check(1.0)
            if line.has_met:
                return line.socket
        raise DedStreamError(
            f"it cannot reach the service at {self._plan.head}: open every port between the nodes"
        )


class ShardActor:
    """What Ray runs. If a thread dies so does the process, and Ray starts another."""

    def __init__(self, index: int, plan: ShardPlan) -> None:
        self._problem: str | None = None
        self._tried, self._stop = Event(), Event()
        self._thread = Thread(target=self._live, args=(index, plan), daemon=True)
        self._thread.start()

    def problem(self) -> str | None:
        """Why it has not started, if it has not. It goes on trying."""
        self._tried.wait()
        return self._problem

    def stop(self) -> str | None:
        """Finish as a service does. Returns what went wrong."""
        self._stop.set()
        self._thread.join()
        return self._problem

    def _live(self, index: int, plan: ShardPlan) -> None:
        while not self._stop.is_set():
            try:
                with Shard(index, plan) as shard:
                    self._problem = None
                    self._tried.set()
                    while not self._stop.wait(0.25):
                        self._die_with(shard)
            except Exception as error:  # Its last life may still hold the lock on its state.
                self._problem = str(error) or type(error).__name__
                self._tried.set()
                self._stop.wait(_RETRY_S)

    def _die_with(self, shard: Shard) -> None:
        try:
            shard.wait(0)
        except DedStreamError:
            self._stop.wait(BEAT_EVERY_S)  # Lets the log reach the head.
            os._exit(1)
