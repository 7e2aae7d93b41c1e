"""The HTTP API, warnings and rig flags on a head with real shards."""

import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ded_stream.client.packet_socket import PacketSocket
from ded_stream.cluster.parts import join, make_part
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.model.background import BackgroundShape
from ded_stream.packets.split_by_pixel import Divider
from ded_stream.pipeline import count_packets, estimate_packets
from ded_stream.service.worker import warning_log
from tests.cluster.cases import array_run, scan_run, whole
from tests.cluster.head.threads import ThreadedHead, head_of
from tests.faults.runs import assert_same, push
from tests.processes import final_frame, http, wait_for
from tests.service.moving_wall import PERIODS, MovingWall, next_frame_of
from tests.service.web.test_api import (
    COUNTING,
    DEFAULTS,
    assert_follows_a_moved_wall,
    assert_reports_the_estimators_warnings,
)


def test_a_moved_wall_warns_and_a_reset_or_a_window_cures_it(caplog, monkeypatch):
    monkeypatch.setattr(warning_log, "CLEAR_AFTER_S", 0.0)
    with head_of(counting=COUNTING, idle=999) as head:
        head.start_shards(0, 1)
        with PacketSocket(head.listener.endpoint) as connection:
            live = SimpleNamespace(url=head.web.url, connection=connection, frames=head.frames)
            assert_follows_a_moved_wall(live, caplog)


def test_the_estimators_warnings_reach_the_log_and_the_metrics(caplog):
    with head_of(counting=COUNTING, idle=999) as head:
        head.start_shards(0, 1)
        with PacketSocket(head.listener.endpoint) as connection:
            live = SimpleNamespace(url=head.web.url, connection=connection, frames=head.frames)
            assert_reports_the_estimators_warnings(live, caplog)


def test_what_a_shard_cannot_do_is_refused_and_changes_nothing():
    with head_of(counting=COUNTING, idle=999) as head:
        url = f"{head.web.url}/api/settings"
        assert http(f"{head.web.url}/healthz")[::2] == (503, b"no shard is up\n")
        assert http(url, "PATCH", {"window": 1}).status == 503
        head.start_shards(0, 1)
        assert http(f"{head.web.url}/healthz").status == 200
        head.send(MovingWall().packets(1), 0, 1)
        assert head.frames.receive(120) is not None
        for change, cause in [
            ({"reconstruct": True, "window": 1}, "--reconstruct uses a pixel's neighbours"),
            ({"pool": 1}, "--pool uses a pixel's neighbours"),
            ({"exclude": "0ns:1ms"}, "--exclude"),
            ({"window": "1000h"}, "memory"),
        ]:
            answer = http(url, "PATCH", change)
            assert answer.status == 400
            assert cause in answer.json["error"]
        assert http(url).json == DEFAULTS


def test_a_shard_that_was_down_catches_up_with_a_reset_and_new_settings():
    wall = MovingWall()
    before = wall.packets(3)
    with head_of(counting=COUNTING, idle=999) as head:
        head.start_shards(0)
        head.send(before, 0)
        api = f"{head.web.url}/api"
        wait_for(lambda: [s["totals"]["packets"] for s in http(f"{api}/streams").json] == [3])
        assert http(f"{api}/streams/wall/reset", "POST").status == 200
        assert http(f"{api}/settings", "PATCH", {"window": 1, "exclude": "0:1ns"}).status == 200
        head.start_shards(1)
        head.send(before, 1)
        wait_for(lambda: head.members[1].status["streams"].get("wall", {}).get("packets") == 3)
        with PacketSocket(head.listener.endpoint) as connection:
            frame = whole(next_frame_of(wall, connection, head.frames, 2, depth=7.0))
        assert head.members[1].status["counting"]["window"] == 1
    assert frame.span == (3 * PERIODS, 5 * PERIODS)
    assert frame.settings["exclude_s"] == [[0, 1e-9]]
    assert abs(frame.time_s - time.time()) < 600
    np.testing.assert_allclose(frame["depth"], 7.0, atol=0.05)


@pytest.mark.parametrize("run", [lambda: array_run(20), scan_run])
def test_rig_flags_and_a_background_give_the_frame_of_one_process(run):
    true = run()[0].rig.replace(jitter_s=0.3e-9)
    wrong = true.replace(dead_time_s=10e-9, jitter_s=None)
    flags = ReadOptions(dead_time=true.dead_time_s, jitter=true.jitter_s)
    estimation = EstimateSettings(background=BackgroundShape(0, 10e-9, np.linspace(1, 2, 10)))
    with head_of(estimation, rig=flags) as head:
        head.start_shards(0, 1)
        push(head.listener.endpoint, [packet._replace(rig=wrong) for packet in run()])
        frame = whole(final_frame(head.frames))
    (alone,) = estimate_packets([p._replace(rig=true) for p in run()], None, estimation)
    assert frame.settings["rig"] == true.as_dict()
    assert_same(frame, alone)


def test_a_head_and_its_shards_work_over_ipv6(monkeypatch):
    monkeypatch.setattr(ThreadedHead, "node", "::1")
    with head_of(listen="tcp://[::1]:0", publish="tcp://[::1]:0") as head:
        head.start_shards(0, 1)
        assert head.plan.head.startswith("tcp://[::1]:")
        with PacketSocket(head.publisher.endpoint, delivery="direct") as connection:
            for packet in array_run(2):
                connection.send(packet)
        assert whole(final_frame(head.frames)).span == (0, 200)


def test_a_joined_frame_has_each_warning_once_and_the_latest_time():
    (packet,) = array_run(1)
    doubt = {"code": "file", "message": "A doubt."}
    misfits = [[], *([{"code": "misfit", "message": f"Evidence {n}."}] for n in (1, 2))]
    parts = [
        replace(make_part(counts, EstimateSettings()), warnings=[doubt, *own], time_s=time_s)
        for piece, own, time_s in zip(Divider(3).divide(packet), misfits, (1, 3, 2), strict=True)
        for counts in count_packets([piece])
    ]
    frame = join(parts, mark_missing=False)
    assert frame.warnings == [doubt, {"code": "misfit", "message": "In 2 of 3 shards: Evidence 1."}]
    assert frame.time_s == 3
