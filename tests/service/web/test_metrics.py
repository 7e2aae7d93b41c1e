"""The metrics of a real service, against streams whose contents are known."""

import re
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

import ded_stream
from ded_stream import Rig, Subscriber
from ded_stream.client.packet_socket import PacketSocket
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.model.packet import Packet, as_run
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene
from ded_stream.wire.packets import encode_packet
from tests.processes import Role, final_frame, wait_for

RIG = Rig(
    shape=(1, 1),
    period_s=100e-9,
    tick_s=10e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)
AWKWARD_NAMES = ['"} 1\nded_fake{a="', "back\\slash\\", "\\n", "nul\0\r\t", "é🔦 #,={}", "x" * 255]


@pytest.fixture(scope="module")
def service():
    with Role("serve", "--every", "1s", "--idle", "1000s") as role:
        yield role


def send(role, packets):
    with PacketSocket(role.listen) as connection:
        for packet in packets:
            connection.send(packet)


def three_events(stream, seq, *, end=False):
    """Ten periods. The second event comes 10 ns after the first, inside its dead time."""
    period, tick = np.array([[2, 2, 5], [1000, 2000, 1000]], np.uint32)
    span = 10 * seq, 10 * seq + 10
    return Packet(RIG, span, period, tick, stream=stream, run="r", seq=seq, end=end)


def samples(role):
    families = text_string_to_metric_families(role.get("/metrics")[1])
    return [sample for family in families for sample in family.samples]


def values(role, stream):
    return {s.name: s.value for s in samples(role) if s.labels == {"stream": stream}}


def test_every_packet_is_accounted_for(service):
    began = time.monotonic()
    send(service, [three_events("known", seq) for seq in (0, 1, 1, 1, 1, 5, 3, 4, 6)])
    wait_for(lambda: service.metric("ded_packets_total", stream="known") == 4)
    found = values(service, "known")
    assert 0 <= found.pop("ded_last_packet_age_seconds") < time.monotonic() - began
    assert found == {
        "ded_packets_total": 4,
        "ded_events_total": 12,
        "ded_events_masked_total": 4,
        "ded_packets_lost_total": 3,
        "ded_packets_late_total": 2,
        "ded_packets_repeated_total": 3,
        "ded_unwatched_periods_total": 30,
        "ded_windows_skipped_total": 0,
        "ded_run_ended": 0,
        "ded_dead_time_mismatch": 0,
    }
    send(service, [three_events("known", 7, end=True)])
    wait_for(lambda: service.metric("ded_run_ended", stream="known") == 1)


def test_rejects_start_at_zero_and_are_counted_by_reason(service):
    good = three_events("refused", 0)
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(service.listen)
        socket.send(b"stray")
        for _ in range(2):
            socket.send_multipart(encode_packet(good._replace(tick=good.tick + 10_000)))
    wait_for(lambda: service.metric("ded_packets_rejected_total") == 3)
    found = {s.labels["reason"]: s.value for s in samples(service) if "reason" in s.labels}
    source = "".join(f.read_text("utf-8") for f in Path(ded_stream.__file__).parent.rglob("*.py"))
    reasons = re.findall(r'(?:RefusedPacket\(\s*|\.rejected\[)"(\w+)"', source)
    assert found == dict.fromkeys(reasons, 0) | {"frames": 1, "range": 2}
    assert not values(service, "refused")


def test_a_frames_gauges_match_the_frame_and_the_detectors_own_time(service):
    rig, periods = RIG.replace(shape=(1, 4)), 20_000
    scene = Scene(np.full((1, 4), 5.0), np.array([[1.0, 0.3, 0.1, 0.0]]), np.full((1, 4), 3.0))
    packets = list(as_run(simulate(rig, scene, periods=periods, seed=1), "wall", "r"))
    with Subscriber(service.publish, stream="wall") as subscriber:
        send(service, packets)
        frame = final_frame(subscriber)
    wait_for(lambda: "ded_valid_ratio" in values(service, "wall"))
    found, events = values(service, "wall"), sum(len(packet.tick) for packet in packets)
    dead_share = events * rig.dead_time_s / (4 * periods * rig.period_s)
    assert found["ded_events_total"] == events
    assert found["ded_armed_ratio"] == pytest.approx(1 - dead_share, abs=0.01)
    assert found["ded_valid_ratio"] == 0.75
    assert found["ded_median_depth_std_meters"] == frame["depth_std"][0, 1]
    assert found["ded_estimates_total"] == 1
    assert found["ded_dead_time_mismatch"] == 0


