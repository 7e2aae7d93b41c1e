"""128×128 pixels at 10 M events per second, in real time: frames, skips and latency."""

import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import zmq

from benchmarks.load import PERIOD_S, Load, push_socket
from ded_stream import Subscriber
from tests.processes import Role

SECONDS = 15
PACKET_S = 0.005
CASES = [("100ms", "all"), ("100ms", "100ms"), ("100ms", "1s"), ("30ms", "30ms")]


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


def _measure(service: Role, load: Load, seconds: float) -> tuple[float, str]:
    skipped = -service.metric("ded_windows_skipped_total")
    messages, arrivals = load.messages(round(seconds / PACKET_S)), []
    with Subscriber(service.publish) as frames, ThreadPoolExecutor() as pool:
        frames.receive(0.3)  # The last run's final frame.
        sending = pool.submit(send_in_real_time, service.listen, messages)
        for frame in frames:
            arrivals.append((frame.span[1] // load.periods - 1, time.perf_counter()))
            if frame.final:
                break
    lags_ms = [1e3 * (at - sending.result()[packet]) for packet, at in arrivals]
    skipped += service.metric("ded_windows_skipped_total")
    return float(np.percentile(lags_ms, 99)), (
        f"median {np.median(lags_ms):.0f}, worst {max(lags_ms):.0f}; "
        f"{len(arrivals) / seconds:.1f} frames/s; {skipped:.0f} skipped"
    )


def run() -> list[tuple[str, float, str]]:
    """A service's first seconds are given apart: they pay for memory that is then reused."""
    load, rows = live_load(), []
    for every, window in CASES:
        with Role("serve", "--every", every, "--window", window) as service:
            for part, seconds in ("first 2 s", 2), ("next run", SECONDS):
                what = f"--every {every} --window {window}, {part}: p99 latency, ms"
                rows.append((what, *_measure(service, load, seconds)))
    return rows
