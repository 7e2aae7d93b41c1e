"""200 faults in a random order, while two rigs send: one plainly, and one with receipts."""

import random
import signal
import socket
import time
from contextlib import ExitStack, suppress

from ded_stream import Subscriber
from ded_stream.client.packet_socket import PacketSocket
from ded_stream.files.reading import open_recording
from tests.faults.bad_packets import bad_packets
from tests.faults.relay import Relay
from tests.faults.runs import PERIODS, a_run, assert_same, ends, expected, push
from tests.processes import Role, own_host, wait_for

FAULTS = {
    "kill_ingest": 4,
    "terminate_ingest": 1,
    "kill_worker": 2,
    "kill_both": 1,
    "freeze_a_role": 22,
    "tear_a_link": 60,
    "restart_the_plain_sender": 15,
    "restart_the_subscriber": 20,
    "lose_a_packet": 20,
    "repeat_a_packet": 15,
    "send_a_bad_packet": 25,
    "send_stray_bytes": 15,
}
PACKETS = 2 * sum(FAULTS.values()) + 100
EVENTS = 200
"""In each plain packet, so that lost packets tell how many events were lost."""


class Soak:
    def __init__(self, stack, folder):
        self.random, host = random.Random(7), own_host()
        self.packets = {"acked": a_run(PACKETS, "acked"), "plain": a_run(PACKETS, "plain")}
        self.packets["plain"] = [
            p._replace(period=p.period[:EVENTS], tick=p.tick[:EVENTS], pixel=p.pixel[:EVENTS])
            for p in self.packets["plain"]
        ]
        self.sent = 0
        flags = "--state", folder, "--record", folder / "all.ded", "--checkpoint-every", "0.3s"
        flags += "--listen-acked", f"tcp://{host}:0", "--every", "50us", "--idle", "0.5s"
        keep = stack.enter_context
        self.ingest = keep(Role("ingest", *flags, host=host))
        ends = {"plain": self.ingest.listen, "acked": self.ingest.acked}
        self.links = {name: keep(Relay(end)) for name, end in ends.items()}
        self.links["counts"] = keep(Relay(self.ingest.counts))
        self.worker = keep(Role("worker", "--counts", self.links["counts"].endpoint, host=host))
        self.links["publish"] = keep(Relay(self.worker.publish))
        self.acked = PacketSocket(self.links["acked"].endpoint, delivery="acked")
        self.plain = PacketSocket(self.links["plain"].endpoint, delivery="dropping")
        self.frames = Subscriber(self.links["publish"].endpoint)
        stack.callback(self.close)

    def close(self):
        self.acked.close(wait=False)
        self.plain.close(wait=False)
        self.frames.close()

    def send(self, *, plain=True):
        self.acked.send(self.packets["acked"][self.sent])
        if plain:
            self.plain.send(self.packets["plain"][self.sent])
        self.sent += 1
        self.frames.receive(0.02)

    def kill_ingest(self):
        self._restart(signal.SIGKILL, self.ingest)

    def terminate_ingest(self):
        self._restart(signal.SIGTERM, self.ingest)

    def kill_worker(self):
        self._restart(signal.SIGKILL, self.worker)

    def kill_both(self):
        self._restart(signal.SIGKILL, self.worker, self.ingest)

    def _restart(self, how, *roles):
        for role in roles:
            assert role.stop(how) == (0 if how == signal.SIGTERM else -how)
        self.send()
        for role in roles:
            role.restart()

    def freeze_a_role(self):
        process = self.random.choice([self.ingest, self.worker]).process
        process.send_signal(signal.SIGSTOP)
        self.send()
        time.sleep(self.random.uniform(0, 0.1))
        process.send_signal(signal.SIGCONT)

    def tear_a_link(self):
        self.random.choice(list(self.links.values())).tear()

    def restart_the_plain_sender(self):
        self.plain.close(wait=False)
        self.plain = PacketSocket(self.links["plain"].endpoint, delivery="dropping")

    def restart_the_subscriber(self):
        self.frames.close()
        self.frames = Subscriber(self.links["publish"].endpoint)

    def lose_a_packet(self):
        self.send(plain=False)

    def repeat_a_packet(self):
        self.plain.send(self.packets["plain"][self.random.randrange(self.sent)])

    def send_a_bad_packet(self):
        # After a crash the run may be unknown again, and a few would then be its valid start.
        bad = bad_packets(self.packets["plain"][self.sent])
        always = [frames for reason, frames in bad if reason not in ("span", "rig")]
        push(self.ingest.listen, [self.random.choice(always)])

    def send_stray_bytes(self):
        ports = self.ingest.listen, self.ingest.acked, self.ingest.counts, self.worker.publish
        host, port = self.random.choice(ports).removeprefix("tcp://").split(":")
        with socket.create_connection((host, int(port))) as stray, suppress(ConnectionError):
            stray.sendall(self.random.randbytes(300))

    def finish(self):
        """Each stream's last frame."""
        while self.sent < PACKETS:
            self.send()
        self.acked.close()
        # No fault may take the last plain packet, since only a later one could reveal its loss.
        push(self.ingest.listen, self.packets["plain"][-1:])
        finals = {}

        def has_both():
            if (frame := self.frames.receive(1)) and ends(frame, self.packets[frame.stream]):
                finals[frame.stream] = frame
            return len(finals) == 2

        self.restart_the_subscriber()
        wait_for(has_both, 60)
        return finals


def test_after_200_faults_every_event_is_accounted_for(tmp_path):
    faults = [name for name, times in FAULTS.items() for _ in range(times)]
    assert len(faults) == 200
    with ExitStack() as stack:
        soak = Soak(stack, tmp_path)
        soak.random.shuffle(faults)
        for fault in faults:
            soak.send()
            getattr(soak, fault)()
        finals = soak.finish()

        def total(name, stream):
            return soak.ingest.metric(f"ded_{name}_total", stream=stream)

        acked, lost = soak.packets["acked"], total("packets_lost", "plain")
        assert_same(finals["acked"], expected(acked))
        assert total("events", "acked") == sum(packet.events for packet in acked)
        assert total("packets_lost", "acked") == total("packets_repeated", "acked") == 0

        assert {packet.events for packet in soak.packets["plain"]} == {EVENTS}
        assert finals["plain"]["photons"].sum() == total("events", "plain")  # Masked ones too.
        assert total("events", "plain") + lost * EVENTS == PACKETS * EVENTS
        assert total("unwatched_periods", "plain") == lost * PERIODS
        assert 0 < lost < PACKETS / 2
        assert soak.ingest.stop() == soak.worker.stop() == 0
    recorded = open_recording(tmp_path / "all.ded").packets()
    assert_same(expected(p for p in recorded if p.stream == "acked"), expected(acked))
