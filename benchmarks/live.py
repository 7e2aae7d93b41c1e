"""128×128 pixels at 10 M events a second, in real time: frames, skips and latency."""

import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import zmq

from benchmarks.load import PERIOD_S, Load, push_socket
from ded_stream import Subscriber
from tests.processes import Role

SECONDS = 20
PACKET_S = 0.005
CASES = [("100ms", "all"), ("100ms", "100ms"), ("100ms", "1s"), ("30ms", "all"), ("30ms", "30ms")]


def live_load() -> Load:
    periods = round(PACKET_S / PERIOD_S)
    return Load(128, events=round(10e6 * PACKET_S), periods=periods, distinct=400)


def send_in_real_time(endpoint: str, messages: Iterable[list[bytes]]) -> list[float]:
    """Returns when each packet's last event happened."""
    moments = []
    with zmq.Context() as context, push_socket(context, endpoint) as socket:
        socket.linger, began = 5000, time.perf_counter()
        for number, message in enumerate(messages, 1):
            moments.append(began + number * PACKET_S)
            time.sleep(max(0.0, moments[-1] - time.perf_counter()))
            socket.send_multipart(message, copy=False)
    return moments


def run() -> list[tuple[str, float, str]]:
    load, rows = live_load(), []
    for every, window in CASES:
        with (
            Role("serve", "--every", every, "--window", window) as service,
            Subscriber(service.publish) as frames,
            ThreadPoolExecutor() as pool,
        ):
            messages = load.messages(round(SECONDS / PACKET_S))
            sending, arrivals = pool.submit(send_in_real_time, service.listen, messages), []
            for frame in frames:
                arrivals.append((frame.span[1] // load.periods - 1, time.perf_counter()))
                if frame.final:
                    break
            lags_ms = [1e3 * (at - sending.result()[packet]) for packet, at in arrivals]
            skipped = service.metric("ded_windows_skipped_total")
        rows.append(
            (
                f"--every {every} --window {window}: last event to subscriber, p99, ms",
                float(np.percentile(lags_ms, 99)),
                f"median {np.median(lags_ms):.0f}, worst {max(lags_ms):.0f}; "
                f"{len(arrivals) / SECONDS:.1f} frames/s; {skipped:.0f} skipped",
            )
        )
    return rows
