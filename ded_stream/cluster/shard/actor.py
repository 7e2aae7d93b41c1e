"""One shard: the ordinary ingest and estimator, for a range of pixels, inside a Ray actor."""

import logging
import os
import uuid
from dataclasses import dataclass, replace
from threading import Event, Thread

import zmq

from ded_stream.cluster import runtime
from ded_stream.cluster.link import BEAT_EVERY_S, HeadSocket, any_port_of
from ded_stream.cluster.protection import Protection
from ded_stream.cluster.shard.estimator import Estimator
from ded_stream.cluster.shard.ingest import ShardIngest
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.warm_up import warm_up
from ded_stream.errors import DedStreamError
from ded_stream.estimation.frames import prepare
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.runner import Runner
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport import sockets
from ded_stream.transport.client_socket import ClientSocket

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


class _ToHead(logging.Handler):
    def __init__(self, to_head: HeadSocket) -> None:
        super().__init__()
        self._to_head = to_head

    def emit(self, record: logging.LogRecord) -> None:
        self._to_head.say("log", level=record.levelno, text=self.format(record))


class Shard(Runner):
    """One life of a shard."""

    def __init__(self, index: int, plan: ShardPlan) -> None:
        state = plan.service.state and plan.service.state / state_name(index, plan.shards)
        host = plan.protection.shard_host or runtime.node_address()
        super().__init__(replace(plan.service, listen=any_port_of(host), state=state))
        self._index = index
        self._plan = plan

    def _open(self) -> None:
        plan = self._plan
        life = uuid.uuid4().hex
        context = self._new_context()
        keys = plan.protection.link_keys(self._settings)
        orders = self._meet_head(context, keys | {"routing_id": life.encode()})
        self._to_head = HeadSocket(context, plan.head, keys, self._index, life)
        self._log_to_head()
        self._estimator = Estimator(self._to_head, plan.estimation, plan.shards)
        self._ingest = ShardIngest(
            orders,
            self._to_head,
            self._estimator,
            self._settings,
            plan.counting,
            authenticator=self._authenticate(context, plan.protection.input_pair),
            shards=plan.shards,
        )
        self._stack.callback(self._ingest.close)

    def _load(self) -> None:
        prepare(self._plan.estimation)
        warm_up()

    def _start_roles(self) -> None:
        self.start("estimator", self._estimator.run)
        self.start("beat", self._beat)
        self.start("ingest", self._ingest.run)

    def _announce(self) -> None:
        """The head does so, at the first beat."""

    def _beat(self, stop: Event) -> None:
        self._ingest.beat()
        while not stop.wait(BEAT_EVERY_S):
            self._ingest.beat()

    def _log_to_head(self) -> None:
        logger = logging.getLogger("ded_stream")
        handler = _ToHead(self._to_head)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        self._stack.callback(logger.removeHandler, handler)

    def _meet_head(self, context: sockets.Context, options: dict[str, bytes]) -> sockets.Socket:
        client = ClientSocket(context, zmq.DEALER, self._plan.head, "--cluster", options)
        for _ in range(int(_MEET_HEAD_S)):
            client.check(1.0)
            if client.has_met:
                return client.socket
        raise DedStreamError(
            f"it cannot reach the service at {self._plan.head}: open every port between the nodes"
        )


class ShardActor:
    """What Ray runs. If a thread dies so does the process, and Ray starts another."""

    def __init__(self, index: int, plan: ShardPlan) -> None:
        self._problem: str | None = None
        self._tried = Event()
        self._stop = Event()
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
