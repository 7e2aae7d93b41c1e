"""A whole frame, with each setting and on each kind of rig, against the FFT matched filter.

Run it on a quiet machine: `python -m benchmarks frames`.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
from scipy.stats import exponnorm

from benchmarks.timing import best_times
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.counts import Counts
from ded_stream.model.rates import Lidar
from ded_stream.model.rig import Rig
from ded_stream.pipeline import count_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene, Surface

RIG = Rig(
    shape=(32, 64),
    period_s=100e-9,
    tick_s=100e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)
PERIODS, ROUNDS = 300, 15
DATA = Path(os.environ.get("DED_STREAM_TEST_DATA", "../shared/data"))
RECORDED_PULSE = DATA / "pulses" / "irf_tres-8ps_tlen-7504ps.npy"


def run() -> list[tuple[str, float, str]]:
    """Rows of (what, ratio, detail)."""
    random = np.random.default_rng(0)
    depth = random.uniform(1, 8, RIG.shape)
    scene = Scene(depth, 1, 3)
    one = _count(RIG, scene)
    two = _count(RIG, Scene(depth, 1, 3, (Surface(depth + random.uniform(1.5, 6, RIG.shape), 1),)))
    cases = {
        "no flag": (one, {}),
        **{name: (_count(rig, scene), {}) for name, rig in _rigs_with_measured_pulses()},
        "--exclude": (one, {"exclude": ((0, 2e-9),)}),
        "--misfit": (one, {"misfit": True}),
        "--sandwich": (one, {"sandwich": True}),
        "--returns 2, one surface": (one, {"returns": 2}),
        "--returns 2, two surfaces": (two, {"returns": 2}),
        "every pixel broadened": (_count(RIG, scene, broadening=1.6), {}),
        "--jitter": (_count(RIG.replace(jitter_s=0.8e-9), scene), {}),
        "fog": (_count(RIG, Scene(depth, 1, 2), fog=1), {}),
    }
    jobs = [partial(make_frame, each, EstimateSettings(**flags)) for each, flags in cases.values()]
    theirs, *ours = best_times(matched_filter(one), *jobs, rounds=ROUNDS)
    micro = 1e6 / RIG.pixels
    return [
        (
            f"{name}: a frame's time over the matched filter's",
            seconds / theirs,
            f"{seconds * micro:.2f} µs against {theirs * micro:.2f} µs per pixel",
        )
        for name, seconds in zip(cases, ours, strict=True)
    ]


def _rigs_with_measured_pulses():
    """With a sample in each bin. The recorded pulse is used if the tests' data are there."""
    pulses = {"a measured pulse with a tail": np.diff(exponnorm(1, 40, 8).cdf(np.arange(120)))}
    if RECORDED_PULSE.exists():
        pulses["a measured pulse of two lobes"] = np.roll(np.load(RECORDED_PULSE), 100)
    for name, values in pulses.items():
        pulse = {"step_s": RIG.tick_s, "values": tuple(values)}
        yield name, RIG.replace(pulse_sigma_s=None, pulse=pulse)


def matched_filter(counts: Counts):
    bins = counts.bins
    histograms = counts.histograms()[1].astype(np.float32)  # The filter is not charged for this.
    template = Lidar(bins.pulse, bins.count).template(0.0)[0]
    spectrum = scipy.fft.rfft(template.astype(np.float32)).conj()
    return lambda: scipy.fft.irfft(scipy.fft.rfft(histograms) * spectrum, bins.count).argmax(-1)


def _count(rig: Rig, scene: Scene, **effects: float) -> Counts:
    packets = simulate(rig, scene, periods=PERIODS, seed=0, effects=Effects(**effects))
    (counts,) = count_packets(packets, CountSettings(bin_width=RIG.tick_s))
    return counts
