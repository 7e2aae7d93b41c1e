"""A frame's fields as the page shows them, and its count rate."""

import re

import numpy as np

from ded_stream.model.arrays import Array
from ded_stream.model.frame import Frame

COUNT_RATE = "count_rate"

_OF_A_SURFACE = re.compile(r"(?:depth|reflectivity|broadening)(_\d+)?(?:_std|_spread)?")


def where_valid(frame: Frame, name: str) -> Array:
    """A field. If it describes a surface, it is NaN where that surface is not valid."""
    surface = _OF_A_SURFACE.fullmatch(name)
    if surface is None:
        return frame[name]
    return np.where(frame[f"valid{surface[1] or ''}"], frame[name], np.nan)


def count_rate(frame: Frame, earlier: Frame | None) -> tuple[Array, str]:
    """Each pixel's detections per second, and that unit. Without a clock: its detections.

    A growing window's mean would hardly respond to a knob, so only the detections since an
    `earlier` frame of that window are used.
    """
    photons = frame["photons"].astype(np.float64)
    if frame.period_s is None:
        return photons, "counts"
    start = frame.span[0]
    if earlier is not None and _extends(frame, earlier):
        photons -= earlier["photons"]
        start = earlier.span[1]
    return photons / (max(frame.span[1] - start, 1) * frame.period_s), "counts/s"


def _extends(frame: Frame, earlier: Frame) -> bool:
    def origin(each: Frame) -> tuple[object, ...]:
        return each.stream, each.run, each.shape, each.span[0]

    if origin(frame) != origin(earlier) or frame.span[1] <= earlier.span[1]:
        return False
    return bool(np.all(frame["photons"] >= earlier["photons"]))  # A shard may have restarted.
