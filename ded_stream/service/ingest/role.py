"""The ingest role: packets from a socket into the counter, and windows on to the worker."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import asdict
from threading import Event
from typing import cast

import zmq

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.run import Window
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError, RefusedPacket
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.service.ingest.commands import carry_out
from ded_stream.service.ingest.durability import Durability
from ded_stream.service.ingest.intake import Intake
from ded_stream.service.ingest.listener import Listener
from ded_stream.service.ingest.monitor import StreamMonitor
from ded_stream.service.ingest.status import CountingStatus, IngestStatus, StreamStatus
from ded_stream.service.ingest.window_queue import WindowQueue
from ded_stream.service.memory import check_window, share_window_memory, window_limit
from ded_stream.service.rig_overrides import RigOverrides
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator
from ded_stream.transport.throttle import Throttle
from ded_stream.units import format_time
from ded_stream.wire.packets import Part

log = logging.getLogger(__name__)

STALL_S = 3.0

_BURST_S = 0.002
_CHORES_EVERY_S = 0.25
_FINALS_WAIT = "final frames are waiting for a worker"


class Ingest:
    """Belongs to one thread once that has started, except for `status`.

    With a state folder it starts from the checkpoint there, and `run` ends by writing one.
    `shards` is how many ingests share the rigs' pixels.
    """

    def __init__(
        self,
        context: sockets.Context,
        service: ServiceSettings,
        counting: CountSettings,
        *,
        authenticator: Authenticator | None = None,
        shards: int = 1,
    ) -> None:
        check_window(counting)
        self._idle_s = service.idle
        self._window_bytes = window_limit() / shards
        self._overrides = RigOverrides(service.rig)
        self._throttle = Throttle(log)
        has_own_log = not service.counts.startswith("inproc:")  # The worker is another process.
        self._monitor = StreamMonitor(shards, logs_findings=has_own_log)
        self.streams = PhotonCounter(
            counting,
            choose_rig=self._choose_rig,
            inspect=self._monitor.inspect,
            warn=lambda kind, message: self._throttle.warn(kind, "%s", message),
        )
        self._intake = Intake(self.streams, self._monitor, self._pass_on)
        self._chores_at = 0.0
        self._free_at: float | None = None  # When a step last ended with no packet kept waiting.
        self._blockage: str | None = None
        authenticator = authenticator or Authenticator(context, service.key, service.allow)
        with ExitStack() as stack:
            self.queue = self._open_queue(context, service.counts, authenticator)
            stack.callback(self.queue.socket.close)
            self._disk = Durability(service, self.streams, self._intake, self.queue, stack)
            self._note_resumed()
            # Last, since senders hand over packets as soon as these are bound.
            self.acked: Listener | None = None
            if service.listen_acked is not None:
                self.acked = Listener(
                    context, zmq.ROUTER, service.listen_acked, "--listen-acked", authenticator
                )
                stack.callback(self.acked.close)
            self._plain = Listener(context, zmq.PULL, service.listen, "--listen", authenticator)
            stack.callback(self._plain.close)
            self.endpoint = self._plain.endpoint
            self.close = stack.pop_all().close
        self._losses = self._count_losses()

    def run(self, stop: Event) -> None:
        for name in self.streams.by_name:
            self._monitor.hear(name)  # Nobody could be heard while we were starting.
        self._free_at = time.monotonic()
        while not stop.is_set():
            self.step(_CHORES_EVERY_S)
        self.finish()

    def step(self, timeout_s: float) -> bool:
        """Wait for packets or a request, and deal with them. True if packets are still waiting."""
        self._wait(timeout_s)
        self.queue.answer()
        is_busy = self._read(self._plain, self._intake.take)
        self._intake.flush()
        if self.acked is not None:
            is_busy |= self._read(self.acked, self._take_acked)
        self.queue.serve_commands(lambda command: carry_out(command, self))
        now = time.monotonic()
        self._disk.tend(now)
        if self.acked is not None:
            self._disk.acks.answer(self.acked.socket, self._obstacle() or self._disk.problem)
        if now >= self._chores_at:
            self._chores_at = now + _CHORES_EVERY_S
            self._do_chores(now)
        self._note_blockage()
        return is_busy

    def finish(self) -> None:
        """Count what is on its way. Then take a checkpoint, or, without state, end every run."""
        self._free_at = None
        for parts in self._plain.drain():
            self._intake.take(parts)
            self._intake.flush()
        if self._disk.checkpoints is not None:
            self._disk.save_last(self._disk.checkpoints)
            self.queue.deliver_finals()  # The checkpoint has them too, so no worker is no loss.
            return
        self._pass_on(self.streams.close_all())
        if not self.queue.deliver_finals():
            log.warning("No worker took %d final frames.", len(self.queue.finals))

    def reset(self, stream: str) -> None:
        """Forget a stream's counts. Its run, its totals and its recording go on."""
        known = self.streams.by_name.get(stream)
        if known is None or known.run is None:
            raise DedStreamError(f"stream {stream!r} has no open run, so there is nothing to reset")
        self.queue.withdraw(stream)
        known.run.reset()
        self._monitor.forget(known.run)
        self._disk.save_soon()
        log.info("Stream %r: the counts are reset at period %d.", stream, known.run.horizon)

    def change_counting(self, counting: CountSettings) -> None:
        """Apply another `every` and `window`. If DedStreamError is raised, nothing has changed."""
        if counting.bin_width != self.streams.settings.bin_width:
            raise DedStreamError("--bin-width cannot change while the service runs")
        if counting == self.streams.settings:
            return
        if not self.streams.runs:
            check_window(counting)
        for run in self.streams.runs:
            check_window(counting, run.bins.rig, self._window_bytes)
            run.check_windows(counting)
        for name in self.streams.by_name:
            self.queue.withdraw(name)
        self.streams.change_windows(counting)
        self._disk.save_soon()
        log.info("Counting with %s.", _describe(counting))

    def status(self) -> IngestStatus:
        """For the metrics and the `status/` topic. Any thread may ask."""
        now = time.monotonic()
        health = dict(self._monitor.health)
        streams = {
            name: asdict(stream.totals)
            | {
                "skipped": self.queue.skipped[name],
                "running": stream.is_running,
                "ended": stream.run is None,
                "age_s": now - health[name].heard_at,
                "dead_time_warning": health[name].dead_time_warning,
            }
            for name, stream in list(self.streams.by_name.items())
            if name in health
        }
        status = IngestStatus(
            listen=self.endpoint,
            streams=cast(dict[str, StreamStatus], streams),
            rejected=dict(self._intake.rejected),
            unsent_finals=len(self.queue.finals),
            counting=cast(CountingStatus, asdict(self.streams.settings)),
            stalled=self._stall(now),
        )
        if self._disk.recorder is not None:
            status["recording"] = self._disk.recorder.status()
        if self._disk.checkpoints is not None:
            status["checkpoint"] = self._disk.checkpoints.status()
        return status

    def _open_queue(
        self, context: sockets.Context, endpoint: str, authenticator: Authenticator
    ) -> WindowQueue:
        return WindowQueue(context, endpoint, self.status, authenticator)

    def _note_resumed(self) -> None:
        if self.streams.settings != self.streams.started_with:
            log.info("Open runs go on with %s, as last set.", _describe(self.streams.settings))
        for name in self.streams.by_name:
            self._monitor.hear(name)
        for run in self.streams.runs:
            if self._overrides.apply(run.declared, run.stream) != run.bins.rig:
                log.warning("Stream %r keeps its earlier rig until its next run.", run.stream)

    def _choose_rig(self, packet: Packet) -> Rig:
        self._overrides.adopt(self.queue.worker_flags)
        rig = self._overrides.apply(packet.rig, packet.stream)
        check_window(self.streams.settings, rig, self._window_bytes)
        return rig

    def _wait(self, timeout_s: float) -> None:
        inputs = [self.queue.socket]
        if not self.queue.is_full:
            inputs.append(self._plain.socket)
        if self.acked is not None:
            inputs.append(self.acked.socket)
        began = time.monotonic()
        zmq.zmq_poll([(socket, zmq.POLLIN) for socket in inputs], int(timeout_s * 1000))
        self.queue.note_leisure(time.monotonic() - began)

    def _read(self, listener: Listener, take: Callable[[list[Part]], None]) -> bool:
        """One burst. True if there may be more. Acknowledged senders are always heard."""
        deadline = time.monotonic() + _BURST_S
        while listener is self.acked or not self.queue.is_full:
            parts = listener.receive()
            if parts is None:
                return False
            take(parts)
            if time.monotonic() >= deadline:
                break
        return True

    def _take_acked(self, parts: list[Part]) -> None:
        try:
            self._disk.acks.hear(parts, None if self._obstacle() else self._intake.take_acked)
        except RefusedPacket as refusal:
            self._intake.refuse(refusal)

    def _pass_on(self, windows: Iterable[Window]) -> None:
        for window in windows:
            self.queue.offer(window)

    def _obstacle(self) -> str | None:
        """Why no acknowledged packet can be taken at present."""
        if self.queue.is_full:
            return _FINALS_WAIT
        recorder = self._disk.recorder
        return recorder.problem if recorder is not None and recorder.is_full else None

    def _note_blockage(self) -> None:
        obstacle = self._obstacle()
        is_blocking = obstacle is not None and (
            self._disk.acks.has_turned_away or (self.queue.is_full and self._plain.socket.poll(0))
        )
        self._blockage = obstacle if is_blocking else None
        if not is_blocking:
            self._free_at = time.monotonic()

    def _stall(self, now: float) -> str | None:
        free_at = self._free_at
        if free_at is None or now - free_at < STALL_S:
            return None
        cause = self._blockage or "ingest is busy or waits for a disk"
        return f"packets have waited for {now - free_at:.0f} s: {cause}"

    def _do_chores(self, now: float) -> None:
        for name, health in list(self._monitor.health.items()):
            if name not in self.streams.by_name:
                del self._monitor.health[name]
                del self.queue.skipped[name]
            elif self.queue.is_full or self._blockage:
                health.heard_at = now  # We are the ones not listening.
            elif now - health.heard_at > self._idle_s:
                self._pass_on(self.streams.close(name))
        for warning in share_window_memory(self.streams.runs, self._window_bytes):
            self._throttle.warn("memory", "%s", warning)
        self._count_strays()
        if self._disk.recorder is not None:
            self._disk.recorder.flush()
        losses = self._count_losses()
        if losses > self._losses:
            self._throttle.warn("loss", "%d packets lost so far. Their time is left out.", losses)
        self._losses = losses
        if self.queue.is_full:
            self._throttle.warn("full", "Senders must wait: %s.", _FINALS_WAIT)

    def _count_losses(self) -> int:
        return sum(stream.totals.lost for stream in self.streams.by_name.values())

    def _count_strays(self) -> None:
        strays = self._plain.count_strays() + (self.acked.count_strays() if self.acked else 0)
        if strays:
            self._intake.rejected["handshake"] += strays
            self._throttle.warn("stray", "Hung up on stray bytes, a wrong socket or a wrong key.")


def _describe(counting: CountSettings) -> str:
    window = format_time(counting.window) if counting.window else "all"
    every = f" and --every {format_time(counting.every)}" if counting.every else ""
    return f"--window {window}{every}"
