"""From counts to a frame: the fit, in physical units."""

import math
from typing import Any

import numpy as np

from ded_stream.estimation.sequence import FrameFit, fit_frame, warm_up
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.arrays import Array
from ded_stream.model.bins import Bins
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.model.warnings import FrameWarning
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

_SIGMAS_IN_SINGLE_PRECISION = 2e4  # Further out, float32 would round a depth by over σ / 1000.

Fields = dict[str, tuple[Array, str]]
"""Flat images and their units, by name."""


def prepare(settings: EstimateSettings) -> None:
    """Check the settings, and load every kernel that `make_frame` could need with them."""
    warm_up(settings)


def make_frame(counts: Counts, settings: EstimateSettings, *, threads: int = 1) -> Frame:
    rig = counts.rig
    with np.errstate(over="ignore"):
        fit = fit_frame(counts, settings, threads=threads)
        fields = _physical(fit, counts.bins, settings)
    fields["photons"] = counts.photons.astype(np.uint64), "1"
    images = {name: values.reshape(rig.shape) for name, (values, _) in fields.items()}
    if settings.corrections is not None:
        images = settings.corrections.apply(images, rig.period_s)
    if any(doubt.invalidates for doubt in rig.doubts):
        images |= {
            name: np.zeros_like(image)
            for name, image in images.items()
            if name.startswith(("valid", "confidence"))
        }
    doubts = [FrameWarning(code="file", message=doubt.message) for doubt in rig.doubts]
    return Frame(
        counts.stream,
        counts.run,
        counts.span,
        rig.shape,
        counts.final,
        images,
        {name: units for name, (_, units) in fields.items()},
        rig.period_s if rig.has_clock else None,
        _describe(counts.bins, settings),
        [*doubts, *counts.warnings, *fit.warnings],
        counts.time_s,
        fit,
    )


def _physical(fit: FrameFit, bins: Bins, settings: EstimateSettings) -> Fields:
    rig = bins.rig
    surfaces = fit.surfaces
    delay_s = bins.origin_s + surfaces.delay * bins.width_s
    if rig.period_s is not None:
        delay_s %= rig.period_s
    is_near = abs(rig.origin_s) + rig.cycle_s < _SIGMAS_IN_SINGLE_PRECISION * rig.pulse_shape.sigma
    depth = delay_s * METRES_PER_SECOND_OF_DELAY
    scale = rig.channels * (rig.nominal_dwell or 1)
    rate = "photons/dwell" if rig.nominal_dwell else "photons/period"
    knows_period = math.isfinite(bins.period)
    per_period = scale * (bins.period if knows_period else bins.count)
    floor = rate if knows_period else f"{rate} in the range gate"
    metres = bins.width_s * METRES_PER_SECOND_OF_DELAY

    # A column for each surface, whose number goes in the braces. The background has only one.
    single = np.float32
    borrows = settings.pool or settings.reconstruct
    table = [
        ("depth{}", depth, single if is_near else np.float64, "m"),
        ("depth{}_std", surfaces.delay_std * metres, single, "m"),
        ("reflectivity{}", surfaces.signal * scale, single, rate),
        ("reflectivity{}_std", surfaces.signal_std * scale, single, rate),
        ("background", surfaces.background[:, None] * per_period, single, floor),
        ("background_std", surfaces.background_std[:, None] * per_period, single, floor),
        ("confidence{}", surfaces.confidence, single, "1"),
        ("valid{}", surfaces.valid, np.uint8, "1"),
        *([("pooled{}", surfaces.pooled, np.uint8, "1")] if borrows else []),
        ("depth{}_spread", surfaces.delay_spread * metres, single, "m"),
        ("broadening{}", surfaces.broadening, single, "1"),
        *([] if fit.misfit is None else [("misfit", fit.misfit[:, None], single, "1")]),
    ]
    return {
        name.format(f"_{slot + 1}" if slot else ""): (values[:, slot].astype(dtype), units)
        for slot in range(settings.returns)
        for name, values, dtype, units in table
        if slot < values.shape[1]
    }


def _describe(bins: Bins, settings: EstimateSettings) -> dict[str, Any]:
    described = {
        "rig": bins.rig.as_dict(),
        "estimator": settings.estimator,
        "bin_width_s": bins.width_s,
        "bins": bins.count,
        "first_bin_s": bins.origin_s,
    }
    if settings.corrections is not None:
        described["time_zero_s"] = settings.corrections.time_zero_s
    return described | settings.beyond_default()
