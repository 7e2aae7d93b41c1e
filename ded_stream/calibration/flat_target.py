"""Time zero, each pixel's offset and the hot pixels, from a flat target at a known distance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.corrections import Corrections
from ded_stream.model.geometry import pixel_directions
from ded_stream.model.rig import Rig
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

HOT_FACTOR = 5
"""A hot pixel's background is surely over this many times the median pixel's."""


@dataclass(frozen=True)
class FlatTarget:
    corrections: Corrections
    unseen: int
    """Pixels that are not hot, but did not find the target. They get no offset."""
    error_s: float
    """The median error of one pixel's measured delay."""


def measure_flat_target(
    fields: Mapping[str, Array],
    rig: Rig,
    *,
    distance_m: float,
    field_of_view: tuple[float, float] | None = None,
) -> FlatTarget:
    """`fields` are the uncorrected images of a wall that squarely faces the rig.

    Without a field of view, every pixel is taken to be `distance_m` from it. Raises DedStreamError
    unless at least half of the pixels find the wall.
    """
    one_detector = rig.pixels == 1 or (rig.scan and rig.period_index)
    hot = np.zeros(rig.shape, bool) if one_detector else _hot(fields)
    found = fields["valid"].astype(bool) & ~hot
    if found.sum() < rig.pixels / 2:
        raise DedStreamError(
            f"only {found.sum():,} of {rig.pixels:,} pixels find the flat target (--distance): "
            "record for longer, with the target filling the view"
        )
    ahead = pixel_directions(rig.shape, field_of_view)[..., 0] if field_of_view else 1.0
    delay_s = (fields["depth"].astype(np.float64) - distance_m / ahead) / METRES_PER_SECOND_OF_DELAY
    error_s = fields["depth_spread"][found].astype(np.float64) / METRES_PER_SECOND_OF_DELAY
    time_zero_s, offsets_s = _centred(delay_s[found], rig.period_s)

    corrections = Corrections(time_zero_s)
    if not one_detector:
        # Where the spread is mostly this measurement's noise, offsets would only add that noise.
        spread = max(0.0, float(np.mean(offsets_s**2) - np.mean(error_s**2)))
        kept = np.where(abs(offsets_s) > 4 * error_s, 1, spread / (spread + error_s**2))
        image = np.zeros(rig.shape)
        image[found] = kept * offsets_s
        corrections = Corrections(time_zero_s, image, hot)
    return FlatTarget(corrections, int(np.sum(~found & ~hot)), float(np.median(error_s)))


def _hot(fields: Mapping[str, Array]) -> Array:
    background = fields["background"]
    error = fields["background_std"]
    known = np.isfinite(background) & np.isfinite(error)
    if not known.any():
        return known
    usual = max(np.median(background[known]), np.median(error[known]))
    return np.asarray(known & (background - 4 * error > HOT_FACTOR * usual))


def _centred(delay_s: Floats, period_s: float | None) -> tuple[float, Floats]:
    """The median delay, and each one's distance from it. Delays may straddle the period's end."""
    if period_s is not None:
        turns = np.exp(2j * np.pi * delay_s / period_s)
        middle = np.angle(turns.mean()) / (2 * np.pi) * period_s
        delay_s = middle + (delay_s - middle + period_s / 2) % period_s - period_s / 2
    median = float(np.median(delay_s))
    return median, delay_s - median
