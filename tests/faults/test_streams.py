"""What befalls streams in tools of this kind."""

import random
import re
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import zmq

from ded_stream import Sender, Subscriber
from ded_stream.client.subscriber import QUEUED_FRAMES
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.wire.frames import decode_frame
from tests.faults.runs import PERIODS, RIG, a_run, assert_same, expected, last_frame, push, serving
from tests.processes import ANY_PORT, PATIENCE_S, Role, final_frame, own_host, wait_for


@pytest.fixture(scope="module")
def service():
    with Role("serve", "--idle", "0.3s", "--every", "5us") as role:
        yield role
        assert role.stop() == 0


def test_a_silent_run_gets_a_final_frame_and_goes_on_if_its_packets_do(service):
    packets = a_run(10, "silent")
    with Subscriber(service.publish, stream="silent") as frames:
        push(service.listen, packets[:4])
        assert_same(last_frame(frames, packets[:4]), expected(packets[:4]))
        push(service.listen, packets[4:])
        assert_same(last_frame(frames, packets), expected(packets))


def test_stragglers_are_counted_and_kept_out_of_the_next_run(service):
    old, new = a_run(10, "trail", "old"), a_run(6, "trail", "new")
    with Subscriber(service.publish, stream="trail") as frames:
        push(service.listen, [*old[:8], *new[:3], *old[8:], *new[3:]])
        assert_same(last_frame(frames, old[:8]), expected(old[:8]))
        assert_same(last_frame(frames, new), expected(new))
    assert service.metric("ded_packets_late_total", stream="trail") == 2


def test_stray_bytes_on_any_port_are_skipped_and_nothing_dies(service):
    noise = random.Random(1)
    strays = b"GET / HTTP/1.1\r\n\r\n", b"\xff" * 64, noise.randbytes(5000)
    for endpoint in service.listen, service.publish, service.url:
        host, port = endpoint.partition("//")[2].split(":")
        for stray in strays:
            with socket.create_connection((host, int(port))) as connection:
                connection.sendall(stray)
    wait_for(lambda: service.metric("ded_packets_rejected_total", reason="handshake") == 3, 20)
    push(service.listen, packets := a_run(3, "after"))
    with Subscriber(service.publish, stream="after") as frames:
        assert_same(last_frame(frames, packets), expected(packets))
    assert "Traceback" not in service.log


def test_a_late_subscriber_gets_the_latest_frame_at_once(service):
    push(service.listen, packets := a_run(3, "late"))
    with Subscriber(service.publish, stream="late") as frames:
        final = last_frame(frames, packets)
    with zmq.Context() as context, context.socket(zmq.SUB) as plain:
        plain.rcvtimeo = 60_000
        plain.subscribe(b"estimates/late/")
        plain.connect(service.publish)
        assert_same(decode_frame(plain.recv_multipart()[1]), final)


def test_a_slow_subscriber_sees_recent_frames_and_the_last_and_costs_the_others_nothing(service):
    rig, number = RIG.replace(shape=(64, 64), range_gate_s=(0, 8e-9)), 200  # 150 kB a frame.
    with (
        Subscriber(service.publish, stream="slow") as slow,
        Subscriber(service.publish, stream="slow") as quick,
        Sender(service.listen, rig, stream="slow") as sender,
    ):
        for index in range(number):
            sender.send((index * PERIODS, (index + 1) * PERIODS))
            while quick.receive(60).span[1] < (index + 1) * PERIODS:
                pass
            if index == number * 3 // 4:  # Every queue on the way is full by now.
                memory = service.metric("process_resident_memory_bytes")
        sender.close()
        assert service.metric("process_resident_memory_bytes") < memory + 4e6
        seen = []
        while not seen or seen[-1] != (number * PERIODS, True):
            frame = slow.receive(60)
            seen.append((frame.span[1], frame.final))
    assert len(seen) < 3 * QUEUED_FRAMES


@pytest.mark.parametrize("delivery", ["plain", "acked"])
def test_the_last_packet_arrives_though_the_sender_exits_at_once(delivery, tmp_path):
    with serving(state=tmp_path, listen_acked=ANY_PORT, checkpoint_every=999) as own:
        endpoint = own.listen if delivery == "plain" else own.ingest.acked.endpoint
        script = (
            "from ded_stream import Rig, Sender\n"
            f"sender = Sender({endpoint!r}, Rig(**{RIG.as_dict()}), delivery={delivery!r})\n"
            "sender.send((0, 9), [3], [5], [1])"
        )
        done = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, timeout=PATIENCE_S
        )
        assert done.returncode == 0, done.stderr
        wait_for(lambda: own.totals("lidar").get("events") == 1, 20)


def test_a_buffer_may_be_reused_straight_after_it_is_sent(service):
    packets = a_run(4, rig=RIG.replace(shape=(32, 32)))  # Large enough for ZeroMQ not to copy.
    service.process.send_signal(signal.SIGSTOP)
    with Sender(service.listen, packets[0].rig, stream="reused") as sender:
        for packet in packets:
            columns = np.array([packet.period, packet.tick, packet.pixel])
            sender.send(packet.span, *columns)
            columns[:] = 0
        service.process.send_signal(signal.SIGCONT)
    with Subscriber(service.publish, stream="reused") as frames:
        assert_same(last_frame(frames, [packets[-1]._replace(run=sender.run)]), expected(packets))


def test_many_streams_and_runs_leave_topics_and_labels_bounded(service):
    last = a_run(1)[0]
    names = [f"many{number}" for number in range(MAX_STREAMS + 16)]
    push(service.listen, [last._replace(stream=n, run=run) for n in names for run in "ab"])
    wait_for(lambda: service.metric("ded_estimates_total", stream=names[-1]) == 2)
    labels = set(names[-MAX_STREAMS:])
    wait_for(lambda: set(re.findall(r'stream="(\w+)"', service.get("/metrics")[1])) == labels, 30)
    with Subscriber(service.publish) as frames:
        assert {frames.receive(60).stream for _ in labels} == labels


def test_a_restarted_worker_has_the_latest_frame_again():
    packets, host = a_run(10), own_host()
    with (
        Role("ingest", host=host) as ingest,
        Role("worker", "--counts", ingest.counts, host=host) as worker,
        Subscriber(worker.publish) as early,
    ):
        push(ingest.listen, packets)
        final = final_frame(early)
        wait_for(lambda: ingest.metric("ded_unsent_final_frames") == 0)
        worker.restart()
        with Subscriber(worker.publish) as late:
            assert_same(late.receive(60), final)
        push(ingest.listen, again := a_run(5, run="two"))
        assert_same(last_frame(early, again), expected(again))


def test_a_thread_that_dies_ends_the_process_with_a_failure():
    script = (
        "from ded_stream.cli.main import main\n"
        "from ded_stream.service.ingest.role import Ingest\n"
        "Ingest.step = lambda *arguments: 1 / 0\n"
        "main()"
    )
    flags = "--listen", ANY_PORT, "--counts", ANY_PORT, "--http", "127.0.0.1:0"
    command = [sys.executable, "-c", script, "ingest", *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == 1
    assert "the ingest thread stopped" in done.stderr
