"""Tells a smooth background from the narrow peaks on it, over the pilot's cells of about σ."""

import math

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.model.arrays import Floats

HITS, EXPOSURE, PROMINENT, MASKED, LEVEL = range(5)
"""The rows of the array of cells. `LEVEL` has an entry for each knot."""

KNOT_SPACING = 3
"""In cells."""

_LEAST_PROMINENCE = 2.0  # In standard errors.
_LEAST_CONTRAST = 1.1  # A smooth hump's top is under this, times what its flanks predict.
_MASK = 3  # Cells on either side of a peak.
_INCONSISTENT = 2.2  # In standard errors.


def make_cells(cells: int) -> Floats:
    return np.zeros((LEVEL + 1, cells + 2))


@subroutine
def mask_peaks(cells: Floats, count: int) -> None:
    """From running totals: mark the cells that rise above their flanks, and mask around them."""
    for cell in range(count):
        cells[PROMINENT, cell] = cells[MASKED, cell] = 0.0
    for cell in range(count):
        hits, exposure = _sums(cells, count, cell - 1, cell + 2)
        left, left_exposure = _sums(cells, count, cell - 6, cell - 2)
        right, right_exposure = _sums(cells, count, cell + 3, cell + 7)
        flanks = left_exposure + right_exposure
        near = (left + right) / flanks
        if not hits > _LEAST_CONTRAST * near * exposure:
            continue
        far_left, far_left_exposure = _sums(cells, count, cell - 10, cell - 6)
        far_right, far_right_exposure = _sums(cells, count, cell + 7, cell + 11)
        far = (far_left + far_right) / (far_left_exposure + far_right_exposure)
        # A hump goes on rising inside its flanks, and a slope does so where one flank is missing.
        rise = 0.5 if 3 < cell < count - 4 else 1.2
        level = near + rise * max(near - far, 0.0)
        level = max(level, max(left / (left_exposure + 1), right / (right_exposure + 1)))
        excess = math.sqrt(hits) - math.sqrt(_LEAST_CONTRAST * level * exposure)
        if 2 * excess > _LEAST_PROMINENCE * math.sqrt(1 + min(exposure / flanks, 4.0)):
            for other in range(max(cell - _MASK, 0), min(cell + _MASK + 1, count)):
                cells[MASKED, other] = cells[PROMINENT, other] = 1.0


@subroutine
def smooth_levels(cells: Floats, count: int) -> float:
    """From each cell's counts: the level at each knot, with a mean of 1.

    Each level is the mean over the widest window that agrees with all narrower ones (Lepski's
    rule). Returns the levels' log-likelihood ratio against a flat background.
    """
    all_hits = all_exposure = 0.0
    for cell in range(count + 1):
        kept = cell < count and cells[MASKED, cell] == 0
        hits, exposure = kept * cells[HITS, cell], kept * cells[EXPOSURE, cell]
        cells[HITS, cell], cells[EXPOSURE, cell] = all_hits, all_exposure
        all_hits += hits
        all_exposure += exposure

    knots = count // KNOT_SPACING + 3
    known = -1
    for knot in range(knots):
        middle = knot * KNOT_SPACING
        if middle >= count or (cells[MASKED, middle] and cells[MASKED, max(middle - 1, 0)]):
            continue
        level = _level_at(cells, count, middle)
        if not level < math.inf:
            continue
        # Under a masked peak, the level is a line between its sides.
        before = cells[LEVEL, known] if known >= 0 else level
        for other in range(known + 1, knot + 1):
            cells[LEVEL, other] = before + (level - before) * (other - known) / (knot - known)
        known = knot
    for knot in range(known + 1, knots):
        cells[LEVEL, knot] = cells[LEVEL, known] if known >= 0 else 1.0

    evidence = expected = area = 0.0
    for knot in range(-(-count // KNOT_SPACING)):
        first = knot * KNOT_SPACING
        hits, exposure = _sums(cells, count, first, first + KNOT_SPACING)
        level = (cells[LEVEL, knot] + cells[LEVEL, knot + 1]) / 2
        evidence += hits * math.log(level)
        expected += exposure * level
        area += level * min(KNOT_SPACING, count - first)
    for knot in range(knots):
        cells[LEVEL, knot] *= count / area
    return evidence - all_hits * math.log(expected / all_exposure)


@inlined
def _level_at(cells: Floats, count: int, middle: int) -> float:
    half = 2
    hits, exposure = _sums(cells, count, middle - half, middle + half)
    while half < count:
        half *= 2
        more_hits, more_exposure = _sums(cells, count, middle - half, middle + half)
        share = exposure / more_exposure
        variance = max(more_hits, 1.0) * share * (1 - share)
        if (abs(hits - more_hits * share) - 0.5) > _INCONSISTENT * math.sqrt(variance):
            break
        hits, exposure = more_hits, more_exposure
    return (max(hits, 0.0) + 0.5) / exposure if exposure > 0.5 else math.inf


@inlined
def _sums(cells: Floats, count: int, first: int, end: int) -> tuple[float, float]:
    low, high = np.uint64(min(max(first, 0), count)), np.uint64(min(max(end, 0), count))
    hits = cells[HITS, high] - cells[HITS, low]
    return hits, cells[EXPOSURE, high] - cells[EXPOSURE, low] + 1e-9
