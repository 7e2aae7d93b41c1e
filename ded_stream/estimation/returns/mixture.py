"""The rate of several returns on one background, beside a pixel's counts.

Bins are taken `LANES` at a time, in *blocks*. Only the blocks that a return touches are *listed*.
All others have the background's rate, so they act as one bin. If the background is not flat, every
block is listed.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel import workspace
from ded_stream.estimation.pixel.likelihood import LEAST_BACKGROUND
from ded_stream.estimation.pixel.rates import Theta, log_broadening, render
from ded_stream.estimation.pixel.running_totals import CountSource, Pixel, load_pixel, reveal
from ded_stream.estimation.pixel.tables import CheckTables, Template
from ded_stream.estimation.pixel.workspace import Workspace, make_workspace
from ded_stream.estimation.simd.vectors import (
    LANES,
    Lanes,
    aligned_zeros,
    if_less,
    lane_numbers,
    load,
    rises,
    store,
)
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.model.arrays import Array, Floats, Integers, Singles

RETURN = np.dtype(
    [
        ("signal", np.float64),
        ("delay", np.float64),
        ("width", np.float64),
        ("confidence", np.float64),
        ("has_free_width", np.bool_),
        ("is_left_out", np.bool_),
    ],
    align=True,
)
Returns = Array
"""Records of `RETURN`. The first three fields are as in `Theta`."""

SCORE, BACKGROUND = 0, 1
"""The first two rows and columns of `Mixture.matrix`. Those of the returns follow."""
SIGNAL, DELAY, WIDTH = range(3)
"""The order of a return's parameters."""

ONES, SHAPE, RATE, RESIDUAL, WEIGHT, EXCESS, _FIRST_DERIVATIVE = range(7)
"""The rows of `Mixture.rows`."""

_NO_HOPS = np.zeros(0)
_LISTED = 1 << 62
_LEAST_RATE = 1e-3  # Of the background's. Jitter can take from a bin, and rounding too much.


class Mixture(NamedTuple):
    """Room for one pixel at a time."""

    work: Workspace
    rows: Singles
    """Values for each bin. Beyond `SHAPE`, they hold only in listed blocks."""
    touched: Integers
    """For each block: bit k is set if return k touches it."""
    left_out: Array
    """For each block: whether it counts as never armed."""
    listed: Integers
    """The numbers of the listed blocks. The last entry says how many there are."""
    matrix: Floats
    """The Fisher information, with the score in its first row and column."""
    hops: Floats
    """Changes of a delay that may lead to a higher maximum."""


class Exposure(NamedTuple):
    """The sums of N_r and S_r over the blocks that count."""

    armed: int
    detected: int
    is_flat: bool
    """Whether the background is."""
    is_uneven: bool
    """Whether its shape was fitted to these counts."""


