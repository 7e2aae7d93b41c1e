"""A frame summed up in a few numbers, for monitoring."""

from typing import NamedTuple

import numpy as np

from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame

_SAMPLED_CELLS = 2**16
_SAMPLED_PIXELS = 64


class Quality(NamedTuple):
    valid_share: float
    median_depth_std_m: float | None
    """Over the valid pixels."""
    armed_share: float | None
    """Of the window's bins, over a sample of an array's pixels, or over a scan's detector."""


def quality_of(frame: Frame, counts: Counts) -> Quality:
    errors = frame["depth_std"][frame["valid"] == 1]
    median = float(np.median(errors)) if len(errors) else None
    return Quality(len(errors) / frame["valid"].size, median, _armed_share(counts))


def _armed_share(counts: Counts) -> float | None:
    """Time armed, against that plus the time that the detections' masks took.

    Time that was never watched (gaps, gates, other pixels' dwells) is in neither.
    """
    lit, bins = np.flatnonzero(counts.photons), counts.bins
    if len(lit) == 0:
        return None
    number = max(1, min(len(lit), _SAMPLED_PIXELS, _SAMPLED_CELLS // bins.count))
    masks = bins.rearm - np.arange(1, bins.count + 1)
    armed_bins = blind_bins = 0.0
    for pixel in lit[np.linspace(0, len(lit) - 1, number).astype(int)].tolist():
        armed, detected = counts.histograms(pixel, pixel + 1)
        armed_bins += armed.sum(dtype=float)
        mean_mask = np.average(masks, weights=detected[0] + 1e-9)
        blind_bins += float(counts.photons[pixel] * mean_mask)
    return float(armed_bins / max(armed_bins + blind_bins, 1.0))
