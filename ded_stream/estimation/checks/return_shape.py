"""Whether the returns of a frame, lined up and summed, have the shape that was fitted."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.estimation.pixel.evidence import (
    BY_DELAY,
    BY_SIGNAL,
    BY_WIDTH,
    GROUPS,
    RESIDUAL,
    SIGNAL,
    VARIANCE,
    Evidence,
)

_LEAST_VARIANCE = 12.0  # A group with less is too far from Gaussian to be tested.
_PILE_UP = 0.2  # Photons per period.
_SURPRISE, _SURE = 3.2, 4.0
_LEAST_GROUPS = 5  # For the signal, the delay, the width, skew and kurtosis.


class Departure(NamedTuple):
    """How far the summed residuals go in some directions."""

    chi_square: float
    freedom: int

    def exceeds(self, allowance: float = 0.0, surprise: float = _SURPRISE) -> bool:
        """Whether it is beyond chance, and beyond a noncentrality that does not matter.

        `surprise` is in a Gaussian's σ. The quantile is Wilson and Hilferty's approximation.
        """
        if self.freedom < 1:
            return False
        variance = 2 / (9 * self.freedom)
        by_chance = self.freedom * (1 - variance + surprise * math.sqrt(variance)) ** 3
        wider = math.sqrt(2 * self.freedom + 4 * allowance) - math.sqrt(2 * self.freedom)
        return self.chi_square > by_chance + allowance + surprise * wider


class ReturnShape(NamedTuple):
    pixels: int
    photons: float
    """Detections under each pixel's return, on average."""
    signal: float
    """In photons per period, on average."""
    log_width: float
    """Of the returns' width over the fitted one."""
    width: Departure
    smooth: Departure
    """In skew and kurtosis, which no width explains."""
    whole: Departure
    """In all that no width explains."""
    skew: float
    """Positive if the returns trail off later than fitted, in standard errors."""
    kurtosis: float
    """Negative if their tops are flatter."""

    @property
    def has_pile_up(self) -> bool:
        """In dimmer light, a wrong width does not move the delay."""
        return self.signal > _PILE_UP

    @property
    def has_other_width(self) -> bool:
        # With few photons, the pixels that are valid are those whose photons lie close together.
        is_selection = -1 / self.photons < self.log_width < 0
        return self.width.exceeds(surprise=_SURE) and not is_selection


def judge_shape(evidence: Evidence) -> ReturnShape | None:
    """None if there are too few photons to tell."""
    signals = evidence.returns[:, SIGNAL]
    pixels = int(np.count_nonzero(signals))
    sums = evidence.groups.sum(axis=0).astype(np.float64)
    tested = np.flatnonzero(sums[:, VARIANCE] > _LEAST_VARIANCE)
    if len(tested) < _LEAST_GROUPS or not pixels or not np.isfinite(sums).all():
        return None
    sums = sums[tested]
    noise = np.sqrt(sums[:, VARIANCE])
    weights = np.abs(sums[:, BY_SIGNAL]) + 1e-9
    time = (tested - tested @ weights / weights.sum()) / GROUPS
    directions = sums[:, [BY_SIGNAL, BY_DELAY, BY_WIDTH, BY_SIGNAL, BY_SIGNAL, RESIDUAL]]
    directions[:, 3:5] *= time[:, None] ** (3, 4)
    # The last column holds the residual's part along each direction that the earlier ones lack.
    upper = np.asarray(np.linalg.qr(directions / noise[:, None], mode="r"))
    upper *= np.copysign(1, upper.diagonal())[:, None]
    scores = upper[:, -1]

    has_width = upper[2, 2] > 1e-6 * upper[0, 0]
    log_width = scores[2] / upper[2, 2] if has_width else 0.0
    return ReturnShape(
        pixels,
        float(sums[:, VARIANCE].sum() / pixels),
        float(signals.sum() / pixels),
        float(log_width),
        Departure(float(scores[2] ** 2), int(has_width)),
        Departure(float(scores[3:5] @ scores[3:5]), 2),
        Departure(float(scores[3:] @ scores[3:]), len(tested) - 3),
        float(scores[3]),
        float(scores[4]),
    )
