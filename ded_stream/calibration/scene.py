"""Finds bins fine enough to measure a pulse of unknown width."""

from collections.abc import Callable

from ded_stream.calibration.pulse import measure_pulse
from ded_stream.counting.storage.accumulator import MAX_DENSE_CELLS
from ded_stream.errors import DedStreamError
from ded_stream.model.counts import Counts
from ded_stream.model.pulse import MeasuredPulse
from ded_stream.model.rig import PulseSamples, Rig

_FIRST_BINS = 2**12
_MOST_BINS = 2**20
_BINS_PER_SIGMA = 10


def scene_pulse(rig: Rig, count: Callable[[float], Counts]) -> PulseSamples:
    """The pulse, whatever `rig` says of it. `count` counts the scene in bins of a given width."""
    first_s, end_s = rig.range_gate_s or (0.0, rig.cycle_s)
    ticks = int((min(end_s, rig.cycle_s) - first_s) / rig.tick_s)
    most = _MOST_BINS if rig.pixels == 1 else max(min(2**16, 8 * MAX_DENSE_CELLS // rig.pixels), 1)
    finest, width = max(1, ticks // most), max(1, ticks // min(_FIRST_BINS, most))
    while True:
        try:
            pulse = measure_pulse(count(width * rig.tick_s))
        except DedStreamError:
            if width == finest:
                raise
            width = max(finest, width // 16)  # A short pulse can drown in a long bin.
            continue
        sigma = MeasuredPulse(pulse.values, pulse.step_s / rig.tick_s).sigma
        if width == finest or sigma >= 0.4 * _BINS_PER_SIGMA * width:
            return pulse
        width = max(finest, int(sigma / _BINS_PER_SIGMA))
