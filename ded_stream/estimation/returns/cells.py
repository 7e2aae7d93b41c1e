"""A pixel's counts and its fit, as running totals over *cells* of about σ/2."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.returns.mixture import (
    EXCESS,
    RATE,
    Mixture,
    count_listed,
    counts_in,
    only,
)
from ded_stream.estimation.simd.elementary import decay
from ded_stream.estimation.simd.vectors import LANES, load, spread, store, total
from ded_stream.model.arrays import Array, Column, Floats, Integers
from ded_stream.model.bins import Bins
from ded_stream.model.pulse import Pulse

ARMED, DETECTED, FITTED, WITH_FLANKS, REARMED = range(5)
"""The rows of `Cells.sums`. The last three are expected detections."""

MOST_AFTERPULSING = 0.08
"""The probability of an afterpulse that is allowed for."""

# Until the later of these after the dead time, all afterpulses may come at once.
_EARLY_IN_BOXES, _EARLY_S = 2, 6e-9
_MOST_EARLY_SHARE = 1 / 16  # Of the period.

_BOX, _VALLEY = 1.4, 0.75  # In σ, either way from a centre.
_SIDE_GAP, _SIDE = 2.5, 3.5  # In σ: where the windows beside a box start, and their width.


class CellGrid(NamedTuple):
    """So many `cells` of `width` bins. The other lengths are in cells."""

    width: int
    cells: int
    wraps: bool
    box: int
    """Either way from a centre: the box that best finds a return on a background."""
    valley: int
    side_gap: int
    side: int
    extent: int
    """Either way from any part of a pulse: as far as most of it may reach."""
    early: int
    """How long after the dead time all afterpulses may come at once."""
    share_in_box: float
    """Of the pulse."""
    share_beside: Floats
    """(before or after, inner or outer): the pulse's share of a side window, over the box's."""
    cell_of_bin: Integers
    rearm_cell: Column
    """For each cell: where a detection in it leaves the detector armed again."""
    afterpulse_share: Floats
    """For each cell: the most afterpulses that one box can get from a detection in it."""


class Cells(NamedTuple):
    grid: CellGrid
    sums: Floats
    """Rows of sums over the cells before each edge."""
    is_hopeful: Array
    """Room for a flag for each cell."""


def make_grid(bins: Bins) -> CellGrid:
    width = max(1, int(bins.pulse.sigma / 2))
    count = -(-bins.count // width)
    sigma = bins.pulse.sigma / width
    box = min(int(_BOX * sigma), (count - 1) // 2)
    side_gap = max(round(_SIDE_GAP * sigma), box + 1)
    side = max(round(_SIDE * sigma), 2)
    box_bins = (2 * box + 1) * width
    before, through = bins.pulse.cumulative([-box_bins / 2, box_bins / 2])

    share_in_box = float(max(through - before, 0.05))
    edges = (side_gap - 0.5 + side * np.arange(3)) * width
    beside = np.abs(np.diff(bins.pulse.cumulative([-edges, edges]))) / share_in_box

    rearm_cell, wait = _rearming(bins, width)
    # Afterpulses that come after a long wait, such as for a gate, are spread the more thinly.
    early = min(_EARLY_S / bins.width_s, _MOST_EARLY_SHARE * bins.period)
    early = max(early, _EARLY_IN_BOXES * box_bins)
    share = MOST_AFTERPULSING * early / np.maximum(wait, early)
    return CellGrid(
        width,
        count,
        bool(bins.period < bins.count + 2),
        box,
        min(int(_VALLEY * sigma), box),
        side_gap,
        side if 2 * (side_gap + 2 * side) <= count else 0,
        min(math.ceil(_central_length(bins.pulse) / width), (count - 1) // 2),
        math.ceil(early / width),
        share_in_box,
        beside,
        np.minimum(np.arange(bins.count + LANES) // width, count - 1).astype(np.int64),
        rearm_cell.astype(np.uint32),
        share * (bins.rig.dead_time_s > 0),
    )


def _central_length(pulse: Pulse) -> float:
    times = np.linspace(*pulse.support, 1024)
    early, late = np.interp([0.1, 0.9], pulse.cumulative(times), times)
    return float(late - early)


def _rearming(bins: Bins, width: int) -> tuple[Floats, Floats]:
    """For each cell: that of re-arming, and the bins from the dead time's end until then."""
    starts = np.arange(0, bins.count, width)
    periods, ready = np.divmod(bins.rearm[starts], bins.count)
    period = bins.period if math.isfinite(bins.period) else bins.count
    wait = periods * period + ready - (starts + 1 + bins.rig.dead_time_s / bins.width_s)
    return ready // width, wait


