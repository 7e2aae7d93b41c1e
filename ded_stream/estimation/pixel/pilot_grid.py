"""The coarse cells on which the pilot tries delays, worked out once for a pulse and a period."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.estimation.pixel.tables import if_felt
from ded_stream.estimation.pixel_model import REACH_IN_SIGMAS
from ded_stream.estimation.simd.vectors import LANES
from ded_stream.model.arrays import Column, Singles
from ded_stream.model.pulse import Pulse, bin_shares

LADDER_FOOT, LADDER_RUNGS = -60, 128
"""Rung k of the ladder is a ratio of signal to background of √2 ** (LADDER_FOOT + k)."""

_NEGLIGIBLE_TAIL = 2e-4
_CENTRAL_80_PERCENT = 2.57  # Of a Gaussian, in σ.
_LEAST_BACKGROUND_CELLS = 64


class PilotGrid(NamedTuple):
    """Cells about σ wide, for the pilot. It tries a delay at the centre of each.

    The pulse at cell j covers *slots* j to j + len(shape) - 1. Slot i is cell i + `first`, taken
    round the period, and holds bins `starts[i]` to `ends[i]`.
    """

    width: int
    cells: int
    ring: int
    """Cells in a period, recorded or not."""
    first: int
    starts: Column
    ends: Column
    shape: Singles
    """The pulse's rate in each of its slots, over that of a background with as many photons."""
    taps: Column
    """The slots that hold all but a negligible part of the pulse."""
    gains: Singles
    """log(1 + ratio × `shape`) for each rung of the ladder."""
    ratios: Singles
    core: float
    """Slots where `shape` is above this hold most of the pulse."""
    duty: float
    """The share of the background that lies under the pulse."""
    reach: float
    """In cells."""
    extent: int
    """Pulses that are further apart than so many cells do not overlap."""


def make_grid(pulse: Pulse, bins: int, period: float) -> PilotGrid:
    return _grid(pulse, bins, period, _width_for(pulse.sigma, bins))


def make_background_grid(pulse: Pulse, bins: int, period: float) -> PilotGrid:
    """Cells on which the whole pulse, with all its lobes, is a narrow peak."""
    times = np.linspace(*pulse.support, 1024)
    early, late = np.interp([0.1, 0.9], pulse.cumulative(times), times)
    sigma = min((late - early) / _CENTRAL_80_PERCENT, bins / _LEAST_BACKGROUND_CELLS)
    return _grid(pulse, bins, period, _width_for(max(sigma, pulse.sigma), bins))


def _width_for(sigma: float, bins: int) -> int:
    return max(1, min(int(sigma + 0.25), bins // 8))


def _grid(pulse: Pulse, bins: int, period: float, width: int) -> PilotGrid:
    cells = round(bins / width)  # The last cell takes whatever is left.
    ring = cells + round((period - bins) / width)
    coarse = pulse.in_units_of(width)

    offsets = np.arange(math.floor(coarse.support[0]) - 1, math.ceil(coarse.support[1]) + 2)
    offsets = offsets[
        (coarse.cumulative(offsets + 0.5 + 0.5 * (width == 1)) > _NEGLIGIBLE_TAIL)
        & (coarse.cumulative(offsets - 0.5 - 0.5 * (width == 1)) < 1 - _NEGLIGIBLE_TAIL)
    ]
    if len(offsets) > ring:
        offsets = np.arange(ring) - ring // 2
    anywhere_in_cell = (np.arange(8)[:, None] + 0.5) / 8
    shares, _ = bin_shares(coarse, offsets - anywhere_in_cell, if_felt(ring, coarse, cells))
    shape = shares.mean(axis=0) * bins / width
    faintest_first = np.argsort(shape)
    needed = np.cumsum(shape[faintest_first]) > _NEGLIGIBLE_TAIL / 10 * shape.sum()
    ratios = math.sqrt(2) ** (LADDER_FOOT + np.arange(LADDER_RUNGS))

    slots = (offsets[0] + np.arange(cells + LANES + len(offsets))) % ring
    return PilotGrid(
        width,
        cells,
        ring,
        int(offsets[0]),
        np.where(slots < cells, slots * width, bins).astype(np.uint32),
        np.where(slots < cells - 1, (slots + 1) * width, bins).astype(np.uint32),
        shape.astype(np.float32),
        np.sort(faintest_first[needed]).astype(np.uint32),
        np.log1p(ratios[:, None] * shape).astype(np.float32),
        ratios.astype(np.float32),
        float(0.97 * shape.min() + 0.03 * shape.max()),
        float(min(1.0, shape.sum() / (shape**2).sum())),
        max(1.0, REACH_IN_SIGMAS * float(coarse.sigma)),
        int(np.ptp(np.flatnonzero(shape > 0.01 * shape.max()))) + 1,
    )
