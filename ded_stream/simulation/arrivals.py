"""When the next photon of a pulse train arrives. Times are in periods.

A Poisson process has no memory, so the first arrival after any moment is one exponential step
along the cumulative rate. Photons that would fall on a dead detector are never drawn.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.pulse import Pulse

_STEPS_PER_SIGMA = 128
_MAX_STEPS = 2**20


class PulseTable(NamedTuple):
    """A pulse's cumulative share, at even steps over at most one period."""

    start: float
    """The time of the first entry, from the pulse's centre."""
    step: float
    shares: Floats
    guide: Integers
    """For shares of 0, 1/n, 2/n, … 1: the last entry not above it. It replaces a search."""


def tabulate(pulse: Pulse) -> PulseTable:
    """`pulse` is in periods. Tails that reach into other periods are folded in."""
    start, end = pulse.support
    length = min(end - start, 1.0)
    steps = min(math.ceil(_STEPS_PER_SIGMA * length / pulse.sigma), _MAX_STEPS)
    times = start + np.linspace(0.0, length, steps + 1)
    shares = np.zeros(steps + 1)
    for image in range(math.ceil(end - start)):
        shares += pulse.cumulative(times + image)
    shares = np.maximum.accumulate(shares - shares[0])
    shares /= shares[-1]
    guide = np.searchsorted(shares, np.linspace(0.0, 1.0, steps + 1), side="right") - 1
    return PulseTable(float(start), length / steps, shares, guide.astype(np.int64))


@inlined
def next_in_train(table: PulseTable, delay: float, now: float, pulses: float) -> float:
    """The time after `now` by which `pulses` more pulses' worth of light has arrived."""
    shares, steps = table.shares, len(table.shares) - 1
    origin = delay + table.start
    pulse = np.floor(now - origin)
    place = (now - origin - pulse) / table.step
    if place < steps:
        entry = int(place)
        pulses += shares[entry] + (place - entry) * (shares[entry + 1] - shares[entry])
    else:
        pulses += 1.0
    whole = np.floor(pulses)
    share = pulses - whole
    entry = table.guide[int(share * steps)]
    while shares[entry + 1] <= share:
        entry += 1
    place = entry + (share - shares[entry]) / (shares[entry + 1] - shares[entry])
    return max(now, float(origin + pulse + whole + place * table.step))
