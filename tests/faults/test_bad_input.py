import io
import resource
import time
import tracemalloc
from collections import Counter

import msgpack
import pytest
import zmq

from ded_stream import DedStreamError, Subscriber
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.files import packet_log
from ded_stream.service.ingest import state_folder
from ded_stream.service.ingest.listener import MAX_FRAME_BYTES
from ded_stream.wire.packets import MAX_PACKET_BYTES, encode_packet
from tests.faults.bad_packets import bad_packets
from tests.faults.runs import a_run, assert_same, expected, last_frame, push, serving
from tests.processes import Role, wait_for


@pytest.fixture(scope="module")
def service():
    """It may take only 1 GiB of memory more than it has at rest."""
    with Role("serve", "--idle", "999s") as role:
        push(role.listen, a_run(2, "warm"))
        wait_for(lambda: role.metric("ded_estimates_total"))
        cap = int(role.metric("process_virtual_memory_bytes")) + 2**30
        resource.prlimit(role.process.pid, resource.RLIMIT_AS, (cap, cap))
        yield role
        assert role.stop() == 0


def test_bad_packets_are_refused_whole_quickly_by_reason_and_in_few_lines(service):
    packets = a_run(6)
    bad = bad_packets(packets[3]) * 10
    rejected = "ded_packets_rejected_total"
    before = {reason: service.metric(rejected, reason=reason) for reason in dict(bad)}
    cpu_s, lines = service.metric("process_cpu_seconds_total"), service.log.count("\n")
    with Subscriber(service.publish, stream="rig") as frames:
        push(service.listen, [*packets[:3], *(frames for _, frames in bad), *packets[3:]])
        assert_same(last_frame(frames, packets), expected(packets))
    counted = {reason: service.metric(rejected, reason=reason) - n for reason, n in before.items()}
    assert counted == Counter(reason for reason, _ in bad)
    assert service.metric("process_cpu_seconds_total") < cpu_s + 5
    assert service.log.count("\n") - lines <= 2 * len(counted)


def test_a_packet_over_the_limit_is_refused_and_a_frame_far_over_shows_as_a_gap(service):
    packets, sizes = a_run(4, "large"), service.metric("ded_packets_rejected_total", reason="size")
    large = [*encode_packet(packets[1])[:3], bytes(MAX_PACKET_BYTES), b""]
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        reconnected = socket.get_monitor_socket(zmq.EVENT_CONNECT_RETRIED)
        socket.connect(service.listen)
        for frames in encode_packet(packets[0]), large:
            socket.send_multipart(frames, copy=False)
        wait_for(lambda: service.metric("ded_packets_rejected_total", reason="size") == sizes + 1)
        socket.send_multipart([*large[:3], bytes(MAX_FRAME_BYTES + 1), b""], copy=False)
        assert reconnected.poll(60_000)
        socket.disable_monitor()
        reconnected.close()
        socket.send_multipart(encode_packet(packets[3]))
        wait_for(lambda: service.metric("ded_packets_lost_total", stream="large") == 2)


def test_totals_past_64_bits_and_too_many_streams_break_nothing(tmp_path):
    first = a_run(2)[0]
    many = [first._replace(stream=str(number)) for number in range(MAX_STREAMS + 1)]
    with serving(state=tmp_path, idle=999) as service:
        push(service.listen, [first._replace(end=True)])
        wait_for(service.totals)
        service.ingest.streams.by_name["rig"].totals.lost = 2**65
        wait_for(
            lambda: service.worker.latest.status()["streams"].get("rig", {}).get("lost", 0) > 2**64
        )
    with serving(state=tmp_path, idle=999) as service:
        assert service.totals()["lost"] > 2**64
        push(service.listen, many)
        wait_for(lambda: service.ingest.status()["rejected"] == {"streams": 1})


def a_recording(*frames):
    header, rig = encode_packet(a_run(1)[0])[:2]
    return packet_log.START + packet_log.framed(msgpack.packb([header, b"id", rig, frames]))


def a_checkpoint(shape):
    tree = msgpack.packb(msgpack.ExtType(2, msgpack.packb(shape)))
    return state_folder.MAGIC + b"\x01\x00\xfe\xff" + len(tree).to_bytes(8, "little") + tree


@pytest.mark.parametrize(
    "data",
    [
        a_recording(*[[2**40, False, [b""] * 4]] * 3),
        a_recording([2**40, False, [b""] * 4], [-(2**40), False, [b""] * 4], b""),
        packet_log.START + packet_log.MARK + b"\xff" * 8,
        packet_log.START + (packet_log.MARK + (10**6).to_bytes(8, "little")) * 200_000,
        a_checkpoint([2**20, 2**20]),
        a_checkpoint([-1, 2**30]),
        a_checkpoint([0, 1, 2**40]),
    ],
    ids=range(7),
)
def test_a_file_that_claims_absurd_sizes_costs_little(data):
    began = time.thread_time()
    tracemalloc.start()
    try:
        if data.startswith(state_folder.MAGIC):
            found = state_folder.read_checkpoint(io.BytesIO(data))
        else:
            found = list(packet_log.read_packets(io.BytesIO(data), "it"))
    except DedStreamError:
        found = []
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert found == []
    assert peak < 2**23
    assert time.thread_time() - began < 5
