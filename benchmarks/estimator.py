"""The published estimator, live frames and threads, each against a baseline in the same run.

Run it on a quiet machine: `python -m benchmarks estimator`.
"""

import multiprocessing
import time
from functools import partial

import numpy as np

from benchmarks.timing import best_times
from ded_stream.estimation.fitting import estimate_from_counts
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.estimation.toolbox.methods import METHODS
from ded_stream.model.packet import as_run
from ded_stream.model.pulse import GaussianPulse
from ded_stream.model.rates import Lidar
from ded_stream.model.rig import Rig
from ded_stream.pipeline import count_packets
from ded_stream.simulation.binned import draw_counts
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.estimation.pixel.cases import as_dense

BINS, PULSE, PERIODS, PIXELS = 1000, GaussianPulse(10.0), 300, 4096
ROUNDS = 15
SECONDS_IN_PARALLEL = 0.5


def run() -> list[tuple[str, float, str]]:
    """Rows of (what, ratio, detail)."""
    return [
        _against_numpy(),
        *_live_frames(),
        _threads_against_processes(),
    ]


def _against_numpy():
    name, pixels = "robust-one-step", PIXELS // 4
    armed, detected = _counts(pixels)
    ours, theirs = best_times(
        lambda: estimate_from_counts(armed, detected, PULSE, estimator=name),
        lambda: METHODS[name](armed, detected, PULSE, BINS),
        rounds=ROUNDS,
    )
    return (
        "robust-one-step's speed over batched NumPy's",
        theirs / ours,
        f"{ours / pixels * 1e6:.1f} µs, with covariance and confidence, "
        f"against {theirs / pixels * 1e6:.0f} µs per pixel without",
    )


def _live_frames():
    """128 × 128 pixels of about 60 photons in 500 bins, in each of the counter's two forms."""
    timing = {"period_s": 100e-9, "tick_s": 10e-12, "dead_time_s": 50e-9, "pulse_sigma_s": 0.8e-9}
    rig = Rig(shape=(128, 128), gating="free-running", **timing)
    scene = Scene(np.random.default_rng(0).uniform(1, 14, rig.shape), 0.03, 0.03)
    (sparse,) = count_packets(as_run(simulate(rig, scene, periods=1000, seed=0), "rig", "run"))
    forms = {"sparse": sparse, "dense": as_dense(sparse, np.int8)}
    jobs = (partial(make_frame, each, EstimateSettings()) for each in forms.values())
    times = best_times(*jobs, rounds=ROUNDS)
    return [
        (f"a {name} 128×128 frame's time over 1/30 s", 30 * seconds, f"{1e3 * seconds:.1f} ms")
        for name, seconds in zip(forms, times, strict=True)
    ]


def _threads_against_processes():
    context = multiprocessing.get_context("spawn")
    barrier, rates = context.Barrier(3), context.Queue()
    workers = [context.Process(target=_work, args=(barrier, rates), daemon=True) for _ in range(2)]
    for worker in workers:
        worker.start()
    counts = _counts(4 * PIXELS)
    apart = together = 0.0
    for _ in range(ROUNDS // 3):
        together = max(together, _rate(counts, threads=2))
        barrier.wait(timeout=120)
        apart = max(apart, sum(rates.get(timeout=120) for _ in workers))
    for worker in workers:
        worker.join()
    return (
        "two threads' rate over two processes'",
        together / apart,
        f"{together:,.0f} against {apart:,.0f} pixels per second",
    )


def _work(barrier, rates):
    counts = _counts(2 * PIXELS)
    for _ in range(ROUNDS // 3):
        barrier.wait(timeout=120)
        rates.put(_rate(counts, threads=1))


def _rate(counts, *, threads):
    pixels, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < SECONDS_IN_PARALLEL:
        pixels += len(estimate_from_counts(*counts, PULSE, threads=threads).delay)
    return pixels / elapsed


def _counts(pixels):
    """The paper's setting, as int64, with delays all round the period."""
    delays = np.random.default_rng(0).uniform(0, BINS, 64)
    rates = Lidar(PULSE, BINS).template(delays)[0] + 3 / BINS
    counts = draw_counts(rates, PERIODS, dead_bins=BINS // 2, trials=pixels // 64, seed=0)
    return tuple(each.reshape(pixels, BINS) for each in counts)
