"""The commands on a real Ray of two nodes. One file, so that its tests share one cluster."""

import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from websockets.sync.client import connect

from ded_stream import Subscriber
from ded_stream.client.packet_socket import PacketSocket
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.warm_up import warm_up
from ded_stream.errors import DedStreamError
from ded_stream.estimation.frames import prepare
from ded_stream.estimation.profile import Profile
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.pipeline import count_packets, estimate_packets
from ded_stream.service.ingest.state_folder import read_checkpoint
from ded_stream.transport.encryption import make_keys
from tests.cluster.cases import array_run, every_kind, scan_run, whole
from tests.cluster.nodes import ADDRESS, shards_of, two_nodes
from tests.faults.runs import assert_same, ends, expected, push
from tests.faults.test_recording import record
from tests.hosts import FAR, NEAR, ip
from tests.processes import PATIENCE_S, Process, final_frame, http, wait_for
from tests.service.web.dashboard.test_socket import ask, receive

pytestmark = pytest.mark.xdist_group("ray")

SLIDING = CountSettings(every=25e-6, window=60e-6)


@pytest.fixture(scope="module")
def nodes():
    prepare(EstimateSettings())  # Or, with an empty cache, every shard would compile at once.
    warm_up()
    with two_nodes() as nodes, nodes.near.entered():
        nodes.start_head(cpus=3)
        nodes.start_worker(cpus=3)
        yield nodes


def next_frame(frames, wanted):
    while True:
        frame = frames.receive(PATIENCE_S)
        assert frame is not None, "no frame came"
        if wanted(frame):
            return frame


def send(packets, endpoint, **options):
    with PacketSocket(endpoint, **options) as connection:
        for packet in packets:
            connection.send(packet)


def packets_in(checkpoint):
    if not checkpoint.exists():
        return 0
    with checkpoint.open("rb") as file:
        streams = read_checkpoint(file)["counter"]["streams"]
    return sum(stream["totals"]["packets"] for stream in streams.values())


def dashboard_pixel(url, stream, pixel):
    with connect(url.replace("http", "ws") + "/live", proxy=None) as live:
        ask(live, "choose", stream=stream, pixel=pixel)
        return receive(live)[0]["pixel"]


