"""One simulated run of each kind that a cluster must divide."""

from functools import cache

import numpy as np

from ded_stream.model.packet import EVERY_PIXEL, Packet, as_run
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.faults.runs import RIG

SHAPE = (5, 7)
ARRAY = RIG.replace(shape=SHAPE)
PERIODS = 100
"""In each packet."""


@cache
def array_run(packets, stream="array", run="one", rig=ARRAY):
    scene = Scene(np.random.default_rng(1).uniform(1, 14, rig.shape), 0.5, 1.0)
    made = simulate(rig, scene, periods=packets * PERIODS, seed=3, packet_periods=PERIODS)
    return list(as_run(made, stream, run))


def scan_run():
    """One detector's events, cut into dwells with gaps. Its dead time outlasts a period."""
    rig = RIG.replace(shape=(1, 1), dead_time_s=130e-9)
    starts = np.arange(0, PERIODS, 10)
    packets = []
    for packet in array_run(20, rig=rig):
        pixels = (np.arange(10) + 10 * packet.seq) * 3 % 35
        dwells = np.column_stack([pixels, starts, starts + 9 + pixels % 2]).astype(np.uint64)
        packets.append(packet._replace(rig=rig.replace(shape=SHAPE, scan=True), dwells=dwells))
    return list(as_run(packets, "scan", "one"))


def gated_run():
    own = np.array([[pixel, pixel, 0, 60 + pixel, 500] for pixel in range(20)], np.uint32)
    shared = np.array([[EVERY_PIXEL, 5, 0, 90, 0]], np.uint32)
    packets = [packet._replace(gates=(own, shared)[packet.seq % 2]) for packet in array_run(20)]
    return list(as_run(packets, "gated", "one"))


def histogram_run():
    rig, random = ARRAY.replace(period_index=False), np.random.default_rng(2)
    peaks = random.uniform(100, 900, (rig.pixels, 1))
    rate = 0.02 + np.exp(-0.5 * ((np.arange(rig.ticks) - peaks) / 10) ** 2)
    packets = [
        Packet(rig, (first, first + PERIODS), detected=random.poisson(rate).astype(np.uint64))
        for first in range(0, 20 * PERIODS, PERIODS)
    ]
    return list(as_run(packets, "histograms", "one"))


def every_kind():
    lossy = [packet for packet in array_run(20, "lossy") if packet.seq not in (3, 11, 12, 13, 18)]
    single = array_run(20, "single", rig=RIG.replace(shape=(1, 1)))
    runs = array_run(20), scan_run(), gated_run(), histogram_run(), lossy, single
    return {run[0].stream: run for run in runs}


def whole(frame):
    """The frame as one process would have made it."""
    assert not frame.fields.pop("missing").any()
    return frame
