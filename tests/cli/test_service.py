"""The service as its users meet it: real processes and real sockets."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ded_stream import DedStreamError, Rig, Sender, Subscriber
from ded_stream.model.packet import EVERY_PIXEL, Packet, as_run
from ded_stream.pipeline import estimate_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.processes import PATIENCE_S, Process, Role, final_frame, run, wait_for

TOWER = ["--tick", "1ps", "--pulse-sigma", "500ps", "--pulses", "1500"]
RIG = Rig(
    shape=(4, 6),
    period_s=100e-9,
    tick_s=50e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)
PROTOCOL = Path(__file__).parents[2] / "docs" / "protocol.md"


@pytest.fixture(scope="module")
def service():
    with Role("serve", "--every", "10us", "--idle", "1h") as service:
        yield service


def wall(rig=RIG, periods=1000, packet_periods=130):
    scene = Scene(7.0, 1.0, 3.0)
    return list(simulate(rig, scene, periods=periods, seed=4, packet_periods=packet_periods))


def send(endpoint, packets, stream):
    with Sender(endpoint, packets[0].rig, stream=stream) as sender:
        for packet in packets:
            sender.send_packet(packet)


def assert_same_as_offline(frame, packets):
    (expected,) = estimate_packets(as_run(packets, "rig", "run"))
    assert frame.span == expected.span
    assert frame.fields.keys() == expected.fields.keys()
    for name, image in expected.fields.items():
        assert_array_equal(frame[name], image)


def test_replay_into_serve_gives_the_frame_that_estimate_gives(service, data, tmp_path):
    tower = data / "lidar" / "tower.mat"
    saved = tmp_path / "tower.h5"
    assert run("estimate", tower, *TOWER, "-o", saved).returncode == 0
    assert run("replay", tower, *TOWER, "--to", service.listen).returncode == 0
    with Subscriber(service.publish, stream="tower") as frames, h5py.File(saved) as offline:
        frame = final_frame(frames)
        for name, image in frame.fields.items():
            assert_array_equal(offline[name][-1], image)
    assert frame["valid"].mean() >= 0.17


def test_a_paced_replay_of_a_simulated_file_finds_its_wall(service, tmp_path):
    path = tmp_path / "wall.mat"
    flags = ["--depth", "6", "--shape", "3x3", "--period", "100ns", "--pulses", "2000"]
    assert run("simulate", *flags, "-o", path).returncode == 0
    assert run("replay", path, "--speed", "0.001", "--to", service.listen).returncode == 0
    watched = run("watch", "--from", service.publish, "--stream", "wall", "--json", "--until-final")
    last = json.loads(watched.stdout.splitlines()[-1])
    assert (last["final"], last["valid"], last["span"]) == (True, 1.0, [0, 2000])
    assert last["depth"] == pytest.approx(6, abs=0.02)


@pytest.mark.parametrize("heading", ["With pyzmq and msgpack alone", "With this package"])
def test_the_manuals_clients_work(service, heading, tmp_path):
    script = re.search(rf"{heading}\n.*?```python\n(.*?)```", PROTOCOL.read_text(), re.DOTALL)[1]
    script = script.replace("tcp://127.0.0.1:5555", service.listen)
    script = script.replace("tcp://127.0.0.1:5556", service.publish)
    assert ("ded_stream" in script) == (heading == "With this package")
    printed = subprocess.check_output([sys.executable, "-c", script], timeout=PATIENCE_S, text=True)
    depth, error = map(float, re.findall(r"\d+\.\d+", printed.splitlines()[-1]))
    assert 0 < error < 0.01
    assert depth == pytest.approx(6.0, abs=4 * error)


def test_several_streams_at_once(service):
    rigs = {"left": RIG, "left/right": RIG.replace(scan=True, gating="synchronous")}
    runs = {name: wall(rig) for name, rig in rigs.items()}
    senders = [Sender(service.listen, rig, stream=name) for name, rig in rigs.items()]
    for packets in zip(*runs.values(), strict=True):
        for sender, packet in zip(senders, packets, strict=True):
            sender.send_packet(packet)
    for sender in senders:
        sender.close()
        with Subscriber(service.publish, stream=sender.stream) as frames:
            assert_same_as_offline(final_frame(frames), runs[sender.stream])


def test_gates_and_histograms_cross_the_wire(service):
    gates = np.array([[EVERY_PIXEL, period, 500, period, 1500] for period in range(100)], np.uint32)
    gated = [packet._replace(gates=gates) for packet in wall(packet_periods=100)]
    armed = np.full((RIG.pixels, RIG.ticks), 1000, np.uint64)
    cube = np.random.default_rng(5).binomial(1000, 0.01, armed.shape).astype(np.uint64)
    ready_made = [Packet(RIG.replace(period_index=False), (0, 1000), detected=cube, armed=armed)]
    for name, packets in ("gated", gated), ("ready-made", ready_made):
        send(service.listen, packets, name)
        with Subscriber(service.publish, stream=name) as frames:
            assert_same_as_offline(final_frame(frames), packets)


def test_the_sender_refuses_what_the_service_would(service):
    with Sender(service.listen, RIG, stream="careless") as sender:
        for tick, complaint in ([2000], "out of range"), ([-1], "whole"), ([0.5], "whole"):
            with pytest.raises(DedStreamError, match=complaint):
                sender.send((0, 10), [0], tick, [0])
        sender.send((0, 10))
        with pytest.raises(DedStreamError, match="overlaps"):
            sender.send((0, 10))


def test_health_and_readiness(service):
    assert [service.get(path)[0] for path in ("/healthz", "/readyz", "/metrics")] == [200] * 3


def test_a_port_in_use_names_its_flag(service):
    failed = run("serve", "--listen", service.listen)
    assert failed.returncode == 1
    assert "--listen" in failed.stderr
    assert failed.stderr.count("\n") == 1


def test_ingest_never_waits_for_a_worker_which_then_gets_the_newest():
    packets = wall()
    with Role("ingest", "--every", "10us", "--idle", "1h") as ingest:
        with Sender(ingest.listen, RIG) as sender:
            for packet in packets:
                sender.send_packet(packet)
            wait_for(lambda: ingest.metric("ded_packets_total") == len(packets))
            assert ingest.metric("ded_windows_skipped_total") == 9
            with (
                Role("worker", "--counts", ingest.counts) as worker,
                Subscriber(worker.publish) as frames,
            ):
                newest = frames.receive(PATIENCE_S)
                assert (newest.span, newest.final) == ((0, 1000), False)
                sender.close()
                assert_same_as_offline(final_frame(frames), packets)
                assert worker.stop(signal.SIGHUP) == 0
        assert ingest.stop(signal.SIGHUP) == 0


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_serve_and_watch_cleanly_with_the_final_frame(how, tmp_path):
    packets, saved = wall(), tmp_path / "live.h5"
    with (
        Role("serve", "--every", "90us", "--idle", "1h") as service,
        Process("watch", "--from", service.publish, "-o", saved) as watch,
    ):
        sender = Sender(service.listen, RIG)
        for packet in packets:
            sender.send_packet(packet)
        wait_for(lambda: service.metric("ded_packets_total") == len(packets) and watch.log)
        assert service.stop(how) == 0
        wait_for(lambda: "(final)" in watch.log)
        assert watch.stop(how) == 0
        sender.close(wait=False)
        assert "Traceback" not in service.log + watch.log
    with h5py.File(saved) as result:
        assert result["photons"].shape == (2, 4, 6)
        assert result["photons"][-1].sum() == sum(packet.events for packet in packets)


def test_an_interrupted_simulation_ends_its_run(service):
    flags = ["--depth", "6", "--shape", "1x1", "--stream", "endless", "--speed", "0.01"]
    with Process("simulate", *flags, "--to", service.listen) as rig:
        wait_for(lambda: service.metric("ded_packets_total", stream="endless"))
        rig.stop(signal.SIGINT)
    wait_for(lambda: service.metric("ded_run_ended", stream="endless"), 10)


def test_only_a_first_start_compiles_and_it_says_so(tmp_path):
    dense, sparse = wall(), wall(RIG.replace(scan=True, shape=(30, 30)), 5000, 1000)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with Role("serve", "--every", "10us", "--window", "30us", env=environment) as service:
        assert "Compiling" in service.log
        compiled = sorted(tmp_path.rglob("*.nbc"))
        for name, packets in ("dense", dense), ("sparse", sparse):
            send(service.listen, packets, name)
            with Subscriber(service.publish, stream=name) as frames:
                final_frame(frames)
        wait_for(lambda: service.metric("ded_armed_ratio", stream="sparse"))
        assert compiled
        assert sorted(tmp_path.rglob("*.nbc")) == compiled
    with Role("serve", env=environment) as again:
        assert "Compiling" not in again.log
