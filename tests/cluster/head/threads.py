"""A real head and two real shards, as threads with no Ray."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest.mock import patch

from ded_stream import Subscriber
from ded_stream.cluster.head.roles import Head
from ded_stream.cluster.shard import actor
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.packets.split_by_pixel import Divider
from ded_stream.service.settings import ServiceSettings
from tests.faults.runs import push
from tests.processes import ANY_PORT, wait_for


class ThreadedHead(Head):
    """Its shards start when a test says so."""

    node = "127.0.0.1"

    def _join_cluster(self):
        return 2, self.node

    def _load(self):
        self._shards = []
        self._stack.callback(self._stop_shards)

    def _stop_shards(self):
        """All at once, since a run's final frame waits for each of them."""
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(actor.Shard.__exit__, self._shards))

    def start_shards(self, *indices):
        for index in indices:
            self._shards.append(actor.Shard(index, self.plan).__enter__())
        wait_for(lambda: all(self.members[index].is_up for index in indices))

    def send(self, packets, *indices):
        for index in indices:
            pieces = (Divider(2).divide(packet)[index] for packet in packets)
            push(self.members[index].endpoint, pieces)


@contextmanager
def head_of(estimation=None, counting=None, **service):
    ports = {"listen": ANY_PORT, "publish": ANY_PORT, "http": "127.0.0.1:0"}
    settings = ServiceSettings(**(ports | service))
    with (
        # In one process, what the head logs for a shard would be sent to the head again.
        patch.object(actor, "_ToHead", lambda to_head: logging.NullHandler()),
        ThreadedHead(
            settings, counting or CountSettings(), estimation or EstimateSettings()
        ) as head,
        Subscriber(head.publisher.endpoint) as head.frames,
    ):
        yield head
