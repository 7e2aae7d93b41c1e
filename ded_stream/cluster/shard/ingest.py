"""A shard's ingest: the ordinary one, which takes orders from the head and not from a worker."""

import os

from ded_stream.bounded_map import BoundedMap
from ded_stream.cluster.link import HeadSocket, Message
from ded_stream.cluster.shard.estimator import Estimator
from ded_stream.cluster.shard.window_barrier import WindowBarrier
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.counting.run import Run
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.service.ingest.role import Ingest
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator


class ShardIngest(Ingest):
    """`orders` is connected to the head."""

    def __init__(
        self,
        orders: sockets.Socket,
        to_head: HeadSocket,
        estimator: Estimator,
        service: ServiceSettings,
        counting: CountSettings,
        *,
        authenticator: Authenticator,
        shards: int,
    ) -> None:
        self._to_head = to_head
        self._reported_streams: set[str] = set()
        self._missed_resets: BoundedMap[str, Message] = BoundedMap(MAX_STREAMS)
        self.barrier = WindowBarrier(
            orders, authenticator, to_head, estimator, lambda: self.streams, self._obey
        )
        super().__init__(
            orders.context, service, counting, authenticator=authenticator, shards=shards
        )

    def step(self, timeout_s: float) -> bool:
        is_busy = super().step(timeout_s)
        self._make_up_resets()
        if self.streams.by_name.keys() != self._reported_streams:
            self._reported_streams = set(self.streams.by_name)
            self.beat()  # So that the head knows a stream by the time of its first frame.
        self.barrier.report_if_due()
        return is_busy

    def beat(self) -> None:
        """Any thread may call it."""
        self._to_head.say("beat", status=self.status(), owed=self.barrier.round, pid=os.getpid())

    def _open_queue(
        self, context: sockets.Context, endpoint: str, authenticator: Authenticator
    ) -> WindowBarrier:
        return self.barrier

    def _obey(self, order: Message) -> None:
        try:
            if order["kind"] == "counting":
                self.change_counting(CountSettings(**order["counting"]))
                self._to_head.reply(order)
            elif order["kind"] == "missed reset":
                self._missed_resets[order["stream"]] = order
                self._make_up_resets()
            else:
                self.reset(order["stream"])
                run = self._run_of(order["stream"])
                assert run is not None
                self._to_head.reply(order, run=run.name, period=run.horizon)
        except DedStreamError as error:
            self._to_head.reply(order, refusal=str(error))

    def _make_up_resets(self) -> None:
        """Only once the packets from before the reset, which senders kept for us, are in."""
        for stream, order in list(self._missed_resets.items()):
            run = self._run_of(stream)
            if run is not None and run.name == order["run"] and run.horizon >= order["period"]:
                del self._missed_resets[stream]
                if run.memory.start < order["period"]:
                    self.reset(stream)

    def _run_of(self, stream: str) -> Run | None:
        known = self.streams.by_name.get(stream)
        return known.run if known else None
