"""What --reconstruct costs: per pixel, as the work grows, and live. Linux only."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.live import PACKET_S, send_in_real_time
from benchmarks.timing import best_times
from ded_stream import Subscriber
from ded_stream.estimation.frames import make_frame, prepare
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.counts import Counts
from ded_stream.model.packet import as_run
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from ded_stream.wire.packets import encode_packet
from studies.reconstruction import LEVELS, ROOM_RIG, watch_room
from studies.starved_scenes import room
from tests.processes import Role, memory_mb

SETTINGS = EstimateSettings(reconstruct=True)
LEVEL = 2, 50
LIVE_SECONDS, WINDOW_S = 4, 0.1


def _counts(level=LEVEL, side: int = 128, ranges: int = 1) -> Counts:
    rig = ROOM_RIG.replace(period_s=ranges * ROOM_RIG.period_s)
    return watch_room(room(1, detailed=True, side=side), level, 1, rig)


def _microseconds(counts: Counts, settings=SETTINGS, rounds: int = 5) -> float:
    """Of the processor, for each pixel."""
    times = []
    for _ in range(rounds):
        began = time.thread_time()
        make_frame(counts, settings)
        times.append(time.thread_time() - began)
    return min(times) / counts.rig.pixels * 1e6


def _large_image() -> tuple[float, float]:
    """In a fresh process: µs per pixel, and the megabytes beyond the counts."""
    prepare(SETTINGS)
    counts = _counts(side=512)
    Path("/proc/self/clear_refs").write_text("5")  # Forget the simulator's peak.
    before = memory_mb(os.getpid())
    return _microseconds(counts, rounds=2), memory_mb(os.getpid(), "VmHWM") - before


def _live() -> tuple[str, float, str]:
    """Each window has 2 signal and 50 background photons per pixel."""
    scene, per_packet = room(1, detailed=True), round(PACKET_S / ROOM_RIG.period_s)
    signal, background = (photons * ROOM_RIG.period_s / WINDOW_S for photons in LEVEL)
    lit = Scene(scene.depth, signal * scene.signal, background * scene.background)
    periods = per_packet * round(LIVE_SECONDS / PACKET_S)
    packets = simulate(ROOM_RIG, lit, periods=periods, seed=1, packet_periods=per_packet)
    messages = [encode_packet(packet) for packet in as_run(packets, "room", "run")]
    flags = "--every", f"{WINDOW_S}s", "--window", f"{WINDOW_S}s", "--reconstruct"
    with (
        Role("serve", *flags) as service,
        Subscriber(service.publish) as frames,
        ThreadPoolExecutor() as pool,
    ):
        pool.submit(send_in_real_time, service.listen, messages)
        arrivals = []
        for frame in frames:
            arrivals.append(time.perf_counter())
            if frame.final:
                break
    rate = (len(arrivals) - 1) / (arrivals[-1] - arrivals[0])
    return (
        "Live at 128 × 128, 8.5 M events per second: frames/s",
        rate,
        f"{1 / WINDOW_S:g} were due",
    )


def run() -> list[tuple[str, float, str]]:
    prepare(SETTINGS)
    rows, costs = [], {}
    for level in LEVELS:
        counts = _counts(level)
        costs[level] = _microseconds(counts)
        alone = _microseconds(counts, EstimateSettings())
        what = "1,024 bins, {} : {} photons: µs per pixel on one core".format(*level)
        rows.append((what, costs[level], f"of which {alone:.1f} for each pixel alone"))

    longer = _microseconds(_counts(ranges=10))
    rows.append(
        ("Ten times the range: time ×", longer / costs[LEVEL], f"{longer:.1f} µs per pixel")
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        large, megabytes = pool.submit(_large_image).result()
    detail = f"{megabytes:.0f} MB beyond the counts"
    rows.append(("512 × 512 for 128 × 128: time per pixel ×", large / costs[LEVEL], detail))

    cores, job = len(os.sched_getaffinity(0)), partial(make_frame, _counts(), SETTINGS)
    one, all_cores = best_times(job, partial(job, threads=cores), rounds=5)
    rows.append((f"{cores} threads for one: speed ×", one / all_cores, ""))
    return [*rows, _live()]
