"""What may raise the counts in a box without being a surface.

No real rig is quite the model, and in a bright pixel the difference outweighs any faint surface.
So a box counts only for what it holds beyond

- the *flank* of a known surface, whose rate may fall as slowly as it likes, but may not rise again;
- a smooth level, such as fog's, that the cells on both sides of it show;
- the afterpulses that the detections of one dead time earlier could have caused.
"""

import math

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.returns.cells import (
    ARMED,
    DETECTED,
    FITTED,
    REARMED,
    WITH_FLANKS,
    Cells,
    around,
    between,
    cell_at,
    in_box,
    surprise,
    wrapped,
)
from ded_stream.estimation.returns.mixture import SHAPE, Exposure, Mixture, Returns, broadening_of

_SUMMIT = 1.5  # In σ, either way from a return's delay.
_SIDE_SURPRISE = 3.0  # With less, the level beside a box is the fit's.
_LEAST_PHOTONS_OF_A_SHAPE = 36
_BEYOND_AFTERPULSES = 10.0  # A surprise.
_MARGIN = 1.25
_LATEST_AFTERPULSES = 8  # Times the early ones' wait. Any later show in the windows beside the box.
_LEAST_SOURCE = 3.0  # In standard errors: how far a cell must rise to count as their cause.


@inlined
def can_show_a_shape(background: float, exposure: Exposure) -> bool:
    """A few photons in a loose cluster are more likely a rough surface than fog."""
    return background * exposure.armed >= _LEAST_PHOTONS_OF_A_SHAPE


@subroutine
def add_flanks(
    returns: Returns, chance: float, template: Template, mixture: Mixture, cells: Cells
) -> None:
    """From each return's summit outwards, expect no less than the lowest rate observed so far."""
    grid = cells.grid
    armed, fitted, raised = cells.sums[ARMED], cells.sums[FITTED], cells.sums[WITH_FLANKS]
    for edge in range(grid.cells + 1):
        raised[edge] = 0.0
    for slot in range(len(returns)):
        centre = cell_at(returns[slot].delay, grid)
        reach = _SUMMIT * template.sigma * broadening_of(returns[slot].width, template) / grid.width
        summit = _summit_near(centre, min(math.ceil(reach), grid.cells - 1), cells)
        lowest = chance * min(mixture.rows[SHAPE, centre * grid.width], 1.0)
        for direction in (-1, 1):
            level, error, cell = 1.0, 0.0, summit
            for step in range(grid.cells):
                trials = around(cells, ARMED, cell, grid.valley)
                hits = around(cells, DETECTED, cell, grid.valley)
                if hits < level * trials:
                    level = hits / trials
                    error = math.sqrt(hits) / trials
                if level <= lowest:
                    break
                # The lowest of n windows is low by chance, by about this many standard errors.
                luck = min(0.7 * math.log1p(step / (2 * grid.valley + 1)), 3.0)
                expected = (level + luck * error) * (armed[cell + 1] - armed[cell])
                beyond_fit = expected - (fitted[cell + 1] - fitted[cell])
                raised[cell + 1] = max(raised[cell + 1], beyond_fit)
                cell = wrapped(cell + direction, grid)
                if not 0 <= cell < grid.cells:
                    break
    running = 0.0
    for edge in range(grid.cells + 1):
        running += raised[edge]
        raised[edge] = fitted[edge] + running


@inlined
def _summit_near(centre: int, reach: int, cells: Cells) -> int:
    grid = cells.grid
    top, summit = 0.0, centre
    for near in range(centre - reach, centre + reach + 1):
        cell = min(max(wrapped(near, grid), 0), grid.cells - 1)
        trials = around(cells, ARMED, cell, grid.valley)
        rate = around(cells, DETECTED, cell, grid.valley) / (trials + 1)
        if rate > top:
            top, summit = rate, cell
    return summit


@subroutine
def smooth_excess(cells: Cells, cell: int) -> float:
    """The detections in a box that the excess beside it accounts for, if there clearly is one.

    Each side has an inner and an outer window. The level is that of a parabola through all four or,
    on the shoulder of a step, that of the higher side. A return in the box would have its own
    tails there, which do not count.
    """
    grid = cells.grid
    own = in_box(cells, DETECTED, cell) - in_box(cells, WITH_FLANKS, cell)
    own /= in_box(cells, ARMED, cell) / (2 * grid.box + 1)
    shoulder = inner = outer = evidence = 0.0
    for direction in (-1, 1):
        lower = math.inf
        side_hits = side_expected = 0.0
        for window in range(2):
            near = cell + direction * (grid.side_gap + window * grid.side)
            first = near if direction > 0 else near + 1 - grid.side
            hits = between(cells, DETECTED, first, first + grid.side)
            expected = between(cells, WITH_FLANKS, first, first + grid.side)
            trials = between(cells, ARMED, first, first + grid.side)
            share = grid.share_beside[int(direction > 0), window]
            expected += own * share * trials / max(grid.side, 1)
            excess = (hits - expected) / (trials + 1)
            inner += excess / 2 * (1 - window)
            outer += excess / 2 * window
            lower = min(lower, excess)
            side_hits += hits
            side_expected += expected
        shoulder = max(shoulder, lower)
        evidence += surprise(side_hits, side_expected)
    if evidence < _SIDE_SURPRISE:
        return 0.0
    parabola = inner + 0.43 * (inner - outer)  # The windows' mean squared distances set this.
    return _MARGIN * max(parabola, shoulder) * in_box(cells, ARMED, cell)


@subroutine
def sum_rearmed(chance: float, cells: Cells) -> float:
    """The most afterpulses that could follow the detections which stand out from the background.

    Returns the most of them in one box.
    """
    grid = cells.grid
    armed, detected, rearmed = cells.sums[ARMED], cells.sums[DETECTED], cells.sums[REARMED]
    for edge in range(grid.cells + 1):
        rearmed[edge] = 0.0
    for cell in range(np.uint64(grid.cells)):
        after = cell + np.uint64(1)
        expected = chance * (armed[after] - armed[cell])
        excess = detected[after] - detected[cell] - expected
        if excess * abs(excess) > _LEAST_SOURCE**2 * expected + 4:
            rearmed[grid.rearm_cell[cell] + 1] += excess * grid.afterpulse_share[cell]
    for edge in range(grid.cells):
        rearmed[edge + 1] += rearmed[edge]
    length = np.uint64(2 * grid.box + 1)
    densest = 0.0
    for first in range(np.uint64(grid.cells - 2 * grid.box)):
        densest = max(densest, rearmed[first + length] - rearmed[first])
    return densest


@subroutine
def most_afterpulses(cells: Cells, cell: int, densest: float) -> float:
    """In a box, whatever their decay: the later they come, the more thinly they are spread."""
    grid = cells.grid
    # A box holds little of a long pulse, whose whole may still be more than all afterpulses.
    with_all = (
        around(cells, WITH_FLANKS, cell, grid.extent) + _MARGIN * cells.sums[REARMED, grid.cells]
    )
    if surprise(around(cells, DETECTED, cell, grid.extent), with_all) > _BEYOND_AFTERPULSES:
        return 0.0
    end = cell + grid.box + 2
    most = 0.0
    waits = 1
    while waits <= _LATEST_AFTERPULSES:
        length = min(waits * grid.early + 2 * grid.box + 2, grid.cells)
        sources = between(cells, REARMED, end - length, end)
        most = max(most, min(sources / waits, _MARGIN * densest))
        waits *= 2
    return most
