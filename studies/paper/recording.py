"""The paper's experiment on a recording, cut into blocks that each stand for one acquisition."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ded_stream import DedStreamError, GaussianPulse
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.toolbox.methods import METHODS
from ded_stream.estimation.toolbox.pilots import smoothed_rates
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.files.recording import Recording
from ded_stream.model.arrays import Integers
from ded_stream.model.counts import Counts
from ded_stream.model.packet import Packet
from ded_stream.model.pulse import Pulse
from ded_stream.model.rates import Lidar
from ded_stream.pipeline import count_packets
from studies.paper.risk import Risks, Truth, compare, measure

BIN_WIDTH_S = 160e-12
DEAD_TIME_S = 198e-9
BLOCK = 10_000
HORIZONS = (100, 250, 600, 1600, 4000, BLOCK)
LONG_BLOCK = 99_999  # The paper's "about 10⁷ ns", of which its recording holds 100.
FITTED = ["robust", "robust-one-step", "robust-mle", "fourier-mle", "default"]


@dataclass(frozen=True)
class Experiment:
    periods: int
    detections: int
    r_squared: float
    """Of the fitted rates against the empirical ones, weighted by their inverse variances."""
    measured: Risks
    """With the measured pulse. Its truth is the likeliest fit to the whole recording."""
    gaussian: Risks
    comparison: Risks


def run(path: Path, calibration: Path, *, dead_time_s: float = DEAD_TIME_S) -> Experiment:
    recording = open_recording(path, ReadOptions(dead_time=dead_time_s, pulse=calibration))
    periods = recording.periods or 0
    if recording.rig.pixels > 1 or not recording.rig.period_index or periods < 2 * LONG_BLOCK:
        raise DedStreamError(
            f"{path} must hold one pixel's time tags, over {2 * LONG_BLOCK:,} periods or more"
        )
    whole = _count(recording.packets())
    bins, (armed, detected) = whole.bins, whole.histograms()
    model = Lidar(bins.pulse, bins.count, bins.period)
    (theta,) = METHODS["robust-mle"](armed, detected, bins.pulse, bins.period)
    truth = Truth(model, theta, int(bins.rearm[0]) - 1, recording.rig.cycle_s * 1e9)

    blocks = count_blocks(recording, HORIZONS)
    centre, gaussian = matched_gaussian(bins.pulse)
    # A Gaussian's delay is the pulse's centroid, and a measured pulse's is its peak.
    return Experiment(
        periods,
        int(whole.photons[0]),
        _r_squared(truth, armed[0], detected[0]),
        measure(truth, FITTED, HORIZONS, blocks),
        measure(truth, FITTED, HORIZONS, blocks, fitted=replace(model, pulse=gaussian), lag=centre),
        compare(truth, LONG_BLOCK, *count_blocks(recording, [LONG_BLOCK])),
    )


def count_blocks(recording: Recording, horizons: Sequence[int]) -> list[tuple[Integers, Integers]]:
    """For each horizon, (N_r, S_r) over that many periods from the start of every block.

    The blocks are as long as the last horizon. The counter takes the run as a scan, with a pixel
    for each stretch between two horizons, and so carries dead time from each into the next.
    """
    blocks = (recording.periods or 0) // horizons[-1]
    ends = (np.arange(blocks)[:, None] * horizons[-1] + horizons).ravel()
    edges = np.concatenate([[0], ends])
    rig = recording.rig.replace(shape=(blocks, len(horizons)), scan=True)

    def as_scan(packet: Packet) -> Packet:
        first, end = packet.span
        within = np.clip(edges, first, end) - first
        pixels = np.flatnonzero(np.diff(within))
        dwells = np.column_stack([pixels, within[pixels], within[pixels + 1]])
        return packet._replace(rig=rig, dwells=dwells.astype(np.uint64))

    stretches = np.array(_count(map(as_scan, recording.packets())).histograms())
    totals = stretches.reshape(2, *rig.shape, -1).cumsum(axis=2)
    return [(totals[0, :, place], totals[1, :, place]) for place in range(len(horizons))]


def matched_gaussian(pulse: Pulse) -> tuple[float, GaussianPulse]:
    """The pulse's centroid, after its peak, and the Gaussian with the same second moment."""
    edges = np.linspace(*pulse.support, 100_000)
    times, shares = (edges[1:] + edges[:-1]) / 2, np.diff(pulse.cumulative(edges))
    centre = float(np.average(times, weights=shares))
    return centre, GaussianPulse(float(np.sqrt(np.average((times - centre) ** 2, weights=shares))))


def _count(packets: Iterator[Packet]) -> Counts:
    (counts,) = count_packets(packets, CountSettings(bin_width=BIN_WIDTH_S))
    return counts


def _r_squared(truth: Truth, armed: Integers, detected: Integers) -> float:
    rates = smoothed_rates(armed, detected)
    weights = armed / np.expm1(rates)
    spread = weights @ (rates - np.average(rates, weights=weights)) ** 2
    return float(1 - weights @ (rates - truth.rates) ** 2 / spread)
