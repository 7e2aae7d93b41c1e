"""Simulated streams to calibrate."""

import numpy as np

from ded_stream.model.packet import Packet
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene


def stream(rig, periods, *, signal=0.5, background=1.0, seed=0, **options):
    """Pixels of different depths and brightness."""
    rng = np.random.default_rng(seed)
    depth, gain = rng.uniform(1, 14, rig.shape), rng.uniform(0.5, 1.5, rig.shape)
    scene = Scene(depth, signal * gain, background * gain)
    return list(simulate(rig, scene, periods=periods, seed=seed, **options))


def afterpulsing_stream(rig, share, *, until_s, count=300_000):
    """Steady light at 200 kHz. `share` of the detections cause another before `until_s`."""
    rng = np.random.default_rng(0)
    gaps = rig.dead_time_s + rng.exponential(5e-6, count)
    echoes = np.where(rng.random(count) < share, rng.uniform(rig.dead_time_s, until_s, count), 1)
    period, phase = np.divmod(np.cumsum(np.minimum(gaps, echoes)), rig.cycle_s)
    columns = period.astype(np.uint32), (phase / rig.tick_s).astype(np.uint32)
    return [Packet(rig, (0, int(period[-1]) + 1), *columns)]