def make_cells(grid: CellGrid) -> Cells:
    return Cells(grid, np.zeros((REARMED + 1, grid.cells + 1)), np.ones(grid.cells, np.bool_))


@subroutine
def sum_counts(bins: int, mixture: Mixture, cells: Cells) -> None:
    """Fill the rows `ARMED` and `DETECTED`."""
    totals, grid = mixture.work.totals, cells.grid
    armed, detected = cells.sums[ARMED], cells.sums[DETECTED]
    for edge in range(np.uint64(grid.cells)):
        armed[edge] = totals.armed[edge * np.uint64(grid.width)]
        detected[edge] = totals.detected[edge * np.uint64(grid.width)]
    armed[grid.cells], detected[grid.cells] = totals.armed[bins], totals.detected[bins]


@inlined
def sum_fitted(chance: float, mixture: Mixture, cells: Cells) -> None:
    """Fill the row `FITTED`, after `compute_rates`. `chance` is a flat background's, per bin."""
    grid, excess = cells.grid, mixture.rows[EXCESS]
    armed, fitted = cells.sums[ARMED], cells.sums[FITTED]
    for block in mixture.listed[: count_listed(mixture)]:
        r = block * LANES
        hit = decay(load(mixture.rows[RATE], r))[1]
        store(excess, r, counts_in(mixture, r)[0] * (hit - chance))

    running = 0.0
    done = 0
    for block in range(len(mixture.touched)):
        if not mixture.touched[block]:
            continue
        first = int(grid.cell_of_bin[np.uint64(block * LANES)])
        last = int(grid.cell_of_bin[np.uint64((block + 1) * LANES - 1)])
        _fill(fitted, armed, chance, running, done, first)
        for cell in range(max(first, done), last + 1):
            fitted[np.uint64(cell)] = running + chance * armed[np.uint64(cell)]
            start = cell * grid.width
            end = min(start + grid.width, len(mixture.touched) * LANES)
            for at in range(start, end, LANES):
                running += total(only(load(excess, at), 0, end - at))
        done = last + 1
    _fill(fitted, armed, chance, running, done, grid.cells + 1)
    for block in mixture.listed[
        : count_listed(mixture)
    ]:  # A cell may reach into a block that is not listed.
        store(excess, block * LANES, spread(0.0))


@inlined
def _fill(fitted: Floats, armed: Floats, chance: float, start: float, first: int, end: int) -> None:
    for edge in range(np.uint64(first), np.uint64(end)):
        fitted[edge] = start + chance * armed[edge]


@inlined
def cell_at(delay: float, grid: CellGrid) -> int:
    return int(min(max(delay / grid.width, 0.0), grid.cells - 1))


@inlined
def wrapped(cell: int, grid: CellGrid) -> int:
    return cell + grid.cells * grid.wraps * ((cell < 0) - (cell >= grid.cells))


@inlined
def in_box(cells: Cells, row: int, centre: int) -> float:
    return around(cells, row, centre, cells.grid.box)


@inlined
def around(cells: Cells, row: int, centre: int, half: int) -> float:
    return between(cells, row, centre - half, centre + half + 1)


@inlined
def between(cells: Cells, row: int, first: int, end: int) -> float:
    """A sum over cells, which may reach beyond either end of the period."""
    sums = cells.sums[row]
    if first >= 0 and end <= cells.grid.cells:
        return float(sums[np.uint64(end)] - sums[np.uint64(first)])
    return _before(sums, end, cells.grid.wraps) - _before(sums, first, cells.grid.wraps)


@subroutine
def _before(sums: Floats, edge: int, wraps: bool) -> float:
    count = len(sums) - 1
    if not wraps:
        return float(sums[min(max(edge, 0), count)])
    periods, edge = divmod(edge, count)
    return float(sums[edge] + periods * sums[count])


@inlined
def surprise(hits: float, expected: float) -> float:
    """The log-likelihood ratio of so many detections, if they are too many."""
    if not hits > expected > 0:
        return 0.0
    return hits * math.log(hits / expected) - (hits - expected)
