import io
import shutil
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ded_stream import DedStreamError, Subscriber
from ded_stream.client.packet_socket import PacketSocket
from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.saved_state import Damaged, restore_counter, save_counter
from ded_stream.counting.settings import CountSettings
from ded_stream.model.packet import as_run
from ded_stream.service.ingest import state_folder
from ded_stream.service.ingest.state_folder import StateFolder, read_checkpoint, write_checkpoint
from tests.counting.strategies import runs
from tests.faults.runs import (
    BACKGROUND,
    DEPTH,
    PERIODS,
    SIGNAL,
    a_run,
    assert_same,
    expected,
    last_frame,
    push,
    serving,
)
from tests.processes import Role, own_host, run, wait_for

STORED = Path(__file__).with_name("stored")
VERSION_1 = STORED / "checkpoint-v1"


def as_bytes(state):
    write_checkpoint(file := io.BytesIO(), state)
    return file.getvalue()


def described(windows):
    counts = [window.take() for window in windows]
    return [
        (c.span, c.final, c.photons.tolist(), np.array(c.histograms()).tolist()) for c in counts
    ]


@settings(max_examples=150)
@given(runs(), st.sampled_from([None, 30, 50]), st.sampled_from([None, 40, 100]), st.data())
def test_a_restored_counter_goes_on_as_if_it_had_never_stopped(packets, every, window, data):
    counting = CountSettings(every=every, window=window)
    steady, restarted = PhotonCounter(counting), PhotonCounter(counting)
    for packet in as_run(packets, "rig", "one"):
        if data.draw(st.booleans()):
            assert described(restarted.add(packet)) == described(steady.add(packet))
        else:  # The worker is busy, so windows wait.
            assert len(list(restarted.add(packet))) == len(list(steady.add(packet)))
        if data.draw(st.booleans()):
            assert described(restarted.close("rig")) == described(steady.close("rig"))
        saved = read_checkpoint(io.BytesIO(as_bytes(save_counter(restarted))))
        restarted = restore_counter(saved, counting)
    assert restarted.by_name["rig"].totals == steady.by_name["rig"].totals


@pytest.mark.parametrize("window", [None, 20e-6])
def test_further_counting_leaves_what_was_saved_alone(window):
    streams, packets = PhotonCounter(CountSettings(every=10e-6, window=window)), a_run(20)
    for packet in packets[:9]:
        described(streams.add(packet))
    saved = save_counter(streams)
    before = as_bytes(saved)
    for packet in packets[9:]:
        described(streams.add(packet))
    assert as_bytes(saved) == before


def test_sigterm_in_mid_stream_changes_nothing_in_the_final_frame(tmp_path):
    packets = a_run(1000)
    flags = "--state", tmp_path, "--every", "100us", "--idle", "1000s"
    with Role("serve", *flags, host=own_host()) as service, Subscriber(service.publish) as frames:

        def rig():
            with PacketSocket(service.listen) as connection:
                for packet in packets:
                    connection.send(packet)
                    time.sleep(0.002)

        (thread := threading.Thread(target=rig, daemon=True)).start()
        wait_for(lambda: service.metric("ded_packets_total") > 50)
        assert service.stop() == 0
        while frame := frames.receive(0):
            assert not frame.final
        service.restart()
        assert "Resuming" in service.log
        assert "cut off" not in service.log
        assert_same(last_frame(frames, packets), expected(packets))
        assert service.metric("ded_packets_total") == len(packets)
        thread.join()


def test_sigterm_keeps_all_that_was_handed_over_however_far_behind_ingest_is(tmp_path):
    packets = a_run(1000)[:-1]
    with Role("ingest", "--state", tmp_path, host=own_host()) as ingest:
        with PacketSocket(ingest.listen) as connection:
            connection.send(packets[0])
            wait_for(lambda: ingest.metric("ded_packets_total") == 1)
            ingest.process.send_signal(signal.SIGSTOP)
            for packet in packets[1:200]:
                connection.send(packet)
        ingest.process.terminate()
        assert ingest.stop(signal.SIGCONT) == 0
    with serving(CountSettings(every=0.1), state=tmp_path) as service:
        assert service.totals()["packets"] == 200


def test_after_kill_9_the_frame_is_unbiased_and_the_gap_is_reported(tmp_path):
    packets = a_run(1000)
    with serving(CountSettings(every=0.1), state=tmp_path) as first:
        push(first.listen, packets[:300])
        wait_for(lambda: first.totals().get("packets") == 300)
    with Role("serve", "--state", tmp_path, "--checkpoint-every", "999s", host=own_host()) as role:
        push(role.listen, packets[300:700])
        wait_for(lambda: role.metric("ded_packets_total") == 700)
        role.restart()
        assert "cut off" in role.log
        push(role.listen, packets[700:])
        with Subscriber(role.publish) as frames:
            frame = last_frame(frames, packets)
        assert role.metric("ded_packets_lost_total") == 400
        assert role.metric("ded_unwatched_periods_total") == 400 * PERIODS
    assert_same(frame, expected(packets[:300] + packets[700:]))
    for name, truth in {"depth": DEPTH, "reflectivity": SIGNAL, "background": BACKGROUND}.items():
        assert np.all(abs(frame[name] - truth) < 4 * frame[f"{name}_std"])


