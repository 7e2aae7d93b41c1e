"""Ordinary mistakes with rigs, disks and flags, against real processes."""

import resource
import sys
import time

import msgpack
import numpy as np
import pytest

from ded_stream import DedStreamError, Sender, Subscriber
from ded_stream.files.options import ReadOptions
from ded_stream.files.packet_log import START
from ded_stream.files.reading import open_recording
from ded_stream.wire.packets import MAX_PACKET_BYTES, encode_packet
from tests import processes
from tests.faults.bad_packets import bad_packets
from tests.faults.runs import PERIODS, RIG, a_run, assert_same, expected, last_frame, push
from tests.faults.test_recording import frames_of
from tests.processes import Role, final_frame, own_host, run, wait_for


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Its ZeroMQ sockets are on IPv6."""
    path = tmp_path_factory.mktemp("accidents") / "all.ded"
    ports = "--listen", "tcp://[::1]:0", "--publish", "tcp://[::1]:0"
    with Role("serve", "--record", path, "--idle", "999s", *ports) as role:
        role.recorded = lambda name: list(
            open_recording(path, ReadOptions(variable=name)).packets()
        )
        yield role


def recorded(service, name, number):
    """The packets of a stream or a run, once that many have reached the file."""

    def read():
        try:
            return len(packets := service.recorded(name)) >= number and packets
        except DedStreamError:
            return None

    return wait_for(read, 20)


def final_of(service, messages, packets):
    with Subscriber(service.publish, stream=packets[0].stream) as frames:
        push(service.listen, messages, ipv6=1)
        return last_frame(frames, packets)


def test_two_rigs_on_one_stream_name_are_warned_of_and_both_are_recorded(service):
    first = a_run(6, "shared", "first")
    second = a_run(6, "shared", "second", rig=RIG.replace(shape=(1, 1)))
    final_of(service, [each for pair in zip(first, second, strict=True) for each in pair], second)
    wait_for(lambda: "two rigs use the same stream name" in service.log, 20)
    for packets in first, second:
        assert frames_of(recorded(service, packets[0].run, 6)) == frames_of(packets)


def test_a_reused_run_name_is_warned_of_and_its_recording_holds_both_runs(service):
    first, second = a_run(4, "reused"), a_run(9, "reused", rig=RIG.replace(shape=(1, 2)))
    final_of(service, [*first, *second], first)
    wait_for(lambda: "run name is reused" in service.log, 20)
    frame = expected(recorded(service, "reused", 13))
    assert frame.run == "one.2"
    assert_same(frame, expected(second))


def test_wild_and_bad_packets_end_no_run_and_spoil_no_recording(service):
    packets = a_run(9, "wild")
    wild_span = packets[2]._replace(span=(10**12, 10**12 + PERIODS))
    bad = [frames for reason, frames in bad_packets(packets[7]) if reason in ("size", "rig")]
    messages = [*packets[:2], wild_span, *packets[2:4], packets[4]._replace(seq=10**12)]
    messages += [*packets[5:7], *bad, *packets[7:]]
    assert_same(final_of(service, messages, packets), expected(packets))
    wait_for(lambda: "span jumps" in service.log and "sequence number jumps" in service.log, 20)
    assert service.metric("ded_packets_lost_total", stream="wild") == 0
    assert_same(expected(recorded(service, "wild", 9)), expected(packets))


def test_joining_a_run_midway_is_not_loss(service):
    packets = a_run(9, "midway")[5:]
    final_of(service, packets, packets)
    assert service.metric("ded_packets_lost_total", stream="midway") == 0
    assert service.metric("ded_unwatched_periods_total", stream="midway") == 0


def test_unknown_rig_fields_are_logged_once_and_a_near_miss_marks_the_frame(service):
    packets = a_run(4, "misspelt")
    messages = list(map(encode_packet, packets))
    for number, frames in enumerate(messages):
        extras = {"electronics_dead_time": 80e-9, "temperature": 20 + number}
        frames[1] = msgpack.packb(RIG.as_dict() | extras)
    frame = final_of(service, messages, packets)
    assert_same(frame, expected(packets))
    assert ["misspelt" in warning["message"] for warning in frame.warnings] == [True]
    wait_for(lambda: "Did you mean electronics_dead_time_s?" in service.log, 20)
    assert service.log.count("'electronics_dead_time'") == service.log.count("'temperature'") == 1


def test_a_rig_with_no_clock_is_told_what_to_declare(service):
    rig = RIG.replace(period_index=False, nominal_dwell=1000, dead_time_s=0)
    with Sender(service.listen, rig, stream="clockless") as sender:
        sender.send((0, 1000), tick=[300], pixel=[0])
    wait_for(lambda: "'clockless' has no clock" in service.log, 20)
    assert "nominal_dwell" in service.log


def test_one_send_over_the_packet_limit_is_split_or_refused(service):
    events = MAX_PACKET_BYTES // 8 + 1000
    rig = RIG.replace(shape=(1, 1))
    column = np.arange(events, dtype=np.uint32)
    with Subscriber(service.publish, stream="large") as frames:
        with Sender(service.listen, rig, stream="large", start_time_s=1.7e9) as sender:
            sender.send((0, events), column, np.full(events, 600, np.uint32))
        frame = final_frame(frames)
    assert frame["photons"].sum() == events
    assert frame.time_s == 1.7e9 + events * rig.period_s
    untimed = rig.replace(period_index=False)
    with Sender(service.listen, untimed) as sender, pytest.raises(DedStreamError, match="128 MiB"):
        sender.send((0, 9), tick=np.zeros(2 * events, np.uint32))


def test_a_wrong_dead_time_and_the_arrival_time_reach_the_frame(service):
    wrong = RIG.replace(dead_time_s=70e-9)
    packets = [packet._replace(rig=wrong) for packet in a_run(9, "dead")]
    began = time.time()
    frame = final_of(service, packets, packets)
    assert "dead-time" in [warning["code"] for warning in frame.warnings]
    assert began <= frame.time_s <= time.time()
    (message,) = [each["message"] for each in frame.warnings if each["code"] == "dead-time"]
    wait_for(lambda: f"Stream 'dead', dead-time: {message}" in service.log, 20)
    assert service.log.count(message) == 1
    assert service.metric("ded_frame_warning", stream="dead", code="dead-time") == 1


def test_nothing_is_acknowledged_that_a_full_recording_lacks(tmp_path, caplog):
    packets = a_run(200)
    path = tmp_path / "all.ded"
    host = own_host()
    flags = "--state", tmp_path, "--record", path, "--listen-acked", f"tcp://{host}:0"
    limit = 4 * 10**6  # Room for the checkpoint, even with all the packets in it.
    path.write_bytes(START.ljust(limit - 20_000))
    with Role("ingest", *flags, "--checkpoint-every", "50ms", host=host) as ingest:
        resource.prlimit(ingest.process.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        sender = Sender(ingest.acked, RIG, delivery="acked")
        for packet in packets:
            sender.send_packet(packet)
        wait_for(lambda: ingest.metric("ded_packets_total") == len(packets))
        wait_for(lambda: "all.ded cannot be written" in caplog.text, 20)
        time.sleep(0.3)
        assert len(sender._connection._link._kept) > len(packets) / 2
        assert ingest.metric("ded_recording_failed") == 1
        assert ingest.stop() == 0
        ingest.restart()
        sender.close()
        assert ingest.metric("ded_packets_total") == len(packets) + 1
    assert_same(expected(open_recording(path).packets()), expected(packets))


def test_a_window_that_cannot_fit_in_memory_is_refused_at_start():
    ports = "--listen", processes.ANY_PORT, "--counts", processes.ANY_PORT, "--http", "127.0.0.1:0"
    done = run("ingest", "--window", "100h", "--every", "10ms", *ports)
    assert done.returncode == 1
    assert "at least 18,874 GB" in done.stderr
    assert "raise --every" in done.stderr


def test_counting_goes_on_when_a_check_raises_and_the_log_cannot_be_written(monkeypatch):
    script = (
        "from ded_stream.calibration.dead_time_check import DeadTimeCheck\n"
        "from ded_stream.cli.main import main\n"
        "DeadTimeCheck.verdict = lambda self: 1 / 0\n"
        "main()"
    )
    monkeypatch.setattr(processes, "COMMAND", [sys.executable, "-c", script])
    with Role("ingest") as ingest:
        push(ingest.listen, a_run(5))
        wait_for(lambda: ingest.metric("ded_packets_total") == 5, 20)
        wait_for(lambda: "ZeroDivisionError" in ingest.log, 20)
        resource.prlimit(ingest.process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
        push(ingest.listen, [[b"stray"], *a_run(5, run="two")])
        wait_for(lambda: ingest.metric("ded_packets_total") == 10, 20)
        assert "Refused" not in ingest.log
