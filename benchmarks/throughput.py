"""`serve` over TCP, up to its final frame, against a receiver that only drains the socket."""

import multiprocessing
import time
from multiprocessing.connection import Connection
from statistics import median

import zmq

from benchmarks.load import Load, push_socket
from ded_stream import Subscriber
from tests.processes import Role, final_frame

REPEATS = 7

# The array's side, a packet's events and periods, and the packets in a run.
CASES = [(32, 65_000, 48, 2000), (128, 65_000, 3, 1500), (32, 256, 2, 50_000)]


def drain(orders: Connection) -> None:
    socket = zmq.Context().socket(zmq.PULL)
    orders.send(socket.bind_to_random_port("tcp://127.0.0.1"))
    while packets := orders.recv():
        for _ in range(packets):
            socket.recv_multipart(copy=False)
        orders.send("drained")


def _send(socket: zmq.Socket, messages: list[list[bytes]]) -> float:
    """Returns when it began. Plain flags keep the sender from being the limit."""
    more, began = int(zmq.SNDMORE), time.perf_counter()
    for *parts, last in messages:
        for part in parts:
            socket.send(part, more, copy=False)
        socket.send(last, 0, copy=False)
    return began


def run() -> list[tuple[str, float, str]]:
    processes = multiprocessing.get_context("spawn")
    orders, theirs = processes.Pipe()
    processes.Process(target=drain, args=(theirs,), daemon=True).start()
    rows = []
    with (
        Role("serve", "--bin-width", "100ps") as service,
        Subscriber(service.publish) as frames,
        zmq.Context() as context,
        push_socket(context, f"tcp://127.0.0.1:{orders.recv()}") as to_drain,
        push_socket(context, service.listen) as to_service,
    ):
        for side, events, periods, packets in CASES:
            load = Load(side, events=events, periods=periods)
            drained, served = [], []
            for _ in range(REPEATS):
                messages = list(load.messages(packets))
                orders.send(packets)
                began = _send(to_drain, messages)
                orders.recv()
                drained.append(load.events * packets / (time.perf_counter() - began))
                began = _send(to_service, messages)
                photons = int(final_frame(frames)["photons"].sum())
                served.append(photons / (time.perf_counter() - began))
            rows.append(
                (
                    f"{side}×{side} pixels, 1000 bins, {events:,} events a packet: rate ÷ drain's",
                    median(ours / bare for ours, bare in zip(served, drained, strict=True)),
                    f"{median(served) / 1e6:.0f} against {median(drained) / 1e6:.0f} M events/s",
                )
            )
    orders.send(0)
    return rows
