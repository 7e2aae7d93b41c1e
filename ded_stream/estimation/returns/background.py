"""The smooth background of an uneven pixel, fitted beside all of its returns.

The default estimator knows one return, so it may take another's shoulders or tail for a shape.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.background import (
    fit_shape,
    has_uneven_flanks,
    restore_shape,
    weigh_trials,
)
from ded_stream.estimation.pixel.pilot_grid import PilotGrid, make_grid
from ded_stream.estimation.pixel.rates import Theta
from ded_stream.estimation.pixel.running_totals import CountSource, Pixel
from ded_stream.estimation.pixel.smooth_shape import make_cells
from ded_stream.estimation.pixel.tables import CheckTables, Template, finite_period, tabulate_checks
from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.estimation.returns.mixture import (
    RATE,
    SHAPE,
    Exposure,
    Mixture,
    Returns,
    compute_rates,
    read_counts,
)
from ded_stream.estimation.simd.vectors import LANES, load, store
from ded_stream.model.arrays import Floats

_BRIGHT = 1.25  # Times the background. A bin with a higher rate says little of the shape.


class Shapes(NamedTuple):
    """Tables and one thread's room."""

    checks: CheckTables
    grid: PilotGrid
    cells: Floats


def make_shapes(model: PixelModel) -> Shapes:
    grid = _grid_of(model)
    return Shapes(tabulate_checks(model), grid, make_cells(grid.cells))


@lru_cache(maxsize=16)
def _grid_of(model: PixelModel) -> PilotGrid:
    """Cells of about σ, whatever the pulse's lobes: the returns are hidden from the fit."""
    return make_grid(model.pulse, model.bins, finite_period(model))


@subroutine
def fit_background(
    source: CountSource,
    index: int,
    returns: Returns,
    background: float,
    template: Template,
    shapes: Shapes,
    mixture: Mixture,
) -> Exposure:
    """After `read_counts`: give the mixture the pixel's own shape, if its counts call for one."""
    work, is_flat = mixture.work, shapes.checks.flat
    for slot in range(len(returns)):  # One that is unlikely may be the shape's own top.
        returns[slot].is_left_out = returns[slot].confidence < 0.5
    compute_rates(returns, background, False, template, mixture)
    for slot in range(len(returns)):
        returns[slot].is_left_out = False
    pixel = _hide_returns(background, template.bins, mixture)
    restore_shape(work.shape, work.excess, shapes.checks.background)
    weigh_trials(pixel, work)
    is_uneven = len(returns) == 1  # The default estimator has tested that one's flanks.
    for slot in range(len(returns)):
        theta = Theta(returns[slot].signal, returns[slot].delay, background, template.stated)
        is_uneven |= has_uneven_flanks(theta, pixel, work, shapes.grid, shapes.checks)
    if is_uneven:
        nothing = Theta(0.0, 0.0, background, template.stated)
        is_uneven = fit_shape(nothing, pixel, work, shapes.grid, shapes.checks, shapes.cells, False)
    _copy_shape(template.bins, mixture)
    exposure = read_counts(source, index, template, is_flat, mixture)
    return Exposure(exposure.armed, exposure.detected, is_flat and not is_uneven, is_uneven)


@subroutine
def forget_background(shapes: Shapes, template: Template, mixture: Mixture) -> None:
    """Go back to the known shape, for the next pixel."""
    restore_shape(mixture.work.shape, mixture.work.excess, shapes.checks.background)
    _copy_shape(template.bins, mixture)


@inlined
def _hide_returns(background: float, bins: int, mixture: Mixture) -> Pixel:
    """Take the bins under the returns out of the running totals."""
    armed, detected, rows = mixture.work.totals.armed, mixture.work.totals.detected, mixture.rows
    trials = hits = armed_before = detected_before = 0
    for r in range(np.uint64(bins)):
        after = r + np.uint64(1)
        is_kept = rows[RATE, r] < _BRIGHT * background * rows[SHAPE, r]
        trials += is_kept * (armed[after] - armed_before)
        hits += is_kept * (detected[after] - detected_before)
        armed_before, detected_before = armed[after], detected[after]
        armed[after], detected[after] = trials, hits
    return Pixel(trials, hits, 0)


@inlined
def _copy_shape(bins: int, mixture: Mixture) -> None:
    for r in range(0, bins, LANES):
        store(mixture.rows[SHAPE], r, load(mixture.work.shape, r))