@pytest.mark.parametrize("declared", [25e-9, 75e-9])
def test_a_wrong_dead_time_shows(service, declared):
    packets = simulate(RIG, Scene(5.0, 1.0, 3.0), periods=20_000, seed=2)
    wrong, stream = RIG.replace(dead_time_s=declared), str(declared)
    send(service, as_run((packet._replace(rig=wrong) for packet in packets), stream, "r"))
    assert wait_for(lambda: values(service, stream).get("ded_run_ended"))
    assert wait_for(lambda: service.metric("ded_dead_time_mismatch", stream=stream)) == 1


def test_each_window_is_estimated_or_skipped_and_a_wait_for_the_worker_is_lag():
    with Role("ingest", "--every", "1us") as ingest:
        send(ingest, [three_events("a", seq, end=seq == 5) for seq in range(6)])
        wait_for(lambda: ingest.metric("ded_unsent_final_frames") == 1)
        queued = time.monotonic()
        assert ingest.metric("ded_windows_skipped_total") == 5
        wait_for(lambda: time.monotonic() > queued + 1)
        with Role("worker", "--counts", ingest.counts) as worker:
            wait_for(lambda: ingest.metric("ded_unsent_final_frames") == 0)
            for name in "estimates_total", "lag_seconds_count", "estimator_duration_seconds_count":
                assert worker.metric(f"ded_{name}") == 1
            spent_s = worker.metric("ded_estimator_duration_seconds_sum")
            assert 0 < spent_s < worker.metric("ded_lag_seconds_sum") - 1


def test_promtool_accepts_a_scrape_with_awkward_stream_names(service):
    if not shutil.which("promtool"):
        pytest.skip("needs Prometheus's promtool")
    send(service, [three_events(name, 0, end=True) for name in AWKWARD_NAMES])
    wait_for(lambda: "ded_valid_ratio" in values(service, AWKWARD_NAMES[-1]))
    scrape = service.get("/metrics")[1].encode()
    checked = subprocess.run(["promtool", "check", "metrics"], input=scrape, capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, b"")
    assert [values(service, name)["ded_events_total"] for name in AWKWARD_NAMES] == [3] * 6
    assert "ded_fake" not in {sample.name for sample in samples(service)}


def test_labels_stay_bounded_however_many_streams_come():
    names = [f"s{number}" for number in range(3 * MAX_STREAMS)]
    with Role("serve") as service:
        send(service, [three_events(name, 0, end=True) for name in names])
        wait_for(lambda: "ded_valid_ratio" in values(service, names[-1]))
        found = samples(service)
    assert {label for sample in found for label in sample.labels} == {
        "stream",
        "reason",
        "code",
        "le",
    }
    assert {s.labels["stream"] for s in found if "stream" in s.labels} == set(names[-MAX_STREAMS:])


def test_a_recording_and_a_checkpoint_report_their_size_and_their_failure(service, tmp_path):
    resource = pytest.importorskip("resource")
    assert not [s for s in samples(service) if re.match("ded_(recording|checkpoint)", s.name)]
    recording = tmp_path / "packets.ded"
    stores = "--record", recording, "--state", tmp_path / "state", "--checkpoint-every", "50ms"
    with Role("ingest", *stores) as ingest:
        empty = recording.stat().st_size
        send(ingest, [three_events("a", 0)])
        wait_for(lambda: ingest.metric("ded_recording_size_bytes") > empty)
        wait_for(lambda: ingest.metric("ded_checkpoint_age_seconds") > 0)
        assert ingest.metric("ded_recording_size_bytes") == recording.stat().st_size
        assert ingest.metric("ded_recording_failed") == ingest.metric("ded_checkpoint_failed") == 0

        # As on a full disk, no file can grow past this. It leaves room for the log.
        resource.prlimit(ingest.process.pid, resource.RLIMIT_FSIZE, (8192, 8192))
        packets = simulate(RIG.replace(shape=(8, 8)), Scene(5.0, 1.0, 3.0), periods=1000, seed=3)
        send(ingest, as_run(packets, "b", "r"))
        wait_for(lambda: ingest.metric("ded_recording_failed") == 1)
        wait_for(lambda: ingest.metric("ded_checkpoint_failed") == 1)


def test_a_second_peak_shows_as_misfit_and_a_wide_return_does_not(service):
    rig = RIG.replace(shape=(2, 4))
    for stream, effects in ("fits", Effects(broadening=2)), ("misfits", Effects(reflection=0.3)):
        packets = simulate(rig, Scene(5.0, 1.0, 3.0), periods=20_000, seed=4, effects=effects)
        send(service, as_run(packets, stream, "r"))
    wait_for(lambda: "ded_misfit_ratio" in values(service, "misfits"))
    assert values(service, "fits")["ded_misfit_ratio"] <= 1 / 8
    assert values(service, "misfits")["ded_misfit_ratio"] == 1
