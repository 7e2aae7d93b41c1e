"""A frame summed up in a few numbers, for monitoring."""

from typing import NamedTuple

import numpy as np

from ded_stream.estimation.checks.misfit import POOR_FIT
from ded_stream.estimation.returns.step import measure_misfit
from ded_stream.model.arrays import Integers
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame

_SAMPLED_CELLS = 2**16
_SAMPLED_PIXELS = 128


class Quality(NamedTuple):
    valid_share: float
    median_depth_std_m: float | None
    """Over the valid pixels."""
    armed_share: float | None
    """Of the window's bins, over a sample of an array's pixels, or over a scan's detector."""
    misfit_share: float | None
    """Of a sample of the pixels with photons enough to tell. About 0.01 if the model is right."""


def validity_of(frame: Frame) -> tuple[float, float | None]:
    """The part of `Quality` that needs no counts: `valid_share` and `median_depth_std_m`."""
    errors = frame["depth_std"][frame["valid"] == 1]
    return len(errors) / frame["valid"].size, float(np.median(errors)) if len(errors) else None


def quality_of(frame: Frame, counts: Counts) -> Quality:
    """Needs the frame's `fit` for `misfit_share`, unless the frame has the field."""
    pixels = _sample(counts)
    if len(pixels) == 0:
        return Quality(*validity_of(frame), None, None)
    sample = counts.select(pixels)
    return Quality(*validity_of(frame), _armed_share(sample), _misfit_share(frame, sample, pixels))


def _sample(counts: Counts) -> Integers:
    """A few of the pixels that have photons, spread over the image."""
    lit = np.flatnonzero(counts.photons)
    number = min(len(lit), _SAMPLED_PIXELS, max(1, _SAMPLED_CELLS // counts.bins.count))
    return np.asarray(lit[np.linspace(0, len(lit) - 1, number).astype(int)])


def _misfit_share(frame: Frame, sample: Counts, pixels: Integers) -> float | None:
    if "misfit" in frame.fields:
        misfit = frame["misfit"]
    elif frame.fit is not None:
        misfit = measure_misfit(sample, frame.fit.model, frame.fit.surfaces.take(pixels))
    else:
        return None
    tested = misfit[np.isfinite(misfit)]
    return float(np.mean(tested > POOR_FIT)) if len(tested) else None


def _armed_share(sample: Counts) -> float:
    armed = sample.histograms()[0].mean(axis=1).sum()
    return float(armed / max(sample.periods_watched_by_each().sum(), 1.0))
