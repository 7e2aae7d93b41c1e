"""The ingest role: packets from a socket into the counter, and windows on to the worker."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field
from threading import Event
from typing import Any

import zmq

from ded_stream.calibration.dead_time_check import DeadTimeCheck
from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.run import Window
from ded_stream.counting.saved_state import Plain, restore_counter, save_counter
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import RefusedPacket
from ded_stream.model.packet import Packet
from ded_stream.packets.joining import follows, is_joinable
from ded_stream.service.ingest.ack_tracker import AckTracker
from ded_stream.service.ingest.checkpoints import Checkpoints
from ded_stream.service.ingest.listener import Listener
from ded_stream.service.ingest.recorder import Recorder
from ded_stream.service.ingest.window_queue import WindowQueue
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator
from ded_stream.transport.throttle import Throttle
from ded_stream.wire.packets import Part, decode_packet

log = logging.getLogger(__name__)

_BURST_S = 0.002
_CHORES_EVERY_S = 0.25
_PRESSURE_S = 0.4  # Ingest is behind if it has hardly waited for packets in this long.
_SAMPLE_EVERY_S = 0.2
_SAMPLING_SHARE = 0.01  # Of the time, at most, for each stream.
_SMALL_EVENTS = 2**11  # Past this, copying a packet's events costs more than joining saves.


@dataclass
class StreamHealth:
    """What the wall clock and a sample of the packets say of a stream's current run."""

    run: str | None = None
    dead_time: DeadTimeCheck | None = None
    heard_at: float = field(default_factory=time.monotonic)
    sample_at: float = 0.0
    warning: str | None = None


