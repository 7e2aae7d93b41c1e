"""The pulse, tabulated over the time from a return's delay to a detection."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ded_stream.compiled import inlined
from ded_stream.model.arrays import Floats
from ded_stream.model.pulse import GaussianPulse, Pulse, bin_shares

SHARE, SLOPE, SHARE_SO_FAR, INFORMATION_SO_FAR = range(4)
"""The columns of `PulseTable.samples`."""

_SAMPLES_PER_WIDTH = 32
_NEGLIGIBLE = 3e-4  # Of the peak.
_BLUR = 0.2  # In widths: it keeps a measured pulse's noise out of the slope.
_CONTRASTS = 256
_MIDDLE_CONTRAST = 9.0


class PulseTable(NamedTuple):
    """Times are in bins."""

    samples: Floats
    """The share of a bin, the slope of its logarithm in the delay, and two running integrals."""
    first: float
    last: float
    samples_per_bin: float
    width: float
    """The pulse's σ, with the rounding to bins."""
    peak: float
    unresolved: float
    """The variance that no number of photons removes, from a pulse that fits within a bin."""
    efficiency: Floats
    """By contrast: what a background leaves of the information on the delay, and on the signal."""


@lru_cache(maxsize=16)
def tabulate_pulse(pulse: Pulse) -> PulseTable:
    width = math.hypot(pulse.sigma, 1 / math.sqrt(12))
    step = width / _SAMPLES_PER_WIDTH
    first, last = pulse.support
    times = np.arange(first - 2 * width - 1, last + 2 * width + 1, step)
    true_share = share = bin_shares(pulse, times - 0.5, math.inf)[0]
    if not isinstance(pulse, GaussianPulse) or pulse.sigma < 0.5:
        share = gaussian_filter1d(share, _BLUR * _SAMPLES_PER_WIDTH)
    floor = _NEGLIGIBLE * share.max()
    slope = -np.gradient(share, step) / (share + floor)
    # A blurred lopsided pulse fits the true one best a little to one side.
    times += (true_share @ slope) / (true_share @ np.gradient(slope, step))

    lit = np.flatnonzero(share > floor)
    kept = slice(lit[0], lit[-1] + 1)
    times, share, slope = times[kept], share[kept].copy(), slope[kept]
    share[[0, -1]] = 0.0
    share /= share.sum() * step
    information = share * slope**2
    integrals = [(np.cumsum(each) - each / 2) * step for each in (share, information)]

    places = (np.arange(_CONTRASTS) + 0.5) / _CONTRASTS
    contrasts = _MIDDLE_CONTRAST * (places / (1 - places)) ** 2
    is_signal = 1 - 1 / (1 + contrasts[:, None] * share / share.max())
    efficiency = [is_signal @ each / each.sum() for each in (information, share)]
    return PulseTable(
        np.column_stack([share, slope, *integrals]),
        float(times[0]),
        float(times[-1]),
        1 / step,
        width,
        float(share.max()),
        math.exp(-((2 * math.pi * pulse.sigma) ** 2)) / 24,
        np.column_stack(efficiency),
    )


@inlined
def sample_at(pulse: PulseTable, time: float) -> np.uint64:
    """The row of `samples` for a time after the delay."""
    within = min(max(time, pulse.first), pulse.last)
    return np.uint64(int((within - pulse.first) * pulse.samples_per_bin + 0.5))


@inlined
def efficiency_at(pulse: PulseTable, contrast: float) -> tuple[float, float]:
    """For the delay and for the signal, where the pulse's peak is `contrast` × the background."""
    place = 1 - 1 / (1 + math.sqrt(contrast / _MIDDLE_CONTRAST))
    row = np.uint64(min(int(place * _CONTRASTS), _CONTRASTS - 1))
    return pulse.efficiency[row, 0], pulse.efficiency[row, 1]
