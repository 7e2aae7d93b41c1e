"""The ingest role: packets from a socket into the counter, and windows on to the worker."""

import logging
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from threading import Event
from typing import Any

import zmq

from ded_stream.calibration.watchdog import DeadTimeWatch
from ded_stream.counting.run import Window
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.streams import Streams
from ded_stream.errors import RefusedPacket
from ded_stream.model.packet import Packet
from ded_stream.service import sockets
from ded_stream.service.handoff import Outbox
from ded_stream.service.settings import ServiceSettings
from ded_stream.service.throttle import Throttle
from ded_stream.wire.packets import MAX_PACKET_BYTES, Part, decode_packet

log = logging.getLogger(__name__)

QUEUED_PACKETS = 64
"""For each sender. Past this the socket stops reading, which pushes back on the sender."""

_BURST_S = 0.002
_CHORES_EVERY_S = 0.25
_SAMPLE_EVERY_S = 0.2
_DRAIN_S = 2.0
_WAIT_FOR_WORKER_S = 3.0


@dataclass
class Vitals:
    """What the wall clock and a sample of the packets say of a stream's current run."""

    run: str
    dead_time: DeadTimeWatch
    heard_at: float = 0.0
    sample_at: float = 0.0
    warning: str | None = None


class Ingest:
    """Belongs to one thread once that has started, except for `status`."""

    def __init__(
        self, context: sockets.Context, service: ServiceSettings, counting: CountSettings
    ) -> None:
        # A frame far over the limit would be held in memory before it could be refused.
        self.socket = sockets.open_socket(
            context, zmq.PULL, rcvhwm=QUEUED_PACKETS, maxmsgsize=2 * MAX_PACKET_BYTES
        )
        self.endpoint = sockets.bind(self.socket, service.listen, "--listen")
        self.outbox = Outbox(context, service.counts, self.status)
        self.streams = Streams(counting)
        self.rejected: Counter[str] = Counter()
        self._vitals: dict[str, Vitals] = {}
        self._idle_s = service.idle
        self._throttle = Throttle(log)
        self._chores_at = 0.0
        self._losses = 0

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            self.step(_CHORES_EVERY_S)
        self._finish()

    def step(self, timeout_s: float) -> bool:
        """Wait for packets or a request, and deal with them. True if packets are still waiting."""
        inputs = [self.outbox.socket] + ([] if self.outbox.is_full else [self.socket])
        zmq.zmq_poll([(socket, zmq.POLLIN) for socket in inputs], int(timeout_s * 1000))
        self.outbox.answer()
        now = time.monotonic()
        deadline, is_busy = now + _BURST_S, True
        while now < deadline and not self.outbox.is_full:
            parts = sockets.receive(self.socket)
            if parts is None:
                is_busy = False
                break
            self._take(parts, now)
            now = time.monotonic()
        if now >= self._chores_at:
            self._chores_at = now + _CHORES_EVERY_S
            self._do_chores(now)
        return is_busy

    def status(self) -> dict[str, Any]:
        """Plain values, for the metrics and the `status/` topic. Any thread may ask."""
        now, vitals = time.monotonic(), dict(self._vitals)
        streams = {
            name: asdict(stream.totals)
            | {
                "skipped": self.outbox.skipped[name],
                "running": stream.run is not None and not stream.is_idle,
                "ended": stream.run is None,
                "age_s": now - vitals[name].heard_at,
                "dead_time_warning": vitals[name].warning,
            }
            for name, stream in list(self.streams.by_name.items())
            if name in vitals
        }
        return {
            "listen": self.endpoint,
            "streams": streams,
            "rejected": dict(self.rejected),
            "unsent_finals": len(self.outbox.finals),
        }

    def _take(self, parts: list[Part], now: float) -> None:
        try:
            packet = decode_packet(parts)
            self._pass_on(self.streams.add(packet))
        except RefusedPacket as refusal:
            self.rejected[refusal.reason] += 1
            self._throttle.warn(refusal.reason, "Refused a packet: %s", refusal)
        else:
            self._watch(packet, now)

    def _pass_on(self, windows: Iterable[Window]) -> None:
        for window in windows:
            self.outbox.offer(window)

    def _watch(self, packet: Packet, now: float) -> None:
        vitals = self._vitals.get(packet.stream)
        if vitals is None or vitals.run != packet.run:
            if not self.streams.is_latest(packet):
                return
            vitals = self._vitals[packet.stream] = Vitals(packet.run, DeadTimeWatch(packet.rig))
        vitals.heard_at = now
        if now >= vitals.sample_at and self.streams.is_latest(packet):
            vitals.sample_at = now + _SAMPLE_EVERY_S
            vitals.dead_time.observe(packet)
            vitals.warning = vitals.dead_time.verdict()
            if vitals.warning:
                self._throttle.warn("dead time", "Stream %r: %s", packet.stream, vitals.warning)

    def _do_chores(self, now: float) -> None:
        for name, vitals in list(self._vitals.items()):
            if name not in self.streams.by_name:
                del self._vitals[name], self.outbox.skipped[name]
            elif self.outbox.is_full:
                vitals.heard_at = now  # We are the ones not listening.
            elif now - vitals.heard_at > self._idle_s:
                self._pass_on(self.streams.close(name))
        losses = sum(stream.totals.lost for stream in self.streams.by_name.values())
        if losses > self._losses:
            self._throttle.warn("loss", "%d packets lost so far. Their time is left out.", losses)
        self._losses = losses
        if self.outbox.is_full:
            self._throttle.warn("full", "Final frames await a worker, so senders must wait too.")

    def _finish(self) -> None:
        """Count what has arrived, and see every run's final window to the worker."""
        deadline = time.monotonic() + _DRAIN_S
        while self.step(0) and time.monotonic() < deadline:
            pass
        self._pass_on(self.streams.close_all())
        began = time.monotonic()
        while self.outbox.finals:
            self.outbox.socket.poll(100)
            self.outbox.answer()
            silence = time.monotonic() - max(began, self.outbox.heard_at)
            if silence > _WAIT_FOR_WORKER_S and not self.outbox.endpoint.startswith("inproc:"):
                log.warning("No worker took %d final frames.", len(self.outbox.finals))
                return