class TestOneService:
    @pytest.fixture(scope="class")
    @classmethod
    def service(cls, nodes):
        with nodes.serve("--shards", 3, "--every", "25us", "--window", "60us") as service:
            assert {NEAR, FAR} == {re.search(r"//(.*):", at)[1] for at, _ in shards_of(service)}
            yield service
            assert service.stop() == 0
            assert "Traceback" not in service.log

    @pytest.mark.parametrize("delivery", ["plain", "direct"])
    def test_every_frame_is_that_of_one_process(self, service, delivery):
        """Six streams at once, a packet at a time, so that some windows are skipped."""
        runs = {f"{name} {delivery}": run for name, run in every_kind().items()}
        runs = {name: [p._replace(stream=name) for p in run] for name, run in runs.items()}
        wholes = {
            (frame.stream, frame.span, frame.final): frame
            for run in runs.values()
            for frame in estimate_packets(run, SLIDING)
        }
        mixed = sorted((p for run in runs.values() for p in run), key=lambda packet: packet.seq)
        endpoint = service.publish if delivery == "direct" else service.listen
        got = []

        def receive_until(wanted):
            while not wanted():
                got.append(next_frame(frames, lambda frame: frame.stream in runs))

        with (
            Subscriber(service.publish) as frames,
            PacketSocket(endpoint, delivery=delivery) as connection,
        ):
            for packet in mixed[:60]:
                connection.send(packet)
            receive_until(lambda: {frame.stream for frame in got} == runs.keys())
            for packet in mixed[60:]:
                connection.send(packet)
            receive_until(lambda: sum(frame.final for frame in got) == len(runs))
        for frame in got:
            alone = wholes[frame.stream, frame.span, frame.final]
            assert_same(whole(frame), alone)
            assert frame.settings == alone.settings | {"window_s": 60e-6, "every_s": 25e-6}
        for name, run in runs.items():
            events = sum(packet.events for packet in run)
            wait_for(lambda: service.metric("ded_events_total", stream=name) == events)  # noqa: B023
        lossy = {"stream": f"lossy {delivery}"}
        assert service.metric("ded_packets_lost_total", **lossy) == 5
        assert service.metric("ded_packets_total", **lossy) == 15
        assert service.metric("ded_shards_up") == 3

    def test_shards_that_skip_windows_still_make_whole_frames(self, service):
        packets = array_run(3000, "flood")
        with Subscriber(service.publish, stream="flood") as frames, ThreadPoolExecutor() as pool:
            pool.submit(send, packets, service.publish, delivery="direct")
            got = [next_frame(frames, bool)]
            while not got[-1].final:
                got.append(next_frame(frames, bool))
        photons = {(c.span, c.final): c.photons for c in count_packets(packets, SLIDING)}
        assert 3 < len(got) < len(photons)
        for frame in got:
            np.testing.assert_array_equal(
                whole(frame)["photons"].ravel(), photons[frame.span, frame.final]
            )

    def test_the_dashboard_shows_a_pixel_of_any_shard(self, service):
        packets = array_run(20, "shown")
        with Subscriber(service.publish, stream="shown") as frames:
            push(service.listen, packets)
            frame = next_frame(frames, lambda frame: frame.final)
        *_, counts = count_packets(packets, SLIDING)
        for pixel in 0, 11, 34:
            shown = dashboard_pixel(service.url, "shown", pixel)["whole"]
            np.testing.assert_array_equal(
                shown["armed"], Profile(frame, counts, pixel).whole().armed
            )
        wait_for(lambda: 0.5 < service.metric("ded_armed_ratio", stream="shown") < 0.7)

    def test_a_bad_packet_is_refused_whole_and_counted_once(self, service):
        first, second = array_run(2, "bad")
        outside = first._replace(pixel=first.pixel + np.uint32(1))
        push(service.listen, [[b"stray"], outside, first, second._replace(span=(50, 150))])
        wait_for(lambda: service.metric("ded_packets_rejected_total", reason="span"))
        assert service.metric("ded_packets_rejected_total") == 3
        wait_for(lambda: service.metric("ded_events_total", stream="bad") == first.events)


def test_a_service_on_loopback_keeps_its_shards_to_itself(nodes):
    packets = array_run(5)
    with nodes.serve("--shards", 1, host="127.0.0.1") as service:
        with pytest.raises(DedStreamError, match="offers no shards"):
            send(packets, service.publish, delivery="direct")
        with pytest.raises(DedStreamError, match="would not shake hands"):
            send(packets, shards_of(service)[0][0])
        with Subscriber(service.publish) as frames:
            push(service.listen, packets)
            assert_same(whole(final_frame(frames)), expected(packets))


def test_estimate_takes_many_files_and_goes_on_past_a_bad_one(nodes, tmp_path):
    runs = {"array": array_run(20), "scan": scan_run()}
    for name, packets in runs.items():
        record(tmp_path / f"{name}.ded", packets)
    (tmp_path / "bad.mat").write_bytes(b"not a recording")
    files = "array.ded", "bad.mat", "scan.ded"
    flags = "-o", "{name}.npz", "--cluster", ADDRESS
    with Process("estimate", *files, *flags, cwd=tmp_path, **nodes.inside) as estimate:
        assert estimate.process.wait(PATIENCE_S) == 1
        assert "1 of 3 files failed, as logged above: bad.mat" in estimate.log
        assert "[3/3]" in estimate.log
    for name, packets in runs.items():
        (frame,) = estimate_packets(packets)
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npz")["depth"][0], frame["depth"])


def test_estimate_divides_one_file(nodes, tmp_path):
    record(tmp_path / "scan.ded", scan_run())
    flags = "-o", "out.npz", "--every", "25us", "--window", "60us", "--cluster", ADDRESS
    with Process(
        "estimate", "scan.ded", *flags, "--shards", 2, cwd=tmp_path, **nodes.inside
    ) as run:
        assert run.process.wait(PATIENCE_S) == 0
    frames, saved = list(estimate_packets(scan_run(), SLIDING)), np.load(tmp_path / "out.npz")
    for name in frames[0].fields:
        np.testing.assert_array_equal(saved[name], [frame[name] for frame in frames])


