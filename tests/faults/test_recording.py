import io
import resource
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given

from ded_stream import DedStreamError, Subscriber
from ded_stream.client.replay import as_new_runs, send_paced
from ded_stream.counting.settings import CountSettings
from ded_stream.files.inspection import inspect_file
from ded_stream.files.options import ReadOptions
from ded_stream.files.packet_log import MAGIC, PacketLog, read_packets
from ded_stream.files.reading import open_recording
from ded_stream.model.packet import as_run
from ded_stream.pipeline import estimate_packets
from ded_stream.wire.packets import encode_packet
from tests.counting.strategies import runs
from tests.faults.runs import DEPTH, RIG, a_run, assert_same, expected, last_frame, push, serving
from tests.processes import Role, final_frame, run, wait_for

VERSION_1 = Path(__file__).with_name("stored") / "recording-v1.ded"


def record(path, packets):
    """The file's size after each packet."""
    log, sizes = PacketLog(path), []
    for packet in packets:
        log.add([encode_packet(packet)])
        sizes.append(log.size)
    log.close()
    return sizes


def frames_of(packets):
    return list(map(encode_packet, packets))


def read(data):
    return frames_of(read_packets(io.BytesIO(data), "it"))


@given(runs())
def test_every_kind_of_packet_comes_back_byte_for_byte(tmp_path_factory, packets):
    path, packets = tmp_path_factory.mktemp("log") / "a", list(as_run(packets, "rig", "one"))
    record(path, packets)
    assert read(path.read_bytes()) == frames_of(packets)


def test_a_replay_gives_the_same_frames_with_the_same_gaps_twice(tmp_path):
    counting, path = CountSettings(every=50e-6, window=100e-6), tmp_path / "night.ded"
    packets = [packet for packet in a_run(60) if packet.seq not in (7, 8, 50)]
    with serving(counting, record=path) as live, Subscriber(live.publish) as frames:
        push(live.listen, [*packets[:20], packets[3], [b"stray"], *packets[20:]])
        final = last_frame(frames, packets)
    again = estimate_packets(open_recording(path).packets(), counting)
    for frame, other in zip(again, estimate_packets(packets, counting), strict=True):
        assert_same(frame, other)
    with serving(counting) as service, Subscriber(service.publish) as frames:
        assert run("replay", path, "--to", service.listen).returncode == 0
        assert_same(final_frame(frames), final)
        send_paced(as_new_runs(open_recording(path).packets()), service.listen, speed=1e-2)
        assert_same(final_frame(frames), final)
        assert (service.totals()["lost"], service.totals()["late"]) == (2 * 3, 0)


def test_another_estimator_bin_width_and_rig_can_be_tried(tmp_path):
    record(path := tmp_path / "night.ded", a_run(60))
    flags = "--estimator", "robust-one-step", "--bin-width", "500ps"
    assert run("estimate", path, "-o", tmp_path / "a.h5", *flags).returncode == 0
    with h5py.File(tmp_path / "a.h5") as result:
        np.testing.assert_allclose(result["depth"][0], DEPTH, atol=0.03)
    packets = open_recording(path, ReadOptions(dead_time=60e-9)).packets()
    assert {packet.rig for packet in packets} == {RIG.replace(dead_time_s=60e-9)}
    assert ("missing", "nothing") in inspect_file(path, ReadOptions())


def test_a_file_cut_off_anywhere_opens_up_to_its_last_whole_packet(tmp_path, caplog):
    few = [p._replace(period=p.period[:9], tick=p.tick[:9], pixel=p.pixel[:9]) for p in a_run(4)]
    sizes = record(path := tmp_path / "a", few)
    whole = path.read_bytes()
    for end in range(len(MAGIC) + 4, len(whole) + 1):
        caplog.clear()
        assert read(whole[:end]) == frames_of(few[: sum(size <= end for size in sizes)])
        assert len(caplog.records) == (end not in [len(MAGIC) + 4, *sizes])


def test_a_restart_adds_to_a_torn_file_and_damage_costs_only_its_packet(tmp_path):
    packets, path = a_run(10), tmp_path / "a"
    sizes = record(path, packets[:6])
    torn = bytearray(path.read_bytes()[:-100])
    torn[sizes[1] + 200] ^= 1
    path.write_bytes(torn)
    record(path, packets[4:])  # As an acknowledged sender would, from before the crash.
    assert path.read_bytes().startswith(torn)
    assert read(path.read_bytes()) == frames_of(packets[:2] + packets[3:])


def test_no_other_file_is_touched_and_a_recording_has_one_writer(tmp_path):
    (precious := tmp_path / "thesis.txt").write_text("precious")
    with pytest.raises(DedStreamError, match=r"not a recording.*--record"):
        PacketLog(precious)
    assert precious.read_text() == "precious"
    first = PacketLog(tmp_path / "a")
    with pytest.raises(DedStreamError, match="in use"):
        PacketLog(tmp_path / "a")
    first.close()


def test_several_streams_keep_their_names_and_rigs(tmp_path):
    other = a_run(3, "other", rig=RIG.replace(shape=(1, 1)))
    mixed = [packet for pair in zip(a_run(3), other, strict=True) for packet in pair]
    record(path := tmp_path / "a", mixed)
    assert frames_of(open_recording(path).packets()) == frames_of(mixed)
    picked = open_recording(path, ReadOptions(variable="other"))
    assert (picked.rig, frames_of(picked.packets())) == (other[0].rig, frames_of(other))
    with pytest.raises(DedStreamError, match=r"--variable.*rig.*other"):
        open_recording(path, ReadOptions(variable="absent"))
    with pytest.raises(DedStreamError, match="several streams"):
        list(as_new_runs(mixed, "one name"))


def test_a_recording_takes_under_a_third_of_the_wire(tmp_path):
    packets = a_run(3, rig=RIG.replace(shape=(8, 8)))
    assert record(tmp_path / "a", packets)[-1] < 4 * sum(packet.events for packet in packets)


def test_a_recording_of_version_1_opens():
    frame = expected(open_recording(VERSION_1).packets())
    assert (frame.stream, frame.run, frame.final) == ("rig", "one", True)
    np.testing.assert_allclose(frame["depth"], DEPTH, atol=0.3)


def test_a_full_disk_raises_an_alert_and_estimates_go_on(tmp_path):
    packets, path, no_limit = a_run(200), tmp_path / "a", resource.RLIM_INFINITY
    with Role("serve", "--record", path) as service, Subscriber(service.publish) as frames:
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (20_000, no_limit))
        push(service.listen, packets)
        assert_same(last_frame(frames, packets), expected(packets))
        wait_for(lambda: service.metric("ded_recording_failed") == 1)
        wait_for(lambda: "Cannot record" in service.log)
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (no_limit, no_limit))
        push(service.listen, later := a_run(3, run="two"))
        last_frame(frames, later)
        assert service.stop() == 0
    kept = read(path.read_bytes())
    assert kept[:5] + kept[-3:] == frames_of(packets[:5] + later)
