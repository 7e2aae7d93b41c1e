"""A background that is not flat: a known shape, or a smooth one that the pixel's counts show.

A peak must be judged against the level around it. Where the flanks of the best peak differ from
the rest of the period, narrow peaks are masked, and what is left is smoothed into a shape h.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.pilot_grid import PilotGrid
from ded_stream.estimation.pixel.rates import Theta
from ded_stream.estimation.pixel.running_totals import Pixel, reveal
from ded_stream.estimation.pixel.smooth_shape import (
    EXPOSURE,
    HITS,
    KNOT_SPACING,
    LEVEL,
    MASKED,
    PROMINENT,
    mask_peaks,
    smooth_levels,
)
from ded_stream.estimation.pixel.tables import CheckTables
from ded_stream.estimation.pixel.workspace import Workspace
from ded_stream.estimation.simd.vectors import LANES, lane_numbers, load, store
from ded_stream.model.arrays import Floats, Singles

UNEVEN_ODDS = 600.0
"""Divides the odds of a target on a fitted shape, whose own errors look like faint peaks."""

_WIDE, _FAINT = 1.5, 1.2  # A broadening, and a peak's height over the level under it.
_LEAST_PHOTONS = 8  # Of background. Fewer can hardly give the evidence.
_LEAST_CELLS = 32
_FLANK_EVIDENCE, _SHAPE_EVIDENCE = 6.5, 4.0  # Log-likelihood ratios.
_NARROWEST_FLANK_IN_CELLS, _FLANK_GROWTH = 6, 3
_TOLERANCE = 0.02  # A share of the background's level that is too small to matter.


class _Sums(NamedTuple):
    hits: float
    exposure: float


@subroutine
def weigh_trials(pixel: Pixel, work: Workspace) -> None:
    """Bring `work.excess` in line with `work.shape`."""
    armed, detected = work.totals.armed, work.totals.detected
    bins = len(work.excess) - 1
    reveal(work.totals, pixel, 0, bins)
    excess = 0.0
    for r in range(np.uint64(bins)):
        after = r + np.uint64(1)
        twice = 2 * (armed[after] - armed[r]) - (detected[after] - detected[r])
        excess += twice * (0.5 * work.shape[r] - 0.5)
        work.excess[after] = excess


@inlined
def restore_shape(shape: Singles, excess: Floats, known: Singles) -> None:
    for r in range(np.uint64(len(excess))):
        shape[r] = known[r]
        excess[r] = 0.0


@inlined
def has_uneven_flanks(
    theta: Theta, pixel: Pixel, work: Workspace, grid: PilotGrid, checks: CheckTables
) -> bool:
    """Whether the level on either side of a return, or on both, differs from that elsewhere."""
    if theta.background * pixel.armed < _LEAST_PHOTONS or grid.cells < _LEAST_CELLS:
        return False
    bins = len(work.excess) - 1
    level = math.log2(theta.signal / (_TOLERANCE * theta.background))
    row = int(min(level, len(checks.clearance) - 1.0)) if level > 0 else 0
    first = int(theta.delay + checks.clearance[row, 0])
    end = int(theta.delay + checks.clearance[row, 1]) + 1
    clear = bins - (end - first)
    start, stop = _before(first, pixel, work), _before(end, pixel, work)
    whole = _less(_before(first + bins, pixel, work), stop)
    length = _NARROWEST_FLANK_IN_CELLS * grid.width
    uneven = False
    while 3 * length < 4 * clear and not uneven:
        flank = min(length, 3 * clear // 8)
        left = _less(start, _before(first - flank, pixel, work))
        right = _less(_before(end + flank, pixel, work), stop)
        both = _Sums(left.hits + right.hits, left.exposure + right.exposure)
        uneven = _differs(both, whole) or _differs(left, whole) or _differs(right, whole)
        length *= _FLANK_GROWTH
    return uneven


@inlined
def fit_shape(
    theta: Theta,
    pixel: Pixel,
    work: Workspace,
    grid: PilotGrid,
    checks: CheckTables,
    cells: Floats,
    again: bool,
) -> bool:
    """Put a smooth shape in the workspace, unless the level is even apart from narrow peaks."""
    armed, detected = work.totals.armed, work.totals.detected
    bins = len(work.excess) - 1
    reveal(work.totals, pixel, 0, bins)
    for cell in range(grid.cells + 1):
        r = cell * grid.width if cell < grid.cells else bins
        cells[HITS, cell] = detected[r]
        cells[EXPOSURE, cell] = armed[r] - detected[r] / 2 + work.excess[r]
    mask_peaks(cells, grid.cells)

    # From running totals to each cell's own counts, less those of the return.
    for cell in range(grid.cells):
        cells[HITS, cell] = cells[HITS, cell + 1] - cells[HITS, cell]
        cells[EXPOSURE, cell] = cells[EXPOSURE, cell + 1] - cells[EXPOSURE, cell]
    if is_prominent(theta.delay, grid, cells):
        for tap in range(len(grid.shape)):
            cell = (int(theta.delay / grid.width) + grid.first + tap) % grid.ring
            if cell < grid.cells:
                rate = theta.signal * grid.shape[tap] / bins
                share = rate / checks.background[cell * grid.width]
                own = min(share * cells[EXPOSURE, cell], cells[HITS, cell])
                cells[HITS, cell] -= share * cells[EXPOSURE, cell]
                cells[MASKED, cell] += own > 4 * (theta.background * cells[EXPOSURE, cell] + 1)
    evidence = smooth_levels(cells, grid.cells)
    if not (again or evidence > _SHAPE_EVIDENCE):
        return False

    spacing = KNOT_SPACING * grid.width
    for knot in range(-(-bins // spacing)):
        level = cells[LEVEL, knot]
        slope = (cells[LEVEL, knot + 1] - level) / spacing
        for r in range(knot * spacing, min((knot + 1) * spacing, bins), LANES):
            line = level + slope * (lane_numbers() + (r - knot * spacing + 0.5))
            store(work.shape, r, line * load(checks.background, r))
    store(work.shape, bins, load(checks.background, bins))
    weigh_trials(pixel, work)
    return True


@inlined
def belief_on_shape(
    belief: float, theta: Theta, broadening: float, work: Workspace, sigma: float
) -> float:
    """The probability of a target on a fitted shape. A wide and faint peak is a hump's top."""
    under = theta.background * work.shape[min(max(int(theta.delay), 0), len(work.excess) - 2)]
    height = theta.signal / (math.sqrt(2 * math.pi) * sigma * broadening)
    if broadening > _WIDE and height < _FAINT * under:
        return 0.0
    return belief / (belief + UNEVEN_ODDS * max(1 - belief, 0.0))