def test_a_dead_nodes_shard_and_a_killed_one_come_back_from_their_checkpoints(nodes, tmp_path):
    """With keys, and a sender that must find each new address. It ends the second node."""
    public, secret = make_keys(tmp_path / "service")
    (tmp_path / "allowed").mkdir()
    keys = {"key": make_keys(tmp_path / "allowed" / "rig")[1], "server_key": public}
    flags = "--shards", 2, "--every", "10us", "--idle", "999s", "--key", secret
    flags += "--allow", tmp_path / "allowed", "--state", tmp_path, "--checkpoint-every", "50ms"
    packets = array_run(8)
    alone = list(estimate_packets(packets, CountSettings(every=10e-6)))

    def send_and_see(number):
        connection.send(packets[number])
        return next_frame(frames, lambda frame: frame.span == alone[number].span)

    with (
        nodes.serve(*flags) as service,
        Subscriber(service.publish, **keys) as frames,
        PacketSocket(service.publish, delivery="direct", **keys) as connection,
    ):
        victim = next(i for i, (at, _) in enumerate(shards_of(service)) if FAR in at)
        checkpoint = tmp_path / f"shard-{victim}-of-2" / "checkpoint"
        own = (np.arange(35).reshape(5, 7) >= 17) == victim
        assert_same(whole(send_and_see(0)), alone[0])
        wait_for(lambda: packets_in(checkpoint) == 1)

        nodes.far.plug("down")
        nodes.far.kill()
        wait_for(lambda: service.metric("ded_shards_up") == 1)
        frame = send_and_see(1)
        np.testing.assert_array_equal(frame["missing"], own)
        assert not frame["valid"][own].any()
        np.testing.assert_array_equal(frame["depth"][~own], alone[1]["depth"][~own])

        wait_for(lambda: service.metric("ded_shards_up") == 2)
        assert NEAR in shards_of(service)[victim][0]
        assert_same(whole(send_and_see(2)), alone[2])
        wait_for(lambda: packets_in(checkpoint) == 3)

        seen = len(service.log)
        os.kill(shards_of(service)[victim][1], signal.SIGKILL)
        wait_for(lambda: service.log.count("is down") == 2 or "Resuming" in service.log[seen:])
        for packet in packets[3:]:
            connection.send(packet)
        connection.close()
        assert_same(whole(next_frame(frames, lambda frame: ends(frame, packets))), alone[-1])
        assert service.metric("ded_shard_restarts_total") == 2
        assert service.stop() == 0


def test_a_local_cluster_stays_on_loopback_and_ends_its_runs_when_its_terminal_closes(nodes):
    def listening():
        sockets = ip(*nodes.near.prefix[1:], "ss", "-Htln").splitlines()
        return {line.split()[3] for line in sockets}

    nodes.near.kill()
    nodes.far.kill()
    nodes.far.plug("up")
    del nodes.environment["RAY_AUTH_MODE"], nodes.environment["RAY_AUTH_TOKEN"]
    packets = array_run(20)[:-1]
    with (
        nodes.serve(
            "--shards", 2, cluster="local", host="127.0.0.1", start_new_session=True
        ) as service,
        Subscriber(service.publish) as frames,
    ):
        assert [address for address in listening() if "127.0.0.1" not in address] == []
        assert http(f"{service.url}/api/settings", "PATCH", {"exclude": "0ns:1ns"}).status == 200
        push(service.listen, packets)
        os.killpg(service.process.pid, signal.SIGHUP)  # Ray's processes get it too.
        assert service.process.wait(PATIENCE_S) == 0
        (alone,) = estimate_packets(packets, None, EstimateSettings(exclude=((0, 1e-9),)))
        assert_same(whole(next_frame(frames, lambda frame: frame.final)), alone)
    wait_for(lambda: not nodes.near.pids())