class Ingest:
    """Belongs to one thread once that has started, except for `status`.

    With a state folder it starts from the checkpoint there, and `run` ends by writing one.
    """

    def __init__(
        self,
        context: sockets.Context,
        service: ServiceSettings,
        counting: CountSettings,
        *,
        authenticator: Authenticator | None = None,
    ) -> None:
        self.streams = PhotonCounter(counting)
        self.rejected: Counter[str] = Counter()
        self.acked: Listener | None = None
        self._checkpoints: Checkpoints | None = None
        self._recorder: Recorder | None = None
        self._acks = AckTracker()
        self._health: dict[str, StreamHealth] = {}
        self._idle_s, self._sample_every_s = service.idle, _SAMPLE_EVERY_S
        self._throttle = Throttle(log)
        self._chores_at = 0.0
        self._waiting = time.monotonic(), 0.0  # Since when, and for how long in all.
        self._changes = 0
        self._gathered: list[tuple[Packet, list[Part]]] = []
        with ExitStack() as stack:
            self._open(
                context,
                service,
                authenticator or Authenticator(context, service.key, service.allow),
                stack,
            )
            self.close = stack.pop_all().close
        self._losses = self._count_losses()

    def _open(
        self,
        context: sockets.Context,
        service: ServiceSettings,
        authenticator: Authenticator,
        stack: ExitStack,
    ) -> None:
        if service.state is not None:
            self._checkpoints = Checkpoints(service.state, service.checkpoint_every)
            stack.callback(self._checkpoints.close)
        self.queue = self._open_queue(context, service.counts, authenticator)
        stack.callback(self.queue.socket.close)
        if self._checkpoints is not None:
            self._checkpoints.resume(self._restore)
        if service.record is not None:
            self._recorder = Recorder(service.record)
            stack.callback(self._recorder.close)
        # Last, since senders hand over packets as soon as these are bound.
        if service.listen_acked is not None:
            self.acked = Listener(
                context, zmq.ROUTER, service.listen_acked, "--listen-acked", authenticator
            )
            stack.callback(self.acked.close)
        self._plain = Listener(context, zmq.PULL, service.listen, "--listen", authenticator)
        stack.callback(self._plain.close)
        self.endpoint = self._plain.endpoint
        self._listeners = [
            listener for listener in (self._plain, self.acked) if listener is not None
        ]

    def run(self, stop: Event) -> None:
        for health in self._health.values():
            health.heard_at = time.monotonic()  # Nobody could be heard while we were starting.
        self._waiting = time.monotonic(), 0.0
        while not stop.is_set():
            self.step(_CHORES_EVERY_S)
        self.finish()

    def step(self, timeout_s: float) -> bool:
        """Wait for packets or a request, and deal with them. True if packets are still waiting."""
        listeners = [] if self.queue.is_full else self._listeners
        inputs = [self.queue.socket, *(listener.socket for listener in listeners)]
        began = time.monotonic()
        zmq.zmq_poll([(socket, zmq.POLLIN) for socket in inputs], int(timeout_s * 1000))
        self._note_waiting(began, time.monotonic())
        self.queue.answer()
        is_busy = self._read(self._plain, self._gather)
        self._count_gathered(time.monotonic())
        if self.acked is not None:
            is_busy |= self._read(self.acked, self._take_acked)
        now = time.monotonic()
        if self._checkpoints is not None:
            self._tend(self._checkpoints, now)
        if now >= self._chores_at:
            self._chores_at = now + _CHORES_EVERY_S
            self._do_chores(now)
        return is_busy

    def finish(self) -> None:
        """Count what is on its way. Then take a checkpoint, or, without state, end every run."""
        for parts in self._plain.drain():
            self._take(parts, time.monotonic())
        if self._checkpoints is None:
            self._pass_on(self.streams.close_all())
            if not self.queue.deliver_finals():
                log.warning("No worker took %d final frames.", len(self.queue.finals))
            return
        if self._recorder is not None:
            self._recorder.sync()()
        self._checkpoints.save_last(self._save())
        self.queue.deliver_finals()  # The checkpoint has them too, so no worker is no loss.

    def status(self) -> dict[str, Any]:
        """Plain values, for the metrics and the `status/` topic. Any thread may ask."""
        now, health = time.monotonic(), dict(self._health)
        streams = {
            name: asdict(stream.totals)
            | {
                "skipped": self.queue.skipped[name],
                "running": stream.run is not None and not stream.is_idle,
                "ended": stream.run is None,
                "age_s": now - health[name].heard_at,
                "dead_time_warning": health[name].warning,
            }
            for name, stream in list(self.streams.by_name.items())
            if name in health
        }
        stores = {"recording": self._recorder, "checkpoint": self._checkpoints}
        return {
            "listen": self.endpoint,
            "streams": streams,
            "rejected": dict(self.rejected),
            "unsent_finals": len(self.queue.finals),
        } | {name: store.status() for name, store in stores.items() if store is not None}

    def _open_queue(
        self, context: sockets.Context, endpoint: str, authenticator: Authenticator
    ) -> WindowQueue:
        return WindowQueue(context, endpoint, self.status, authenticator)

    def _note_waiting(self, began: float, ended: float) -> None:
        since, waited_s = self._waiting[0], self._waiting[1] + ended - began
        if ended - since > _PRESSURE_S:
            self.queue.is_pressed = waited_s < 0.1 * (ended - since)
            since, waited_s = ended, 0.0
        self._waiting = since, waited_s

    def _read(self, listener: Listener, take: Callable[[list[Part], float], object]) -> bool:
        """One burst. True if there may be more."""
        now = time.monotonic()
        deadline = now + _BURST_S
        while now < deadline and not self.queue.is_full:
            parts = sockets.receive(listener.socket)
            if parts is None:
                return False
            take(parts, now)
            now = time.monotonic()
        return True

    def _take(self, parts: list[Part], now: float) -> str | None:
        """Returns why the packet was not counted, if it was not."""
        try:
            return self._count(decode_packet(parts), parts, now)
        except RefusedPacket as refusal:
            return self._refuse(refusal)

    def _gather(self, parts: list[Part], now: float) -> None:
        """Take a packet, or hold a small one to the burst's end, to count it with the next."""
        try:
            packet, held = decode_packet(parts), self._gathered
        except RefusedPacket as refusal:
            self._refuse(refusal)
            return
        is_small = len(packet.tick) <= _SMALL_EVENTS and is_joinable(packet)
        if held and not (is_small and follows(held[-1][0], packet)):
            self._count_gathered(now)
        if is_small and (self._gathered or self.streams.expects(packet)):
            self._gathered.append((packet, parts))
        else:
            self._count(packet, parts, now)

    def _count_gathered(self, now: float) -> None:
        held, self._gathered = self._gathered, []
        if len(held) > 1:
            first, *following = (packet for packet, _ in held)
            # If they are refused together, then one by one only those at fault are.
            with suppress(RefusedPacket):
                self._pass_on(self.streams.add(first, following))
                self._note_counted(first, [parts for _, parts in held], now)
                return
        for packet, parts in held:
            self._count(packet, parts, now)

    def _count(self, packet: Packet, parts: list[Part], now: float) -> str | None:
        stream = self.streams.by_name.get(packet.stream)
        before = stream.totals.packets if stream else -1
        try:
            self._pass_on(self.streams.add(packet))
        except RefusedPacket as refusal:
            return self._refuse(refusal)
        if stream and stream.totals.packets == before:
            self._changes += 1
            return "it came twice, or after its run had ended or was replaced"
        self._note_counted(packet, [parts], now)
        return None

    def _note_counted(self, sample: Packet, messages: list[list[Part]], now: float) -> None:
        self._changes += 1
        if self._recorder is not None:
            for parts in messages:
                self._recorder.add(parts)
        self._watch(sample, now)

    def _take_acked(self, parts: list[Part], now: float) -> None:
        try:
            self._acks.hear(parts, lambda packet: self._take(packet, now))
        except RefusedPacket as refusal:
            self._refuse(refusal)

    def _refuse(self, refusal: RefusedPacket) -> str:
        self._changes += 1
        self.rejected[refusal.reason] += 1
        self._throttle.warn(refusal.reason, "Refused a packet: %s", refusal)
        return str(refusal)

    def _pass_on(self, windows: Iterable[Window]) -> None:
        for window in windows:
            self.queue.offer(window)

    def _watch(self, packet: Packet, now: float) -> None:
        health = self._health.get(packet.stream)
        if health is None or health.dead_time is None or health.run != packet.run:
            health = self._health[packet.stream] = StreamHealth(
                packet.run, DeadTimeCheck(packet.rig)
            )
        health.heard_at = now
        if now >= health.sample_at and health.dead_time is not None:
            began = time.thread_time()
            health.dead_time.observe(packet)
            health.warning = health.dead_time.verdict()
            spent_s = time.thread_time() - began
            health.sample_at = now + max(self._sample_every_s, spent_s / _SAMPLING_SHARE)
            if health.warning:
                self._throttle.warn("dead time", "Stream %r: %s", packet.stream, health.warning)

    def _do_chores(self, now: float) -> None:
        for name, health in list(self._health.items()):
            if name not in self.streams.by_name:
                del self._health[name], self.queue.skipped[name]
            elif self.queue.is_full:
                health.heard_at = now  # We are the ones not listening.
            elif now - health.heard_at > self._idle_s:
                self._pass_on(self.streams.close(name))
        self._count_strays()
        if self._recorder is not None:
            self._recorder.flush()
        losses = self._count_losses()
        if losses > self._losses:
            self._throttle.warn("loss", "%d packets lost so far. Their time is left out.", losses)
        self._losses = losses
        if self.queue.is_full:
            self._throttle.warn("full", "Final frames await a worker, so senders must wait too.")

    def _count_losses(self) -> int:
        return sum(stream.totals.lost for stream in self.streams.by_name.values())

    def _count_strays(self) -> None:
        if strays := sum(listener.count_strays() for listener in self._listeners):
            self.rejected["handshake"] += strays
            self._throttle.warn("stray", "Hung up on stray bytes, a wrong socket or a wrong key.")

    def _tend(self, checkpoints: Checkpoints, now: float) -> None:
        changes = self._changes + self.queue.changes
        if (stored := checkpoints.collect(changes)) is not None:
            self._acks.note_stored(stored["senders"])
        if self.acked is not None:
            self._acks.answer(self.acked.socket)
        if checkpoints.is_due(changes, now, awaited=self._acks.is_awaited):
            # What is acknowledged must be in the recording too.
            after = None if self._recorder is None else self._recorder.sync()
            checkpoints.begin(changes, self._save, after=after)

    def _save(self) -> Plain:
        return {
            "counter": save_counter(self.streams),
            "outbox": self.queue.save(),
            "senders": self._acks.save(),
            "rejected": dict(self.rejected),
        }

    def _restore(self, saved: Plain) -> None:
        streams, acks = restore_counter(saved["counter"], self.streams.settings), AckTracker()
        acks.restore(saved["senders"])
        rejected = Counter({str(reason): int(n) for reason, n in saved["rejected"].items()})
        self.queue.restore(saved["outbox"])
        self.streams, self._acks, self.rejected = streams, acks, rejected
        self._health = {name: StreamHealth() for name in streams.by_name}
