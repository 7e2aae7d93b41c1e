"""The simulator's speed, against NumPy merely drawing every photon.

Run it with `python -m benchmarks simulator`.
"""

import time

import numpy as np

from ded_stream.simulation.detector import simulate
from ded_stream.simulation.presets import WALL_RIG
from ded_stream.simulation.scenes import Scene

PERIODS, SIGNAL, BACKGROUND = 2_000_000, 1, 3


def run() -> list[tuple[str, float, str]]:
    """Rows of (what, ratio, detail)."""
    ours, theirs = (min(_timed(job) for _ in range(3)) for job in (_simulate, _draw_every_photon))
    what = "simulator's time over NumPy's, which draws and sorts the photons but has no dead time"
    return [(what, ours / theirs, f"{_simulate() / ours / 1e6:.0f} million events per second")]


def _simulate():
    packets = simulate(WALL_RIG, Scene(5, SIGNAL, BACKGROUND), periods=PERIODS, seed=0)
    return sum(packet.events for packet in packets)


def _draw_every_photon():
    rng = np.random.default_rng(0)
    pulses = np.repeat(np.arange(PERIODS), rng.poisson(SIGNAL, PERIODS))
    strays = rng.uniform(0, PERIODS, rng.poisson(BACKGROUND * PERIODS))
    np.concatenate([rng.normal(pulses + 1 / 3, 0.01), strays]).sort()


def _timed(job):
    began = time.thread_time()
    job()
    return time.thread_time() - began