def make_mixture(
    template: Template, checks: CheckTables, slots: int, hops: Floats = _NO_HOPS
) -> Mixture:
    blocks = -(-template.bins // LANES)
    stride = ((blocks + 1) | 1) * LANES  # Odd, so that rows do not compete for the same cache sets.
    rows = aligned_zeros((_FIRST_DERIVATIVE + 3 * slots) * stride, np.float32).reshape(-1, stride)
    rows[ONES] = rows[SHAPE] = 1.0
    work = make_workspace(template)
    rows[SHAPE, : template.bins] = work.shape[: template.bins] = checks.background[: template.bins]
    size = 3 * slots + 3
    return Mixture(
        work,
        rows,
        np.zeros(blocks, np.int64),
        np.zeros(blocks, np.bool_),
        np.zeros(blocks + 1, np.int64),
        np.zeros((size, size)),
        hops,
    )


@inlined
def parameter(slot: int, which: int) -> int:
    """The row of `Mixture.matrix` for one parameter of a return."""
    return 2 + 3 * slot + which


@inlined
def derivative_row(slot: int, which: int) -> int:
    """The row of `Mixture.rows` with the rate's derivative in one parameter of a return."""
    return _FIRST_DERIVATIVE + 3 * slot + which


@inlined
def count_listed(mixture: Mixture) -> int:
    return int(mixture.listed[len(mixture.touched)])


@inlined
def counts_in(mixture: Mixture, r: int) -> tuple[Lanes, Lanes]:
    """N_r and S_r of the block that starts at bin r."""
    return rises(mixture.work.totals.armed, r, 1), rises(mixture.work.totals.detected, r, 1)


@inlined
def least_background(exposure: Exposure) -> float:
    return LEAST_BACKGROUND / exposure.armed


@inlined
def broadening_of(width: float, template: Template) -> float:
    return 1.0 if width == template.stated else math.exp(log_broadening(width, template)[0])


@subroutine
def width_for(broadening: float, template: Template) -> float:
    """The reverse of `broadening_of`."""
    if broadening == 1:
        return template.stated
    wanted, listed = math.log(broadening), template.widths[:, 0]
    k = 0
    while k < len(listed) - 2 and listed[k + 1] < wanted:
        k += 1
    width = k + (wanted - listed[k]) / (listed[k + 1] - listed[k])
    return float(min(max(width, 0.0), template.widest))


@subroutine
def read_returns(surfaces: Surfaces, index: int, template: Template, returns: Returns) -> int:
    """Copy a pixel's fit into `returns`, and say how many it has."""
    if not surfaces.background[index] >= 0:
        return 0
    for slot in range(len(returns)):
        if not (surfaces.signal[index, slot] >= 0 and abs(surfaces.delay[index, slot]) < math.inf):
            return slot
        each = returns[slot]
        each.signal = surfaces.signal[index, slot]
        each.delay = surfaces.delay[index, slot]
        each.width = width_for(surfaces.broadening[index, slot], template)
        each.confidence = surfaces.confidence[index, slot]
        each.has_free_width = each.width != template.stated
        each.is_left_out = False
    return len(returns)


@subroutine
def read_counts(
    source: CountSource, index: int, template: Template, is_flat: bool, mixture: Mixture
) -> Exposure:
    totals = mixture.work.totals
    bins = template.bins
    pixel = load_pixel(source, index, totals, bins)
    reveal(totals, pixel, 0, bins)
    for r in range(bins + 1, bins + LANES):  # The rest of the last block was never armed.
        totals.armed[r] = pixel.armed
        totals.detected[r] = pixel.detected
    return Exposure(pixel.armed, pixel.detected, is_flat, False)


@subroutine
def compute_rates(
    returns: Returns, background: float, is_flat: bool, template: Template, mixture: Mixture
) -> None:
    """List the blocks that these returns need, and fill in the rate and its derivatives."""
    for block in mixture.listed[: count_listed(mixture)]:
        mixture.touched[block] = 0
    mixture.listed[len(mixture.touched)] = 0
    for block in range(0 if is_flat else len(mixture.touched)):
        _list_block(block, background, mixture)
    for slot in range(len(returns)):
        if not returns[slot].is_left_out:
            _add_return(returns, slot, background, template, mixture)


@inlined
def _list_block(block: int, background: float, mixture: Mixture) -> None:
    mixture.touched[block] = _LISTED
    mixture.listed[count_listed(mixture)] = block
    mixture.listed[len(mixture.touched)] += 1
    r = block * LANES
    store(mixture.rows[RATE], r, background * load(mixture.rows[SHAPE], r))


@inlined
def _add_return(
    returns: Returns, slot: int, background: float, template: Template, mixture: Mixture
) -> None:
    """With jitter, adding returns up is exact only for those that do not overlap."""
    each, rows, work = returns[slot], mixture.rows, mixture.work
    theta = Theta(each.signal, each.delay, background, each.width)
    rendered = render(theta, Pixel(0, 0, 0), work, template)
    for part in range(2):
        first = rendered.second if part else rendered.first
        end = first + (rendered.length - rendered.split if part else rendered.split)
        offset = work.margin + part * rendered.split - first
        for block in range(first // LANES, (end - 1) // LANES + 1 if first < end else 0):
            if not mixture.touched[block]:
                _list_block(block, background, mixture)
            is_new = not mixture.touched[block] >> slot & 1
            mixture.touched[block] |= 1 << slot
            r = block * LANES
            floor = background * load(rows[SHAPE], r)
            rate = load(work.rows, offset + r + workspace.RATE * work.stride)
            rate = load(rows[RATE], r) + only(rate - floor, first - r, end - r)
            least = _LEAST_RATE * floor
            store(rows[RATE], r, if_less(rate, least, least, rate))
            for which in range(3):
                row = rows[derivative_row(slot, which)]
                change = load(work.rows, offset + r + (workspace.BY_SIGNAL + which) * work.stride)
                change = only(change, first - r, end - r)
                store(row, r, change if is_new else change + load(row, r))


@inlined
def only(values: Lanes, first: int, end: int) -> Lanes:
    """Zero outside these lanes."""
    return if_less(lane_numbers(), first, 0.0, if_less(lane_numbers(), end, values, 0.0))


@inlined
def counts_elsewhere(exposure: Exposure, mixture: Mixture) -> tuple[int, int]:
    """The sums of N_r and S_r over the blocks that count, but are not listed."""
    armed, detected = mixture.work.totals.armed, mixture.work.totals.detected
    trials, hits = exposure.armed, exposure.detected
    for block in mixture.listed[: count_listed(mixture)]:
        if not mixture.left_out[block]:
            r = block * LANES
            trials -= armed[r + LANES] - armed[r]
            hits -= detected[r + LANES] - detected[r]
    return trials, hits
