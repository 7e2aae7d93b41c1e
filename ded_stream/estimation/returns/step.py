"""The sequence's steps for --returns, --misfit and --sandwich."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ded_stream.estimation.checks.misfit import CUTS, misfit_of
from ded_stream.estimation.checks.sandwich import sandwich_std
from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.estimation.returns import surfaces as joint
from ded_stream.estimation.returns.cells import (
    BACKGROUND,
    DELAYS,
    SIGNALS,
    Sums,
    add_up,
    make_cells,
)
from ded_stream.estimation.returns.further import add_surfaces
from ded_stream.estimation.returns.joint import off_the_floor
from ded_stream.estimation.returns.phases import Phases
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.estimation.threads import Ranges, share_pixels
from ded_stream.model.arrays import Floats
from ded_stream.model.counts import Counts

_BINS_PER_BLOCK, _MOST_PIXELS_PER_BLOCK = 2**19, 512


def add_returns(
    counts: Counts, model: PixelModel, surfaces: Surfaces, returns: int, *, threads: int = 1
) -> Surfaces:
    """Has one slot more than `returns`: a surface left out would pass for background."""
    surfaces = surfaces.with_slots(returns + 1)
    found = as_joint(surfaces)

    def search(block: slice, sums: Sums) -> None:
        add_surfaces(found.take(block), phases_in(model), sums)

    _for_each_block(search, counts, model, threads)
    return from_joint(found, surfaces)


def measure_misfit(
    counts: Counts, model: PixelModel, surfaces: Surfaces, *, threads: int = 1
) -> Floats:
    """For each pixel. NaN where detections are too few to tell."""
    found, phases = as_joint(surfaces), phases_in(model)
    misfit = np.full(len(counts.base), np.nan)

    def measure(block: slice, sums: Sums) -> None:
        part = found.take(block)
        for rows, columns in part.by_number():
            theta = off_the_floor(part.theta[np.ix_(rows, columns)], sums, rows)
            cells = make_cells(phases, sums, rows, theta, cuts=CUTS)
            misfit[block][rows] = misfit_of(phases, cells, theta)

    _for_each_block(measure, counts, model, threads)
    return misfit


def apply_sandwich(
    counts: Counts, model: PixelModel, surfaces: Surfaces, *, threads: int = 1
) -> Surfaces:
    """Errors never fall below Fisher's: a few photons that agree by chance prove no precision."""
    found, phases = as_joint(surfaces), phases_in(model)

    def widen(block: slice, sums: Sums) -> None:
        part = found.take(block)
        for rows, columns in part.by_number():
            places = np.ix_(rows, columns)
            theta = off_the_floor(part.theta[places], sums, rows)
            std = sandwich_std(phases, make_cells(phases, sums, rows, theta), theta)
            part.std[places] = np.fmax(part.std[places], std)
            delay_std, known = std[:, DELAYS], std.shape[1] // 2
            chance = np.where(np.isnan(delay_std), 1, joint.chance_within_reach(delay_std, phases))
            part.confidence[rows, :known] = np.minimum(part.confidence[rows, :known], chance)

    _for_each_block(widen, counts, model, threads)
    return from_joint(found, surfaces)


@lru_cache(maxsize=16)
def phases_in(model: PixelModel) -> Phases:
    return Phases(model.pulse, model.bins, model.period, model.is_excluded)


def as_joint(surfaces: Surfaces) -> joint.Surfaces:
    found = joint.no_surfaces(*surfaces.delay.shape)
    found.theta[:, SIGNALS], found.std[:, SIGNALS] = surfaces.signal, surfaces.signal_std
    found.theta[:, DELAYS], found.std[:, DELAYS] = surfaces.delay, surfaces.delay_std
    found.theta[:, BACKGROUND] = surfaces.background
    found.std[:, BACKGROUND] = surfaces.background_std
    found.confidence[:] = surfaces.confidence
    return found


def from_joint(found: joint.Surfaces, before: Surfaces) -> Surfaces:
    kept = found.theta[:, DELAYS] == before.delay
    return before._replace(
        signal=found.theta[:, SIGNALS],
        signal_std=found.std[:, SIGNALS],
        delay=found.theta[:, DELAYS],
        delay_std=found.std[:, DELAYS],
        delay_spread=np.fmax(found.std[:, DELAYS], np.where(kept, before.delay_spread, np.nan)),
        broadening=np.where(kept, before.broadening, 1.0),
        confidence=found.confidence,
        pooled=found.pooled,
        background=found.theta[:, BACKGROUND],
        background_std=found.std[:, BACKGROUND],
    )


def _for_each_block(
    job: Callable[[slice, Sums], None], counts: Counts, model: PixelModel, threads: int
) -> None:
    size = max(1, min(_BINS_PER_BLOCK // model.bins, _MOST_PIXELS_PER_BLOCK))

    def run(ranges: Ranges) -> None:
        for first, end in ranges:
            for start in range(first, end, size):
                stop = min(start + size, end)
                with np.errstate(all="ignore"):  # What cannot be known comes out as NaN.
                    job(slice(start, stop), add_up(*model.read(counts, start, stop)))

    share_pixels(run, len(counts.base), threads)
