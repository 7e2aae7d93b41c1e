"""What the kernels need to know of a pulse and a period, worked out once."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ded_stream.estimation import pixel_model
from ded_stream.estimation.simd.vectors import LANES
from ded_stream.model.arrays import Column, Singles
from ded_stream.model.pulse import GaussianPulse, Pulse, bin_shares

REACH_IN_SIGMAS = pixel_model.REACH_IN_SIGMAS

LADDER_FOOT, LADDER_RUNGS = -60, 128
"""Rung k of the ladder is a ratio of signal to background of √2 ** (LADDER_FOOT + k)."""

_FAR = 2.0**40  # Stands in for an infinite period.
_PHASES_A_SIGMA, _MAX_PHASES = 128, 2048
_NEGLIGIBLE_TAIL = 2e-4
_LEAST_SMOOTH_SIGMA = 0.5


class Template(NamedTuple):
    """The pulse's share of each bin, for the fit.

    Entry `phase * stride + i` is for a bin that starts `start + phase / phases + i` after the
    delay. Bins that start `span` or more after `start` hold none of the pulse.
    """

    share: Singles
    slope: Singles
    """The derivative of `share` in the delay."""
    phases: int
    stride: int
    start: float
    span: float
    sigma: float
    bins: int
    period: float
    gated: bool
    """Whether so much of the period is unrecorded that a delay cannot pass round it."""
    smooth: bool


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
    gains: Singles
    """log(1 + ratio × `shape`) for each rung of the ladder."""
    ratios: Singles
    core: float
    """Slots where `shape` is above this hold most of the pulse."""
    duty: float
    """The share of the background that lies under the pulse."""
    reach: float
    """In cells."""


@lru_cache(maxsize=16)
def tabulate(pulse: Pulse, bins: int, period: float) -> tuple[Template, PilotGrid]:
    """The tables for `bins` recorded bins of a `period` that may be longer, or infinite."""
    period = min(period, _FAR)
    return _template(pulse, bins, period), _grid(pulse, bins, period)


def is_smooth(pulse: Pulse) -> bool:
    """Whether the likelihood's peak will be close to a parabola, however few the photons."""
    return isinstance(pulse, GaussianPulse) and bool(pulse.sigma >= _LEAST_SMOOTH_SIGMA)


def _template(pulse: Pulse, bins: int, period: float) -> Template:
    first, last = pulse.support
    start, span = first - 1, last - first + 1
    if span > period:
        start, span = -period / 2, period
    phases = min(math.ceil(_PHASES_A_SIGMA / pulse.sigma), _MAX_PHASES)
    stride = math.ceil(span) + LANES
    offsets = start + np.arange(phases + 1)[:, None] / phases + np.arange(stride)
    share, slope = bin_shares(pulse, offsets.ravel(), _if_felt(period, pulse, bins))
    slope[np.abs(slope) < 1e-15] = 0.0  # Its square would be subnormal, and slow.
    return Template(
        share.astype(np.float32),
        slope.astype(np.float32),
        phases,
        stride,
        float(start),
        float(span),
        float(pulse.sigma),
        bins,
        period,
        bool(period - bins > 2 * REACH_IN_SIGMAS * pulse.sigma + 1),
        is_smooth(pulse),
    )


def _grid(pulse: Pulse, bins: int, period: float) -> PilotGrid:
    width = max(1, min(int(pulse.sigma + 0.25), bins // 8))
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
    shares, _ = bin_shares(coarse, offsets - anywhere_in_cell, _if_felt(ring, coarse, cells))
    shape = shares.mean(axis=0) * bins / width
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
        np.log1p(ratios[:, None] * shape).astype(np.float32),
        ratios.astype(np.float32),
        float(0.97 * shape.min() + 0.03 * shape.max()),
        float(min(1.0, shape.sum() / (shape**2).sum())),
        max(1.0, REACH_IN_SIGMAS * float(coarse.sigma)),
    )


def _if_felt(period: float, pulse: Pulse, bins: int) -> float:
    """Infinity for a period too long to matter, whose remainders would only lose digits."""
    first, last = pulse.support
    return period if period < bins + last - first + 2 else math.inf
