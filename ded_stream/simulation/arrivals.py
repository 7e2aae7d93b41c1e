"""When the next photon of a pulse train arrives. Times are in the train's periods.

A Poisson process has no memory, so the first arrival after any moment is one exponential step
along the cumulative rate. Photons that would fall on a dead detector are never drawn.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined
from ded_stream.model.arrays import Floats, Integers
from ded_stream.simulation.shapes import Shape

_STEPS_PER_SIGMA = 128
_MAX_STEPS = 2**20


class PulseTables(NamedTuple):
    """Several pulses' cumulative shares, end to end, each at even steps over at most one period."""

    start: Floats
    """For each pulse, the time of its first entry, from its centre."""
    step: Floats
    first: Integers
    """Each pulse's first entry, and then the number of entries."""
    shares: Floats
    guide: Integers
    """For shares of 0, 1/n, 2/n, … 1: the last entry not above it. It replaces a search."""


def tabulate(pulses: Sequence[Shape]) -> PulseTables:
    """Return the tables of pulses whose times are in periods."""
    start, step, shares, guide = zip(*map(_table, pulses), strict=True)
    first = np.cumsum([0, *map(len, shares)], dtype=np.int64)
    return PulseTables(
        np.array(start), np.array(step), first, np.concatenate(shares), np.concatenate(guide)
    )


def _table(pulse: Shape) -> tuple[float, float, Floats, Integers]:
    """Tails that reach into other periods are folded in."""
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
    return float(start), length / steps, shares, guide.astype(np.int64)


@inlined
def place_in_train(
    tables: PulseTables, table: int, delay: float, now: float
) -> tuple[float, float]:
    """The number of the last pulse to have begun by `now`, and the share of it that has arrived."""
    first = tables.first[table]
    origin = delay + tables.start[table]
    pulse = np.floor(now - origin)
    place = (now - origin - pulse) / tables.step[table]
    if place >= tables.first[table + 1] - first - 1:
        return pulse, 1.0
    entry = int(place)
    below = tables.shares[first + entry]
    return pulse, below + (place - entry) * (tables.shares[first + entry + 1] - below)


@inlined
def time_in_train(
    tables: PulseTables, table: int, delay: float, pulse: float, light: float
) -> float:
    """The time by which `light` pulses' worth has arrived, from the start of pulse `pulse`."""
    first = tables.first[table]
    steps = tables.first[table + 1] - first - 1
    whole = np.floor(light)
    share = light - whole
    entry = tables.guide[first + int(share * steps)]
    while tables.shares[first + entry + 1] <= share:
        entry += 1
    below = tables.shares[first + entry]
    place = entry + (share - below) / (tables.shares[first + entry + 1] - below)
    return float(delay + tables.start[table] + pulse + whole + place * tables.step[table])
