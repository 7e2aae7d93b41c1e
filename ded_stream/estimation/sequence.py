"""A window's pixels through every step that the settings ask for, a block at a time."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ded_stream.estimation.checks.misfit import CUTS, misfit_of
from ded_stream.estimation.checks.sandwich import sandwich_std
from ded_stream.estimation.neighbours.pooling import pool_tile
from ded_stream.estimation.neighbours.tiles import cut_tiles
from ded_stream.estimation.returns.cells import DELAYS, add_up, make_cells
from ded_stream.estimation.returns.further import add_surfaces, fit_one_surface
from ded_stream.estimation.returns.joint import off_the_floor
from ded_stream.estimation.returns.order import nearest_and_brightest, nearest_first
from ded_stream.estimation.returns.phases import Phases, phases_of
from ded_stream.estimation.returns.surfaces import Surfaces, chance_within_reach, no_surfaces
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.bins import Bins, choose_bins
from ded_stream.model.counts import Counts, Sparse
from ded_stream.model.rig import Rig

_BINS_A_BLOCK, _MOST_PIXELS_A_BLOCK = 2**19, 512


class Analysis(NamedTuple):
    surfaces: Surfaces
    misfit: Floats
    """NaN unless asked for."""


def warm_up(settings: EstimateSettings) -> None:
    """Load or compile now the machine code that `analyse` needs, beyond the estimator's own."""
    rig = Rig(
        shape=(1, 1), period_s=32, tick_s=1, dead_time_s=0, gating="synchronous", pulse_sigma_s=1
    )
    one_photon = Sparse(np.arange(2), np.zeros(1, np.uint32))
    counts = Counts(
        choose_bins(rig), "", "", (0, 9), False, np.full(1, 9), np.ones(1, int), one_photon
    )
    analyse(counts, replace(settings, corrections=None, exclude=()))


def analyse(counts: Counts, settings: EstimateSettings, *, threads: int = 1) -> Analysis:
    """Every pixel of a window. Its surfaces are nearest first."""
    phases, pixels = phases_of(counts.bins, settings.exclude), len(counts.base)
    block = max(1, min(_BINS_A_BLOCK // phases.bins, _MOST_PIXELS_A_BLOCK))
    surfaces, misfit = no_surfaces(pixels, _slots(settings)), np.empty(pixels)

    def fill(first: int) -> None:
        part = analyse_histograms(phases, *phases.read(counts, first, first + block), settings)
        for whole, values in zip((*surfaces, misfit), (*part.surfaces, part.misfit), strict=True):
            whole[first : first + block] = values

    with ThreadPoolExecutor(threads, thread_name_prefix="estimator") as pool:
        run = pool.map if threads > 1 else map
        list(run(fill, range(0, pixels, block)))
        zero = _time_zero(counts.bins, settings)
        surfaces = nearest_and_brightest(nearest_first(surfaces, phases, zero), settings.returns)
        if settings.pool:
            if settings.corrections is not None:  # Raises if they are another rig's.
                settings.corrections.apply({"depth": np.zeros(counts.rig.shape)}, None)
            tiles = cut_tiles(counts.rig.shape, phases, settings.pool)
            list(run(partial(pool_tile, surfaces, counts, phases, settings), tiles))
            surfaces = nearest_first(surfaces, phases, zero)
    return Analysis(surfaces, misfit)


def analyse_histograms(
    phases: Phases, armed: Integers, detected: Integers, settings: EstimateSettings
) -> Analysis:
    """All that a pixel can tell by itself, from (pixels, bins) arrays."""
    surfaces = fit_one_surface(
        phases, armed, detected, slots=_slots(settings), estimator=settings.estimator
    )
    misfit = np.full(len(armed), np.nan)
    if settings.returns == 1 and not (settings.misfit or settings.sandwich):
        return Analysis(surfaces, misfit)

    sums = add_up(armed, detected)
    with np.errstate(all="ignore"):  # What cannot be known comes out as NaN.
        if settings.returns > 1:
            add_surfaces(surfaces, phases, sums)
        for rows, columns in surfaces.by_number() if settings.misfit or settings.sandwich else ():
            places = np.ix_(rows, columns)
            theta = off_the_floor(surfaces.theta[places], sums, rows)
            cells = make_cells(phases, sums, rows, theta, cuts=CUTS if settings.misfit else 1)
            if settings.misfit:
                misfit[rows] = misfit_of(phases, cells, theta)
            if settings.sandwich:
                _widen(surfaces, places, sandwich_std(phases, cells, theta), phases)
    return Analysis(surfaces, misfit)


def _slots(settings: EstimateSettings) -> int:
    """One more than asked for: a surface left out of the fit would pass for background."""
    return settings.returns + (settings.returns > 1)


def _time_zero(bins: Bins, settings: EstimateSettings) -> float:
    """The delay, in bins, at which depths start."""
    zero_s = settings.corrections.time_zero_s if settings.corrections else 0.0
    return (zero_s - bins.origin_s) / bins.width_s


def _widen(surfaces: Surfaces, places: tuple[Integers, ...], std: Floats, phases: Phases) -> None:
    """Never below Fisher's: a few photons that agree by chance prove no precision."""
    surfaces.std[places] = np.fmax(surfaces.std[places], std)
    rows, known = places[0][:, 0], std.shape[1] // 2
    chances = np.where(np.isnan(std[:, DELAYS]), 1.0, chance_within_reach(std[:, DELAYS], phases))
    surfaces.confidence[rows, :known] = np.minimum(surfaces.confidence[rows, :known], chances)
