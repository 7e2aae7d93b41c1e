"""Pixels share a rig and a scene. What many of them show is a doubt about the others too."""

import numpy as np

from ded_stream.estimation.checks.return_shape import ReturnShape
from ded_stream.estimation.pixel.background import UNEVEN_ODDS
from ded_stream.estimation.pixel.evidence import Evidence
from ded_stream.estimation.surfaces import Surfaces

MANY = 0.25
"""A share of the pixels. Fewer may be the edges of objects."""

_LEAST_UNEVEN = 3  # By chance, 1 pixel in 200 seems uneven.
_FREED_SHARE, _LEAST_FREED = 0.1, 5  # By chance, 1 width in 100 is freed.


def share_doubts(surfaces: Surfaces, evidence: Evidence, shape: ReturnShape | None) -> Surfaces:
    """Widen the spreads if widths vary, and lower the confidence if the background has a shape."""
    if shape is not None and _widths_matter(surfaces, shape):
        spread = np.maximum(surfaces.delay_spread, evidence.free_spread[:, None])
        surfaces = surfaces._replace(delay_spread=spread)
    if many_are_uneven(surfaces):
        sure = surfaces.confidence
        odds = np.where(surfaces.uneven, 1.0, UNEVEN_ODDS)[:, None]
        surfaces = surfaces._replace(confidence=sure / (sure + odds * np.maximum(1 - sure, 0)))
    return surfaces


def many_are_uneven(surfaces: Surfaces) -> bool:
    uneven = int(np.count_nonzero(surfaces.uneven))
    if uneven == 0:
        return False
    fitted = int(np.count_nonzero(np.isfinite(surfaces.delay[:, 0])))
    return uneven >= max(MANY * fitted, min(_LEAST_UNEVEN, fitted))


def _widths_matter(surfaces: Surfaces, shape: ReturnShape) -> bool:
    if not shape.has_pile_up:
        return shape.has_other_width and shape.log_width > 0
    return shape.has_other_width or many_are_freed(surfaces)


def many_are_freed(surfaces: Surfaces) -> bool:
    valid = surfaces.valid
    freed = int(np.count_nonzero(valid & (surfaces.broadening != 1)))
    return freed >= max(_LEAST_FREED, _FREED_SHARE * int(valid.sum()))
