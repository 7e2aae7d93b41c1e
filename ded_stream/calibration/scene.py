"""Finds bins fine enough to measure a pulse of unknown width."""

from collections.abc import Callable

from ded_stream.calibration.pulse import measure_pulse
from ded_stream.counting.storage.accumulator import MAX_DENSE_CELLS
from ded_stream.errors import DedStreamError
from ded_stream.model.counts import Counts
from ded_stream.model.pulse import MeasuredPulse
from ded_stream.model.rig import PulseSamples, Rig

BINS_PER_SIGMA = 10

_FIRST_BINS = 2**12
_MOST_BINS = 2**20


def scene_pulse(rig: Rig, count: Callable[[float], Counts]) -> PulseSamples:
    """The pulse, whatever `rig` says of it. `count` counts the scene in bins of a given width."""
    finest = bin_ticks(rig, 0.0)
    width = bin_ticks(rig, gated_ticks(rig) / _FIRST_BINS)
    while True:
        try:
            pulse = measure_pulse(count(width * rig.tick_s))
        except DedStreamError:
            if width == finest:
                raise
            width = max(finest, width // 16)  # A short pulse can drown in a long bin.
            continue
        sigma = MeasuredPulse(pulse.values, pulse.step_s / rig.tick_s).sigma
        if width == finest or sigma >= 0.4 * BINS_PER_SIGMA * width:
            return pulse
        width = bin_ticks(rig, sigma / BINS_PER_SIGMA)


def gated_ticks(rig: Rig) -> int:
    """How many ticks of each period are counted."""
    first_s, end_s = rig.range_gate_s or (0.0, rig.cycle_s)
    return int((min(end_s, rig.cycle_s) - first_s) / rig.tick_s)


def bin_ticks(rig: Rig, wanted: float) -> int:
    """A bin width in whole ticks, as near `wanted` as memory allows."""
    most = _MOST_BINS if rig.pixels == 1 else max(min(2**16, 8 * MAX_DENSE_CELLS // rig.pixels), 1)
    return max(1, gated_ticks(rig) // most, int(wanted))
