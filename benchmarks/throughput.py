"""`serve` over TCP, up to its final frame, against a receiver that only drains the socket."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing.connection import Connection
from statistics import median
from typing import NamedTuple

import zmq

from benchmarks.load import PERIOD_S, Load, push_socket
from ded_stream import Subscriber
from tests.processes import Role, http

REPEATS = 5
FRAMES_PER_SECOND = 10


class Case(NamedTuple):
    side: int
    events: int
    """In each packet."""
    periods: int
    packets: int
    frame_rates: tuple[int, ...] = (0, FRAMES_PER_SECOND)


CASES = [Case(32, 65_000, 48, 3000), Case(128, 65_000, 3, 3000), Case(32, 256, 2, 50_000, (0,))]


def drain(orders: Connection) -> None:
    socket = zmq.Context().socket(zmq.PULL)
    orders.send(socket.bind_to_random_port("tcp://127.0.0.1"))
    while packets := orders.recv():
        for _ in range(packets):
            socket.recv_multipart(copy=False)
        orders.send("drained")


def _send(socket: zmq.Socket, messages: list[list[bytes]]) -> None:
    """Plain flags keep the sender from being the limit."""
    more = int(zmq.SNDMORE)
    for *parts, last in messages:
        for part in parts:
            socket.send(part, more, copy=False)
        socket.send(last, 0, copy=False)


class Bench:
    def __init__(self, context: zmq.Context, service: Role, orders: Connection) -> None:
        self.service = service
        self.orders = orders
        self.to_drain = push_socket(context, f"tcp://127.0.0.1:{orders.recv()}")
        self.to_service = push_socket(context, service.listen)

    def drain_s(self, messages: list[list[bytes]]) -> float:
        self.orders.send(len(messages))
        began = time.perf_counter()
        _send(self.to_drain, messages)
        self.orders.recv()
        return time.perf_counter() - began

    def serve_s(self, messages: list[list[bytes]], every_s: float) -> tuple[float, int]:
        """The time to the final frame, and how many frames came."""
        answer = http(f"{self.service.url}/api/settings", "PATCH", {"every": every_s})
        assert answer.status == 200, answer
        with Subscriber(self.service.publish) as frames, ThreadPoolExecutor() as pool:
            frames.receive(0.1)  # The last run's final frame.
            began = time.perf_counter()
            pool.submit(_send, self.to_service, messages)
            number = next(number for number, frame in enumerate(frames, 1) if frame.final)
            return time.perf_counter() - began, number

    def measure(self, case: Case, load: Load, frame_rate: int) -> tuple[str, float, str]:
        """Frames follow the detector's clock, so --every is set from the last run's pace."""
        run_s = case.packets * case.periods * PERIOD_S
        served_s = 1.0
        results = []
        for _ in range(REPEATS + 1):
            messages = list(load.messages(case.packets))
            drained_s = self.drain_s(messages)
            every_s = run_s / served_s / frame_rate if frame_rate else 2 * run_s
            served_s, frames = self.serve_s(messages, every_s)
            del messages  # They take most of a gigabyte.
            results.append((drained_s / served_s, served_s, drained_s, frames / served_s))
        ratio, served_s, drained_s, made = map(median, zip(*results[1:], strict=True))
        millions = load.events * case.packets / 1e6
        return (
            f"{case.side}×{case.side}, {case.events:,} events per packet, "
            f"{frame_rate} frames/s: rate ÷ drain's",
            ratio,
            f"{millions / served_s:.0f} against {millions / drained_s:.0f} M events/s"
            + (f"; {made:.1f} frames/s" if frame_rate else ""),
        )


@contextmanager
def _bench() -> Iterator[Bench]:
    processes = multiprocessing.get_context("spawn")
    orders, theirs = processes.Pipe()
    processes.Process(target=drain, args=(theirs,), daemon=True).start()
    context = zmq.Context()
    with Role("serve", "--bin-width", "100ps") as service:
        try:
            yield Bench(context, service, orders)
        finally:
            context.destroy()
            orders.send(0)


def run() -> list[tuple[str, float, str]]:
    """Each rig has 1000 bins."""
    rows = []
    with _bench() as bench:
        for case in CASES:
            load = Load(case.side, events=case.events, periods=case.periods)
            rows += [bench.measure(case, load, frame_rate) for frame_rate in case.frame_rates]
    return rows