@inlined
def is_prominent(delay: float, grid: PilotGrid, cells: Floats) -> bool:
    """After `fit_shape`: whether a narrow peak stands here."""
    return bool(cells[PROMINENT, min(max(int(delay / grid.width), 0), grid.cells - 1)] > 0)


@subroutine
def _before(position: int, pixel: Pixel, work: Workspace) -> _Sums:
    """Running totals up to any position, with the bins taken as a ring."""
    bins = len(work.excess) - 1
    laps = math.floor(position / bins)
    r = min(max(position - laps * bins, 0), bins)
    reveal(work.totals, pixel, r, r)
    hits = work.totals.detected[r] + laps * pixel.detected
    trials = work.totals.armed[r] + work.excess[r] + laps * (pixel.armed + work.excess[bins])
    return _Sums(float(hits), trials - hits / 2)


@inlined
def _less(sums: _Sums, other: _Sums) -> _Sums:
    return _Sums(sums.hits - other.hits, sums.exposure - other.exposure)


@subroutine
def _differs(part: _Sums, whole: _Sums) -> bool:
    """By a binomial likelihood ratio, which is never above Pearson's χ²."""
    expected = whole.hits * part.exposure / whole.exposure
    rest, rest_expected = whole.hits - part.hits, whole.hits - expected
    miss = part.hits - expected
    if not miss**2 * whole.hits > _FLANK_EVIDENCE * expected * rest_expected > 0:
        return False
    evidence = part.hits * math.log((part.hits + 1e-9) / expected)
    evidence += rest * math.log((rest + 1e-9) / rest_expected)
    return evidence > _FLANK_EVIDENCE and abs(miss) > _TOLERANCE * min(expected, rest_expected)
