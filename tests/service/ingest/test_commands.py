"""Commands to a running ingest, and what it says of its own health."""

import threading

import pytest

from ded_stream import DedStreamError, Subscriber
from ded_stream.counting.settings import CountSettings
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.service.ingest import role, window_queue
from ded_stream.service.ingest.commands import send_command
from ded_stream.service.running import Service
from ded_stream.service.settings import ServiceSettings
from tests.faults.runs import PERIODS, RIG, a_run, last_frame, push, serving
from tests.processes import ANY_PORT, wait_for

PACKET_S = PERIODS * RIG.period_s


def command(service, **fields):
    queue = service.ingest.queue
    return send_command(queue.socket.context, queue.endpoint, {}, fields)


def count(service, packets):
    total = service.totals().get("packets", 0) + len(packets)
    push(service.listen, packets)
    wait_for(lambda: service.totals().get("packets") == total, 20)


def test_a_reset_a_new_window_and_the_rig_outlive_a_restart_and_the_recording_is_whole(tmp_path):
    packets = a_run(20)
    flags = {"state": tmp_path, "record": tmp_path / "all.ded", "idle": 999}
    with serving(**flags, rig=ReadOptions(dead_time=55e-9)) as service:
        count(service, packets[:5])
        assert command(service, kind="reset", stream="rig")["streams"]["rig"]["packets"] == 5
        count(service, packets[5:10])
        changed = command(service, kind="counting", window=1.0, every=2 * PACKET_S)
        assert changed["counting"] == {"bin_width": None, "every": 2 * PACKET_S, "window": 1.0}
    with serving(**flags) as service, Subscriber(service.publish) as frames:
        assert command(service, kind="status")["counting"] == changed["counting"]
        push(service.listen, packets[10:])
        frame = last_frame(frames, packets)
    assert frame.span == (5 * PERIODS, 20 * PERIODS)
    assert frame["photons"].sum() == sum(packet.events for packet in packets[5:])
    assert frame.settings["rig"]["dead_time_s"] == 55e-9
    assert [packet.rig for packet in open_recording(tmp_path / "all.ded").packets()] == [RIG] * 20
    with serving(CountSettings(window=2.0), **flags) as service:
        assert command(service, kind="status")["counting"]["window"] == 2.0


def test_a_command_that_cannot_be_carried_out_is_refused_and_changes_nothing():
    long_packet = a_run(2)[0]._replace(span=(0, 10**6))
    with serving() as service:
        count(service, [long_packet])
        for fields, cause in [
            ({"kind": "reset", "stream": "absent"}, "no open run"),
            ({"kind": "counting", "every": -1}, "above zero"),
            ({"kind": "counting", "every": float("nan")}, "above zero"),
            ({"kind": "counting", "every": 1e-7}, "one packet spans"),
            ({"kind": "counting", "every": 0.01, "window": 1e8}, "GB of memory"),
            ({"kind": "dance"}, "does not know"),
        ]:
            with pytest.raises(DedStreamError, match=cause):
                command(service, **fields)
        assert service.ingest.streams.settings == CountSettings()


def test_windows_share_a_limit_in_bytes(monkeypatch, caplog):
    monkeypatch.setattr(role, "window_limit", lambda: 10**6)
    packets = a_run(400)[:-1]
    with serving(CountSettings(every=PACKET_S, window=400 * PACKET_S), idle=999) as service:
        count(service, packets[:300])
        window = service.ingest.streams.runs[0].memory
        wait_for(lambda: window.max_bytes == 10**6, 20)
        count(service, packets[300:])
        wait_for(lambda: "of the window fits" in caplog.text, 20)
        assert 0.9e6 < window.nbytes <= 10**6
        push(service.listen, a_run(1, "large", rig=RIG.replace(shape=(16, 16))))
        wait_for(lambda: "For 16×16 pixels they need at least" in caplog.text, 20)


def test_ingest_is_stalled_only_while_packets_wait(monkeypatch):
    monkeypatch.setattr(role, "STALL_S", 0.5)
    monkeypatch.setattr(window_queue, "MAX_UNSENT_FINALS", 1)
    monkeypatch.setattr(window_queue, "_WAIT_FOR_WORKER_S", 0)
    ports = ServiceSettings(listen=ANY_PORT, counts=ANY_PORT, http="127.0.0.1:0")
    with Service(ports, CountSettings(), None) as service:
        ingest = service.ingest
        released = threading.Event()
        with monkeypatch.context() as patch:
            patch.setattr(ingest.queue, "answer", released.wait)
            wait_for(lambda: ingest.status()["stalled"], 20)
        released.set()
        push(ingest.endpoint, a_run(1))
        wait_for(lambda: ingest.queue.is_full and ingest.status()["stalled"] is None, 20)
        push(ingest.endpoint, a_run(1, run="two"))
        wait_for(lambda: "waiting for a worker" in (ingest.status()["stalled"] or ""), 20)


@pytest.mark.parametrize(
    ("worked_s", "per_second"), [(0.002, 71), (0.02, 10), (0.09, 10), (0.3, 2)]
)
def test_how_often_frames_come_while_ingest_is_behind(worked_s, per_second):
    assert 1 / (worked_s + window_queue.rest_after(worked_s)) == pytest.approx(per_second, rel=0.01)
