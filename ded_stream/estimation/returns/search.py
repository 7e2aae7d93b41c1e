"""Where a fit leaves most detections unexplained: the place to try one more surface."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.returns.allowances import (
    add_flanks,
    can_show_a_shape,
    most_afterpulses,
    smooth_excess,
    sum_rearmed,
)
from ded_stream.estimation.returns.cells import (
    ARMED,
    DETECTED,
    FITTED,
    WITH_FLANKS,
    Cells,
    cell_at,
    in_box,
    sum_fitted,
    surprise,
)
from ded_stream.estimation.returns.mixture import Exposure, Mixture, Returns, compute_rates

# Of a box. With less, the joint fit all but never finds a surface.
_LEAST_SURPRISE, _LEAST_SURPRISE_OF_A_GAUSSIAN, _LEAST_SURPRISE_NEARBY = 3.5, 5.0, 1.0
_MANY_DELAYS = 50  # In σ. Among fewer, a surface needs less evidence.
_GAIN_PER_SURPRISE, _GAIN_FROM_SHAPE = 1.3, 8.0  # What the pulse's shape can add to a box.
_MOST_GAIN_PER_SURPRISE = 2.5  # For a pulse that lies mostly outside the box.


class Candidate(NamedTuple):
    signal: float
    delay: float
    most_gain: float
    """The log-likelihood that it may claim: a fit also gains by making up for the model's faults.

    It is zero if there is no candidate.
    """


@subroutine
def find_candidate(
    returns: Returns,
    background: float,
    near: float,
    exposure: Exposure,
    template: Template,
    mixture: Mixture,
    cells: Cells,
) -> Candidate:
    """The box that these returns explain least: beside the delay `near`, or anywhere if it is NaN.

    `cells` must hold the pixel's counts.
    """
    grid = cells.grid
    compute_rates(returns, background, exposure.is_flat, template, mixture)
    chance = -math.expm1(-background)
    sum_fitted(chance, mixture, cells)
    has_level = can_show_a_shape(background, exposure)
    first, end, best = 0, grid.cells, _LEAST_SURPRISE
    if not math.isnan(near):
        centre = cell_at(near, grid)
        first, end = max(centre - grid.box, 0), min(centre + grid.box + 1, grid.cells)
        best = _LEAST_SURPRISE_NEARBY
    elif has_level and template.smooth and template.bins > _MANY_DELAYS * template.sigma:
        best = _LEAST_SURPRISE_OF_A_GAUSSIAN

    # What the fit alone leaves bounds the rest, and ends the search in most pixels.
    _screen(best, cells)
    place = -1
    is_prepared = False
    densest = 0.0
    for cell in range(first, end):
        if not cells.is_hopeful[np.uint64(cell)]:
            continue
        hits, fitted = in_box(cells, DETECTED, cell), in_box(cells, FITTED, cell)
        if not _may_exceed(best, hits, fitted) or surprise(hits, fitted) <= best:
            continue
        if not is_prepared:
            add_flanks(returns, chance, template, mixture, cells)
            densest = sum_rearmed(chance, cells)
            is_prepared = True
        expected = in_box(cells, WITH_FLANKS, cell)
        if surprise(hits, expected) > best:
            smooth = smooth_excess(cells, cell) if has_level else 0.0
            expected += max(smooth, most_afterpulses(cells, cell, densest))
            if surprise(hits, expected) > best:
                best, place = surprise(hits, expected), cell
    if place < 0:
        return Candidate(0.0, math.nan, 0.0)
    return _describe(place, best, cells)


@inlined
def _may_exceed(least: float, hits: float, expected: float) -> bool:
    """Whether the surprise may be over `least`. It is never over half of Pearson's χ²."""
    return (hits - expected) * abs(hits - expected) > 2 * least * expected


@inlined
def _screen(least: float, cells: Cells) -> None:
    """Boxes that reach beyond an end of the period always stay hopeful."""
    detected, fitted = cells.sums[DETECTED], cells.sums[FITTED]
    half, length = np.uint64(cells.grid.box), np.uint64(2 * cells.grid.box + 1)
    for first in range(np.uint64(cells.grid.cells - 2 * cells.grid.box)):
        hits = detected[first + length] - detected[first]
        expected = fitted[first + length] - fitted[first]
        cells.is_hopeful[first + half] = _may_exceed(least, hits, expected)


@inlined
def _describe(place: int, best: float, cells: Cells) -> Candidate:
    """The return that would account for a box, whose surprise is `best` after all allowances."""
    grid = cells.grid
    hits, fitted = in_box(cells, DETECTED, place), in_box(cells, FITTED, place)
    trials = in_box(cells, ARMED, place) / ((2 * grid.box + 1) * grid.width)
    signal = (hits - fitted) / trials / grid.share_in_box
    distinct = best / surprise(hits, fitted)
    per_surprise = min(max(_GAIN_PER_SURPRISE, 0.5 / grid.share_in_box), _MOST_GAIN_PER_SURPRISE)
    most_gain = per_surprise * best + _GAIN_FROM_SHAPE * distinct
    return Candidate(signal, (place + 0.5) * grid.width, most_gain)
