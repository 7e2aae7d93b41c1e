"""From counts to a frame: the fit, in physical units."""

import math
from typing import Any

import numpy as np

from ded_stream.estimation import api
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.arrays import Array
from ded_stream.model.bins import Bins
from ded_stream.model.counts import Counts
from ded_stream.model.fit import Fit
from ded_stream.model.frame import Frame
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

_SIGMAS_IN_SINGLE_PRECISION = 2e4  # Further out, float32 would round a depth by over σ / 1000.

Fields = dict[str, tuple[Array, str]]
"""Flat images and their units, by name."""


def prepare(settings: EstimateSettings) -> None:
    """Check the settings, and load every kernel that `make_frame` could need with them."""
    api.check_estimator(settings.estimator)
    api.warm_up(settings.estimator)


def make_frame(counts: Counts, settings: EstimateSettings, *, threads: int = 1) -> Frame:
    rig = counts.rig
    fit = api.fit_counts(counts, estimator=settings.estimator, threads=threads)
    fields = _physical(fit, counts.bins) | {"photons": (counts.photons.astype(np.uint64), "1")}
    images = {name: values.reshape(rig.shape) for name, (values, _) in fields.items()}
    if settings.corrections is not None:
        images = settings.corrections.apply(images, rig.period_s)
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
    )


def _physical(fit: Fit, bins: Bins) -> Fields:
    rig, std = bins.rig, fit.std
    delay_s = bins.origin_s + fit.delay * bins.width_s
    if rig.period_s is not None:
        delay_s %= rig.period_s
    is_near = rig.cycle_s < _SIGMAS_IN_SINGLE_PRECISION * rig.pulse_shape.sigma
    depth = (delay_s * METRES_PER_SECOND_OF_DELAY).astype(np.float32 if is_near else np.float64)
    scale = rig.channels * (rig.nominal_dwell or 1)
    rate = "photons/dwell" if rig.nominal_dwell else "photons/period"
    knows_period = math.isfinite(bins.period)
    spread = scale * (bins.period if knows_period else bins.count)
    floor = rate if knows_period else f"{rate} in the range gate"
    singles = {
        "depth_std": (std[:, 1] * (bins.width_s * METRES_PER_SECOND_OF_DELAY), "m"),
        "reflectivity": (fit.signal * scale, rate),
        "reflectivity_std": (std[:, 0] * scale, rate),
        "background": (fit.background * spread, floor),
        "background_std": (std[:, 2] * spread, floor),
        "confidence": (fit.confidence, "1"),
    }
    with np.errstate(over="ignore"):
        fields = {name: (v.astype(np.float32), units) for name, (v, units) in singles.items()}
    return {"depth": (depth, "m"), **fields, "valid": (fit.valid.astype(np.uint8), "1")}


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
    return described
