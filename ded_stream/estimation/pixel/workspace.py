"""Room for one pixel's fit. Each thread has its own."""

from typing import NamedTuple

import numpy as np

from ded_stream.estimation.pixel.running_totals import RunningTotals, make_totals
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.simd.vectors import LANES, aligned_zeros
from ded_stream.model.arrays import Floats, Singles

TRIALS, HITS, SHAPE, RATE, BY_SIGNAL, BY_DELAY, BY_WIDTH = range(7)
"""The rows that `render` fills: N_r, S_r, h_r, λ_r, and the derivatives of λ_r."""

SPARE = 7
"""The first of the rows that jitter needs."""

_ROWS = SPARE + 6


class Workspace(NamedTuple):
    totals: RunningTotals
    rows: Singles
    """Values for the bins under a return: row k starts at `margin + k * stride`."""
    stride: int
    margin: int
    """Entries that may be used before a row's start, and after its end."""
    shape: Singles
    """This pixel's background shape h, for each bin."""
    excess: Floats
    """Running totals of (N_r − S_r / 2)(h_r − 1): what that shape adds to the trials."""


def make_workspace(template: Template) -> Workspace:
    margin = _whole_lanes(len(template.jitter) // 2 * template.jitter_step + 2 * LANES)
    stride = _whole_lanes(min(template.stride, template.bins)) + 2 * margin
    return Workspace(
        make_totals(template.bins),
        aligned_zeros(_ROWS * stride, np.float32),
        stride,
        margin,
        np.ones(template.bins + LANES, np.float32),
        np.zeros(template.bins + 1),
    )


def _whole_lanes(size: int) -> int:
    return -(-size // LANES) * LANES
