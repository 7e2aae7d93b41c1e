"""The head and real shards, as threads with no Ray, through the ways in which a run can end."""

import logging
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import zmq

from ded_stream import Subscriber
from ded_stream.client.packet_socket import PacketSocket
from ded_stream.cluster.head import endings
from ded_stream.cluster.head.combined_status import CombinedStatus
from ded_stream.cluster.head.frame_collector import FrameCollector
from ded_stream.cluster.head.shard_rpc import ShardRpc
from ded_stream.cluster.protection import Protection
from ded_stream.cluster.shard import actor
from ded_stream.cluster.shard.actor import Shard, ShardPlan
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.corrections import Corrections
from ded_stream.packets.split_by_pixel import Divider
from ded_stream.service.running import Service
from ded_stream.service.settings import ServiceSettings
from ded_stream.service.worker.latest import Latest
from ded_stream.service.worker.publisher import Publisher
from ded_stream.transport.encryption import Authenticator
from tests.cluster.cases import array_run, whole
from tests.faults.runs import assert_same, expected, push, serving
from tests.processes import ANY_PORT, final_frame, wait_for

HOST = "127.0.0.1"
SECOND = np.arange(35).reshape(5, 7) >= 17


@pytest.fixture(autouse=True)
def keep_logs_here(monkeypatch):
    """In one process, what the head logs for a shard would be sent to the head again."""
    monkeypatch.setattr(actor, "_ToHead", lambda to_head: logging.NullHandler())


class Head:
    def __init__(self, stack, service, estimation):
        context = zmq.Context()
        stack.callback(context.destroy)
        authenticator = Authenticator(context, service.key, service.allow)
        board = ShardRpc(context, HOST, authenticator, 2)
        publisher = Publisher(context, ANY_PORT, Latest(), authenticator)
        self.members, totals = board.members, CombinedStatus(board.members, "", offer_layout=True)
        self.gather = FrameCollector(board, publisher, totals.status, service.idle)
        Service(service, None, None).start("gather", self.gather.run, stack)
        self.frames = stack.enter_context(Subscriber(publisher.endpoint))
        protection = Protection(HOST, None, None)
        self._plan = ShardPlan(2, board.endpoint, protection, service, CountSettings(), estimation)
        self._stack = stack

    def start(self, *indices):
        for index in indices:
            self._stack.enter_context(Shard(index, self._plan))
        wait_for(lambda: all(self.members[index].is_up for index in indices))

    def send(self, packets, *indices):
        for index in indices:
            pieces = (Divider(2).divide(packet)[index] for packet in packets)
            push(self.members[index].endpoint, pieces)


@contextmanager
def head_of(estimation=None, **service):
    with ExitStack() as stack:
        yield Head(stack, ServiceSettings(**service), estimation or EstimateSettings())


def test_a_final_frame_comes_without_a_shard_and_again_once_it_is_back(monkeypatch):
    monkeypatch.setattr(endings, "RETURN_S", 0.0)
    packets = array_run(5)
    with head_of() as head:
        head.start(0)
        head.send(packets, 0)
        np.testing.assert_array_equal(final_frame(head.frames)["missing"], SECOND)
        head.start(1)
        head.send(packets, 1)
        assert_same(whole(final_frame(head.frames)), expected(packets))


def test_a_shard_that_lost_the_runs_end_gives_what_it_has():
    packets = array_run(5)
    with head_of(idle=0.5) as head:
        head.start(0, 1)
        head.send(packets, 0)
        head.send(packets[:3], 1)
        frame = whole(final_frame(head.frames))
    assert frame.span == (0, 500)
    depth = np.where(SECOND, expected(packets[:3])["depth"], expected(packets)["depth"])
    np.testing.assert_array_equal(frame["depth"], depth)


def test_a_silent_run_gets_a_final_frame_and_another_when_it_goes_on():
    packets = array_run(5)
    with head_of(idle=1.0) as head:
        head.start(0, 1)
        for first, end in (0, 2), (2, 5):
            head.send(packets[first:end], 0, 1)
            assert_same(whole(final_frame(head.frames)), expected(packets[:end]))


def test_short_runs_each_get_their_final_frame_in_order():
    runs = [array_run(2, run=str(number)) for number in range(8)]
    with head_of() as head:
        head.start(0, 1)
        head.send([packet for run in runs for packet in run], 0, 1)
        assert [whole(final_frame(head.frames)).run for _ in runs] == list("01234567")


def test_a_restarted_service_shows_its_last_frame_and_goes_on_with_its_open_run(tmp_path):
    ended, still_open = array_run(2, "ended"), array_run(5)
    with head_of(state=tmp_path, idle=999) as head:
        head.start(0, 1)
        head.send(still_open[:2] + ended, 0, 1)
        final_frame(head.frames)
    with head_of(state=tmp_path, idle=999) as head:
        head.start(0, 1)
        assert_same(whole(final_frame(head.frames)), expected(ended))
        head.send(still_open[2:], 0, 1)
        assert_same(whole(final_frame(head.frames)), expected(still_open))


def test_a_window_that_cannot_be_estimated_is_counted_and_let_go(caplog):
    with head_of(EstimateSettings(corrections=Corrections(0, np.zeros((2, 2))))) as head:
        head.start(0, 1)
        head.send(array_run(2), 0, 1)
        wait_for(lambda: head.gather.stats.failed)
        wait_for(lambda: not any(member.finals for member in head.members))
    assert head.gather.stats.failed == 1
    assert "--corrections" in caplog.text


def test_direct_delivery_to_a_plain_service_says_what_is_wrong():
    with (
        serving() as service,
        pytest.raises(DedStreamError, match="--cluster"),
        PacketSocket(service.publish, delivery="direct") as connection,
    ):
        connection.send(array_run(2)[0])
