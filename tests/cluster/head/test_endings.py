"""The head and real shards, as threads with no Ray, through the ways in which a run can end."""

import numpy as np
import pytest

from ded_stream.client.packet_socket import PacketSocket
from ded_stream.cluster.head import endings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.corrections import Corrections
from tests.cluster.cases import array_run, whole
from tests.cluster.head.threads import head_of
from tests.faults.runs import assert_same, expected, serving
from tests.processes import final_frame, wait_for

SECOND = np.arange(35).reshape(5, 7) >= 17


def test_a_final_frame_comes_without_a_shard_and_again_once_it_is_back(monkeypatch):
    monkeypatch.setattr(endings, "RETURN_S", 0.0)
    packets = array_run(5)
    with head_of() as head:
        head.start_shards(0)
        head.send(packets, 0)
        np.testing.assert_array_equal(final_frame(head.frames)["missing"], SECOND)
        head.start_shards(1)
        head.send(packets, 1)
        assert_same(whole(final_frame(head.frames)), expected(packets))


def test_a_shard_that_lost_the_runs_end_gives_what_it_has():
    packets = array_run(5)
    with head_of(idle=0.5) as head:
        head.start_shards(0, 1)
        head.send(packets, 0)
        head.send(packets[:3], 1)
        frame = whole(final_frame(head.frames))
    assert frame.span == (0, 500)
    depth = np.where(SECOND, expected(packets[:3])["depth"], expected(packets)["depth"])
    np.testing.assert_array_equal(frame["depth"], depth)


def test_a_silent_run_gets_a_final_frame_and_another_when_it_goes_on():
    packets = array_run(5)
    with head_of(idle=1.0) as head:
        head.start_shards(0, 1)
        for first, end in (0, 2), (2, 5):
            head.send(packets[first:end], 0, 1)
            assert_same(whole(final_frame(head.frames)), expected(packets[:end]))


def test_short_runs_each_get_their_final_frame_in_order():
    runs = [array_run(2, run=str(number)) for number in range(8)]
    with head_of() as head:
        head.start_shards(0, 1)
        head.send([packet for run in runs for packet in run], 0, 1)
        assert [whole(final_frame(head.frames)).run for _ in runs] == list("01234567")


def test_a_restarted_service_shows_its_last_frame_and_goes_on_with_its_open_run(tmp_path):
    ended, still_open = array_run(2, "ended"), array_run(5)
    with head_of(state=tmp_path, idle=999) as head:
        head.start_shards(0, 1)
        head.send(still_open[:2] + ended, 0, 1)
        final_frame(head.frames)
    with head_of(state=tmp_path, idle=999) as head:
        head.start_shards(0, 1)
        assert_same(whole(final_frame(head.frames)), expected(ended))
        head.send(still_open[2:], 0, 1)
        assert_same(whole(final_frame(head.frames)), expected(still_open))


def test_a_window_that_cannot_be_estimated_is_counted_and_let_go(caplog):
    with head_of(EstimateSettings(corrections=Corrections(0, np.zeros((2, 2))))) as head:
        head.start_shards(0, 1)
        head.send(array_run(2), 0, 1)
        wait_for(lambda: head.collector.stats.failed)
        wait_for(lambda: not any(member.finals for member in head.members))
    assert head.collector.stats.failed == 1
    assert "--corrections" in caplog.text


def test_direct_delivery_to_a_plain_service_says_what_is_wrong():
    with (
        serving() as service,
        pytest.raises(DedStreamError, match="--cluster"),
        PacketSocket(service.publish, delivery="direct") as connection,
    ):
        connection.send(array_run(2)[0])
