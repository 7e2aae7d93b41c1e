"""A whole frame with `--misfit`, `--sandwich` or `--returns 2`, against the FFT matched filter.

Run it on a quiet machine: `python -m benchmarks returns`.
"""

from functools import partial

import numpy as np
import scipy.fft

from benchmarks.timing import best_times
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.counts import Counts
from ded_stream.model.packet import as_run
from ded_stream.model.rates import Lidar
from ded_stream.model.rig import Rig
from ded_stream.pipeline import count_packets
from ded_stream.simulation.detector import simulate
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


def run() -> list[tuple[str, float, str]]:
    """Rows of (what, ratio, detail)."""
    one, two = scenes()
    cases = {
        "no flag": (one, {}),
        "--misfit": (one, {"misfit": True}),
        "--sandwich": (one, {"sandwich": True}),
        "--returns 2, one surface": (one, {"returns": 2}),
        "--returns 2, two surfaces": (two, {"returns": 2}),
    }
    jobs = [partial(make_frame, each, EstimateSettings(**flags)) for each, flags in cases.values()]
    theirs, *ours = best_times(matched_filter(one), *jobs, rounds=ROUNDS)
    micro = 1e6 / RIG.pixels
    return [
        (
            f"{name}: a frame's time over the matched filter's",
            seconds / theirs,
            f"{seconds * micro:.2f} µs against {theirs * micro:.2f} µs a pixel",
        )
        for name, seconds in zip(cases, ours, strict=True)
    ]


def scenes() -> list[Counts]:
    """With one surface and with two: 1,000 bins, signals of 1 and a background of 3."""
    random = np.random.default_rng(0)
    depth = random.uniform(1, 8, RIG.shape)
    behind = Surface(depth + random.uniform(1.5, 6, RIG.shape), 1)
    return [_count(Scene(depth, 1, 3)), _count(Scene(depth, 1, 3, (behind,)))]


def matched_filter(counts: Counts):
    bins = counts.bins
    histograms = counts.histograms()[1].astype(np.float32)  # The filter is not charged for this.
    template = Lidar(bins.pulse, bins.count).template(0.0)[0]
    spectrum = scipy.fft.rfft(template.astype(np.float32)).conj()
    return lambda: scipy.fft.irfft(scipy.fft.rfft(histograms) * spectrum, bins.count).argmax(-1)


def _count(scene: Scene) -> Counts:
    packets = as_run(simulate(RIG, scene, periods=PERIODS, seed=0), "rig", "run")
    (counts,) = count_packets(packets, CountSettings(bin_width=RIG.tick_s))
    return counts
