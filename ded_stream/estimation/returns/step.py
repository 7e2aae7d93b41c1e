"""The sequence's steps for --returns, --misfit and --sandwich."""

from functools import lru_cache

import numpy as np

from ded_stream.estimation.checks.misfit import fill_misfit, make_groups
from ded_stream.estimation.checks.sandwich import MATRICES, widen_errors
from ded_stream.estimation.checks.shared_doubts import many_are_freed
from ded_stream.estimation.pixel.running_totals import source_of_counts
from ded_stream.estimation.pixel.tables import tabulate, tabulate_checks
from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.estimation.returns.background import make_shapes
from ded_stream.estimation.returns.cells import make_cells, make_grid
from ded_stream.estimation.returns.evidence import Trial
from ded_stream.estimation.returns.further import add_surfaces
from ded_stream.estimation.returns.lobes import hops_of
from ded_stream.estimation.returns.mixture import RETURN, make_mixture
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.estimation.threads import Ranges, share_pixels
from ded_stream.model.arrays import Floats
from ded_stream.model.counts import Counts

_grid_of = lru_cache(maxsize=16)(make_grid)
_hops_of = lru_cache(maxsize=16)(hops_of)


def add_returns(
    counts: Counts, model: PixelModel, surfaces: Surfaces, returns: int, *, threads: int = 1
) -> Surfaces:
    """Has one slot more than `returns`: a surface left out would pass for background."""
    slots = returns + 1
    found = surfaces.with_slots(slots)
    source = source_of_counts(counts, model.excluded)
    template, checks = tabulate(model), tabulate_checks(model)
    free_spread = np.zeros(found.delay.shape)
    watched_bins = int(np.count_nonzero(~model.is_excluded))

    def search(ranges: Ranges) -> None:
        mixture = make_mixture(template, checks, slots, _hops_of(model))
        shapes = make_shapes(model)
        cells = make_cells(_grid_of(counts.bins))
        trial = Trial(
            template, watched_bins, mixture, cells, free_spread, *np.zeros((4, slots), RETURN)
        )
        for first, end in ranges:
            add_surfaces(source, first, end, trial, shapes, found)

    share_pixels(search, len(counts.base), threads)
    if many_are_freed(found):
        np.maximum(found.delay_spread, free_spread, out=found.delay_spread)
    return found


def measure_misfit(
    counts: Counts, model: PixelModel, surfaces: Surfaces, *, threads: int = 1
) -> Floats:
    """For each pixel. NaN where detections are too few to tell."""
    slots = surfaces.delay.shape[1]
    fitted = surfaces.with_slots(slots)  # The kernel is compiled for a copy's layout alone.
    source = source_of_counts(counts, model.excluded)
    template, checks = tabulate(model), tabulate_checks(model)
    misfit = np.empty(len(counts.base))

    def measure(ranges: Ranges) -> None:
        mixture = make_mixture(template, checks, slots)
        groups = make_groups(mixture)
        room = np.zeros(slots, RETURN)
        for first, end in ranges:
            fill_misfit(
                source, first, end, template, checks.flat, mixture, groups, room, fitted, misfit
            )

    share_pixels(measure, len(counts.base), threads)
    return misfit


def apply_sandwich(
    counts: Counts, model: PixelModel, surfaces: Surfaces, *, threads: int = 1
) -> Surfaces:
    """A copy whose errors are no smaller than the sandwich estimate."""
    slots = surfaces.delay.shape[1]
    widened = surfaces.with_slots(slots)
    source = source_of_counts(counts, model.excluded)
    template, checks = tabulate(model), tabulate_checks(model)

    def widen(ranges: Ranges) -> None:
        mixture = make_mixture(template, checks, slots)
        shapes = make_shapes(model)
        matrices = np.zeros((MATRICES, *mixture.matrix.shape))
        room = np.zeros(slots, RETURN)
        for first, end in ranges:
            widen_errors(source, first, end, template, shapes, mixture, matrices, room, widened)

    share_pixels(widen, len(counts.base), threads)
    return widened
