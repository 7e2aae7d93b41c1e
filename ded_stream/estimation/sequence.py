"""The estimator's one sequence of steps. A setting adds a step, never a second path."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ded_stream.estimation.checks.frame_warnings import frame_warnings
from ded_stream.estimation.checks.return_shape import judge_shape
from ded_stream.estimation.checks.shared_doubts import share_doubts
from ded_stream.estimation.fitting import check_estimator, fit_counts
from ded_stream.estimation.pixel.evidence import forget_pixels, make_evidence
from ded_stream.estimation.pixel_model import PixelModel, model_of
from ded_stream.estimation.returns.step import add_returns, apply_sandwich, measure_misfit
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.estimation.surfaces import Surfaces, surfaces_of
from ded_stream.model.arrays import Floats
from ded_stream.model.bins import Bins, choose_bins
from ded_stream.model.counts import Counts, Sparse
from ded_stream.model.rig import Rig
from ded_stream.model.warnings import FrameWarning


class FrameFit(NamedTuple):
    """A window's estimates in bins, before any correction. A frame keeps this as `fit`."""

    model: PixelModel
    surfaces: Surfaces
    """Nearest first."""
    misfit: Floats | None
    """For each pixel, if it was asked for."""
    warnings: list[FrameWarning]


def fit_frame(counts: Counts, settings: EstimateSettings, *, threads: int = 1) -> FrameFit:
    model = model_of(counts.bins, settings)
    zero = _time_zero(counts.bins, settings)

    # Pilot, refinement and model checks: all that one pixel can tell of one surface.
    evidence = make_evidence(len(counts.base))
    flat = _flat_pixels(counts, model, settings, threads)
    fit = fit_counts(
        counts, model, estimator=settings.estimator, threads=threads, evidence=evidence, flat=flat
    )
    surfaces = surfaces_of(fit)
    shape = judge_shape(evidence)
    surfaces = share_doubts(surfaces, evidence, shape)
    if settings.returns > 1:
        surfaces = add_returns(counts, model, surfaces, settings.returns, threads=threads)
        forget_pixels(evidence, surfaces.valid[:, 1])  # One surface was bound to misfit there.
        shape = judge_shape(evidence)
    warnings = frame_warnings(counts, model, surfaces, evidence, shape, settings)
    misfit = measure_misfit(counts, model, surfaces, threads=threads) if settings.misfit else None
    if settings.sandwich:
        surfaces = apply_sandwich(counts, model, surfaces, threads=threads)
    surfaces = _reported(surfaces.nearest_first(model, zero), settings.returns)
    if settings.pool or settings.reconstruct:
        from ded_stream.estimation.neighbours.step import borrow_from_neighbours

        surfaces = borrow_from_neighbours(counts, model, surfaces, settings, threads=threads)
        surfaces = surfaces.nearest_first(model, zero)
    return FrameFit(model, surfaces, misfit, warnings)


def warm_up(settings: EstimateSettings) -> None:
    """Check the settings, and load or compile the machine code that `fit_frame` needs for them."""
    check_estimator(settings.estimator)
    rig = Rig(
        shape=(1, 1), period_s=32, tick_s=1, dead_time_s=0, gating="synchronous", pulse_sigma_s=1
    )
    one_photon = Sparse(np.arange(2), np.zeros(1, np.uint32))
    counts = Counts(
        choose_bins(rig), "", "", (0, 9), False, np.full(1, 9), np.ones(1, int), one_photon
    )
    counts.histograms()
    plain = replace(settings, corrections=None, exclude=(), background=None)
    fit_frame(counts, replace(plain, misfit=True))
    _flat_pixels(counts, model_of(counts.bins, plain), plain, 1)


def _flat_pixels(
    counts: Counts, model: PixelModel, settings: EstimateSettings, threads: int
) -> Floats | None:
    """Those that need no fit of their own, since only their neighbours could find them a target."""
    if not settings.reconstruct or settings.misfit:
        return None
    from ded_stream.estimation.neighbours.screening import find_flat_pixels

    return find_flat_pixels(counts, model, threads)


def _time_zero(bins: Bins, settings: EstimateSettings) -> float:
    """The delay, in bins, at which depths start."""
    zero_s = settings.corrections.time_zero_s if settings.corrections else 0.0
    return (zero_s - bins.origin_s) / bins.width_s


def _reported(surfaces: Surfaces, slots: int) -> Surfaces:
    """The nearest surface, so that an obstacle is never dropped, and the brightest of the rest."""
    if surfaces.delay.shape[1] == slots:
        return surfaces
    merit = np.where(surfaces.valid, surfaces.signal, surfaces.confidence - 1)
    merit[:, 0] = np.inf
    return surfaces.rearrange(np.sort(np.argsort(-merit, axis=1, kind="stable")[:, :slots]))
