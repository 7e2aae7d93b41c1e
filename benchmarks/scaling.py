"""How time and memory grow with the work. Each case runs in a fresh process. Linux only."""

import multiprocessing
import os
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks.load import PERIOD_S, array_rig
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.warm_up import warm_up
from ded_stream.estimation.frames import prepare
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.packet import Packet, as_run
from ded_stream.pipeline import estimate_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.processes import memory_mb

REPEATS = 3


class Case(NamedTuple):
    side: int = 64
    bins: int = 1000
    photons: float = 1000
    """For each pixel."""
    periods: int = 10_000
    scan: bool = False
    every: int | None = None
    window: int | None = None


class Cost(NamedTuple):
    seconds: float
    """Of the processor, less the simulator's."""
    growth_mb: float
    peak_mb: float


def _measure(case: Case) -> Cost:
    tick_s = PERIOD_S / case.bins
    rig = array_rig(case.side, tick_s=tick_s, pulse_sigma_s=4 * tick_s, scan=case.scan)
    flux = case.photons / case.periods
    scene = Scene(np.random.default_rng(1).uniform(1, 14, rig.shape), flux / 2, flux / 2)
    periods = case.periods * (rig.pixels if case.scan else 1)
    simulating = 0.0

    def packets() -> Iterator[Packet]:
        nonlocal simulating
        began = time.process_time()
        for packet in simulate(rig, scene, periods=periods, seed=1):
            simulating += time.process_time() - began
            yield packet
            began = time.process_time()

    prepare(EstimateSettings())
    warm_up()
    list(simulate(array_rig(2), Scene(1, 1, 1), periods=1, seed=1))
    every, window = (length and length * PERIOD_S for length in (case.every, case.window))
    before = memory_mb(os.getpid())
    began = time.process_time()
    for _ in estimate_packets(as_run(packets(), "a", "b"), CountSettings(tick_s, every, window)):
        pass
    peak = memory_mb(os.getpid(), "VmHWM")
    return Cost(time.process_time() - began - simulating, peak - before, peak)


def cost(case: Case) -> Cost:
    """The quickest of a few tries: the least of these take a tenth of a second."""
    processes = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, processes, max_tasks_per_child=1) as pool:
        return min(pool.map(_measure, [case] * REPEATS))


def _compare(what: str, large: Cost, small: Cost) -> tuple[str, float, str]:
    detail = f"{large.seconds:.2f} against {small.seconds:.2f} s; memory × "
    return (
        f"{what}: time ×",
        large.seconds / small.seconds,
        f"{detail}{large.growth_mb / small.growth_mb:.2f}",
    )


def run() -> list[tuple[str, float, str]]:
    plain, wide = cost(Case()), cost(Case(side=202))
    starved = Case(side=300, bins=800, photons=5, periods=100, scan=True)
    sliding = Case(photons=20_000, periods=200_000, every=1000, window=5000)
    scan = cost(Case(side=1000, bins=8000, photons=15, periods=100, scan=True))
    counts_mb = 202**2 * 1000 * 8 / 2**20
    return [
        _compare("Ten times the events", cost(Case(photons=10_000, periods=100_000)), plain),
        _compare("Ten times the pixels", wide, plain),
        _compare("Ten times the bins", cost(Case(bins=10_000)), plain),
        _compare(
            "Five photons per pixel, 8,000 bins for 800",
            cost(starved._replace(bins=8000)),
            cost(starved),
        ),
        _compare(
            "A sliding window ten times as long",
            cost(sliding._replace(window=50_000)),
            cost(sliding),
        ),
        ("A 1000×1000 scan, 15 photons per pixel: peak MB", scan.peak_mb, f"{scan.seconds:.1f} s"),
        ("A dense array: memory ÷ two 32-bit counts per bin", wide.growth_mb / counts_mb, ""),
    ]
