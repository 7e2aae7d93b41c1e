import signal

import msgpack
import pytest
import zmq

from ded_stream import DedStreamError, Sender, Subscriber
from ded_stream.client import acked_delivery
from ded_stream.client.packet_socket import PacketSocket
from ded_stream.files.reading import open_recording
from ded_stream.service.ingest.state_folder import read_checkpoint
from ded_stream.service.settings import ServiceSettings
from ded_stream.wire.packets import encode_packet
from tests.faults.relay import Relay
from tests.faults.runs import PERIODS, RIG, a_run, assert_same, expected, last_frame, serving
from tests.faults.test_recording import frames_of, record
from tests.processes import ANY_PORT, Process, Role, final_frame, own_host, wait_for


def test_an_acknowledged_replay_is_counted_once_through_a_kill(tmp_path):
    packets = [packet for packet in a_run(300) if packet.seq != 100]
    record(source := tmp_path / "source.ded", packets)
    flags = "--state", tmp_path, "--record", tmp_path / "copy.ded", "--checkpoint-every", "0.3s"
    host = own_host()
    with (
        Role("serve", *flags, "--listen-acked", f"tcp://{host}:0", host=host) as service,
        Process(
            "replay", source, "--to", service.acked, "--delivery", "acked", "--speed", "0.0006"
        ) as replay,
    ):
        wait_for(lambda: service.metric("ded_packets_total") > 60)
        service.restart()
        assert replay.process.wait(60) == 0
        with Subscriber(service.publish) as frames:
            assert_same(final_frame(frames), expected(packets))
        assert service.metric("ded_packets_lost_total") == 1
        assert service.metric("ded_packets_repeated_total") == 0
    assert_same(expected(open_recording(tmp_path / "copy.ded").packets()), expected(packets))


def test_a_link_that_keeps_breaking_loses_nothing_and_memory_stays_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(acked_delivery, "KEPT_BYTES", 100_000)
    packets, path = a_run(100), tmp_path / "copy.ded"
    with (
        serving(
            state=tmp_path, listen_acked=ANY_PORT, record=path, checkpoint_every=999
        ) as service,
        Relay(service.ingest.acked.endpoint) as relay,
    ):
        with PacketSocket(relay.endpoint, delivery="acked") as connection:
            for packet in packets:
                if packet.seq % 20 == 19:
                    relay.tear()
                connection.send(packet)
                assert packet.seq - service.totals().get("packets", 0) < 15
        with (tmp_path / "checkpoint").open("rb") as file:
            totals = read_checkpoint(file)["counter"]["streams"]["rig"]["totals"]
        assert (totals["packets"], totals["repeated"], totals["lost"]) == (100, 0, 0)
        assert frames_of(open_recording(path).packets()) == frames_of(packets)


def test_the_sender_hears_of_a_packet_that_was_not_counted(tmp_path):
    with serving(state=tmp_path, listen_acked=ANY_PORT) as service:
        rig = RIG.replace(shape=(4096, 4096), tick_s=1e-12, pulse_sigma_s=4e-12)
        sender = Sender(service.ingest.acked.endpoint, rig, delivery="acked")
        sender.send((0, 1))
        with pytest.raises(DedStreamError, match=r"did not count.*over the limit"):
            sender.close()


def test_the_messages_are_as_the_manual_says(tmp_path):
    packets = a_run(3)
    with (
        serving(state=tmp_path, listen_acked=ANY_PORT, checkpoint_every=999) as service,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as socket,
    ):
        socket.rcvtimeo = 60_000
        socket.connect(service.ingest.acked.endpoint)

        def exchange(number, *frames, oldest=0, waiting=False):
            slip = {"v": 1, "sender": "me", "number": number, "oldest": oldest, "waiting": waiting}
            socket.send_multipart([msgpack.packb(slip), *frames])
            return msgpack.unpackb(socket.recv())

        socket.send(b"no slip")
        assert exchange(1, *encode_packet(packets[1]))["resend"] == 0
        for number in (0, 0, 1):
            receipt = exchange(number, *encode_packet(packets[number]))
            assert receipt == {"v": 1, "stored": 0, "resend": None, "refusal": None}
        wait_for(lambda: exchange(2, waiting=True)["stored"] == 2)
        assert exchange(9, *encode_packet(packets[2]), oldest=9)["resend"] is None
        assert (service.totals()["packets"], service.totals()["repeated"]) == (3, 0)
        assert service.ingest.status()["rejected"] == {"header": 1}


def test_acknowledging_needs_somewhere_to_store():
    with pytest.raises(DedStreamError, match="--state"):
        ServiceSettings(listen_acked=ANY_PORT)


def test_a_sender_that_must_not_block_drops_whole_packets_and_the_service_sees_the_gap():
    packet, sent = a_run(1, rig=RIG.replace(shape=(16, 16)))[0], 0
    with Role("ingest") as ingest, Sender(ingest.listen, packet.rig, delivery="dropping") as sender:
        ingest.process.send_signal(signal.SIGSTOP)
        while sender.dropped_packets < 10:
            sender.send_packet(packet._replace(span=(sent * PERIODS, (sent + 1) * PERIODS)))
            sent += 1
        ingest.process.send_signal(signal.SIGCONT)
        sender.close()
        wait_for(lambda: ingest.metric("ded_run_ended") == 1)
        assert ingest.metric("ded_packets_lost_total") == 10
        assert ingest.metric("ded_unwatched_periods_total") == 10 * PERIODS
        assert ingest.metric("ded_events_total") + sender.dropped_events == sent * packet.events


def test_an_acknowledged_sender_gives_the_frame_that_a_plain_one_would(tmp_path):
    packets = a_run(20)
    with serving(state=tmp_path, listen_acked=ANY_PORT) as service:
        with Sender(service.ingest.acked.endpoint, RIG, delivery="acked") as sender:
            for packet in packets:
                sender.send_packet(packet)
        with Subscriber(service.publish) as frames:
            frame = last_frame(frames, [packets[-1]._replace(run=sender.run)])
    assert_same(frame, expected(packets))