def test_a_final_frame_that_no_worker_took_outlives_a_kill(tmp_path):
    packets = a_run(20)
    with Role("ingest", "--state", tmp_path, "--checkpoint-every", "10ms") as ingest:
        push(ingest.listen, packets)
        wait_for(lambda: (saved := tmp_path / "checkpoint").exists() and unsent(saved))
    for _ in range(2):  # The second time it has been published, and is still the latest.
        with serving(CountSettings(every=0.1), state=tmp_path) as service:
            with Subscriber(service.publish) as frames:
                assert_same(last_frame(frames, packets), expected(packets))
            wait_for(lambda: service.ingest.status()["unsent_finals"] == 0)


def unsent(path):
    return read_checkpoint(io.BytesIO(path.read_bytes()))["outbox"]["finals"]


def test_a_slow_disk_stalls_nothing_and_a_full_one_keeps_the_old_checkpoint(tmp_path, monkeypatch):
    packets, entered, released = a_run(20), threading.Event(), threading.Event()

    def stall_then_fail(file, state):
        file.write(b"half")
        entered.set()
        released.wait(60)
        raise OSError(28, "No space left on device")

    with serving(state=tmp_path, checkpoint_every=0.01) as service:
        push(service.listen, packets[:1])
        wait_for((tmp_path / "checkpoint").exists)
        old = (tmp_path / "checkpoint").read_bytes()
        with monkeypatch.context() as patch:
            patch.setattr(state_folder, "write_checkpoint", stall_then_fail)
            push(service.listen, packets[1:2])
            assert entered.wait(60)
            push(service.listen, packets[2:])
            wait_for(lambda: service.totals()["packets"] == 20, 30)
            released.set()
            wait_for(lambda: service.ingest.status()["checkpoint"]["failed"])
            assert (tmp_path / "checkpoint").read_bytes() == old
        wait_for(lambda: not service.ingest.status()["checkpoint"]["failed"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint", "lock"]


@pytest.mark.parametrize(("version", "packets"), [(1, 2), (2, 200)])
def test_a_checkpoint_of_each_version_resumes(tmp_path, version, packets):
    shutil.copy(STORED / f"checkpoint-v{version}", tmp_path / "checkpoint")
    with serving(state=tmp_path, idle=0.01) as service, Subscriber(service.publish) as frames:
        frame = frames.receive(60)
    assert (frame.span, frame.final) == ((0, packets * PERIODS), True)
    assert frame["photons"].sum() == service.totals()["events"] > 0
    np.testing.assert_allclose(frame["depth"], DEPTH, atol=0.2)


def test_any_damage_to_a_checkpoint_is_noticed():
    whole = VERSION_1.read_bytes()
    for at in [*range(700), *range(700, len(whole), 97), len(whole) - 1]:
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :]:
            with pytest.raises(Damaged):
                read_checkpoint(io.BytesIO(damaged))


def test_damaged_checkpoints_are_set_aside_and_never_overwritten(tmp_path, caplog):
    damages = VERSION_1.read_bytes()[:-9], as_bytes({"counter": 1})
    for damaged in damages:
        (tmp_path / "checkpoint").write_bytes(damaged)
        with serving(state=tmp_path) as service:
            assert service.ingest.status()["streams"] == {}
    assert tuple(path.read_bytes() for path in sorted(tmp_path.glob("*damaged*"))) == damages
    assert "checkpoint.damaged-2" in caplog.text


def test_a_checkpoint_for_other_settings_or_a_later_version_is_refused_and_kept(tmp_path):
    shutil.copy(VERSION_1, path := tmp_path / "checkpoint")
    with pytest.raises(DedStreamError, match="made with no --window"):
        serving(CountSettings(window=1.0), state=tmp_path).__enter__()
    assert path.read_bytes() == VERSION_1.read_bytes()
    path.write_bytes(state_folder.MAGIC + b"\x04\x00\xfb\xff" + bytes(8))
    with pytest.raises(DedStreamError, match="version 4"):
        serving(state=tmp_path).__enter__()
    assert path.exists()


def test_two_services_cannot_share_a_folder(tmp_path):
    folder = StateFolder(tmp_path)
    ports = "--listen", "tcp://127.0.0.1:0", "--counts", "tcp://127.0.0.1:0"
    second = run("ingest", "--state", tmp_path, *ports, "--http", "127.0.0.1:0")
    folder.close()
    assert second.returncode == 1
    assert second.stderr.count("\n") == 1
    assert "another service" in second.stderr
