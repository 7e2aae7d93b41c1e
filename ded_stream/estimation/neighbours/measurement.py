"""Each pixel's delay and signal, measured together with the other pixels of its surface."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from ded_stream.estimation.neighbours.evidence import (
    EXCESS,
    EXPECTED,
    EXPECTED_SCATTER,
    INFORMATION,
    PILE_UP,
    SCATTER,
    SCORE,
)
from ded_stream.estimation.neighbours.planes import DELAY, SIGNAL
from ded_stream.estimation.neighbours.smoothing import Measurements, Smoother
from ded_stream.model.arrays import Floats, Singles

_UNSEEN_RELIEF = 0.03  # In pulse widths.
_UNSEEN_TEXTURE = 0.08  # Of the signal.
_WIDTH_SIDE, _PILE_UP_SIDE = 33, 9  # In pixels: the squares over which each is measured.
_PRIOR_PHOTONS = 100.0  # For a return as wide as stated.


class Votes(NamedTuple):
    """Images of what each pixel contributes."""

    evidence: Singles
    """For its surface."""
    weight: Floats
    """The chance that it sees that surface. Zero if its own estimate is precise."""
    delay_information: Floats
    signal_information: Floats
    """Those of its own estimate, which its plane then holds, if that is precise. Otherwise zero."""


def measure_delay(smoother: Smoother, votes: Votes, jitter: float) -> tuple[Floats, Floats]:
    """Return the delay and its variance, in bins.

    A return may be wider than stated, which shows in the detections' scatter. Each is then worth
    less, and pile-up draws the first of them further ahead. Jitter widens it but draws none ahead.
    """
    width = smoother.axis.width

    def around(field: int, side: int) -> Floats:
        return np.asarray(uniform_filter(votes.weight * votes.evidence[..., field], side))

    photons, pile_up = (around(field, _PILE_UP_SIDE) for field in (EXPECTED, PILE_UP))
    lead = pile_up / (photons + 1e-3)
    explained = uniform_filter(pile_up * lead, _WIDTH_SIDE)
    prior = _PRIOR_PHOTONS / (_WIDTH_SIDE * width) ** 2
    seen, expected, claimed = (
        around(field, _WIDTH_SIDE) + prior for field in (SCATTER, EXPECTED_SCATTER, INFORMATION)
    )
    seen, expected = (np.maximum(each - explained, prior) for each in (seen, expected))
    weight = votes.weight / np.maximum(seen / claimed, 1.0)
    measured = Measurements(
        smoother.planes[..., DELAY].copy(),
        weight * votes.evidence[..., SCORE],
        weight * votes.evidence[..., INFORMATION] + votes.delay_information,
        np.full(weight.shape, _UNSEEN_RELIEF * width),
        photon_variance=width**2,
        is_delay=True,
    )
    delay, variance = smoother.smooth(measured)

    jitter_share = (jitter / width) ** 2 * (expected + explained) / expected
    light_width = np.sqrt(np.clip(seen / expected - jitter_share, 0, 9))
    bias = np.where(votes.delay_information > 0, 0, lead * width**2 * (light_width - 1))
    return delay - bias, variance + (bias / 2) ** 2


def measure_signal(smoother: Smoother, votes: Votes) -> tuple[Floats, Floats]:
    """Return the signal and its variance, in photons per period."""
    signal = np.where(smoother.planes[..., SIGNAL] > 0, smoother.planes[..., SIGNAL], np.nan)
    measured = Measurements(
        signal,
        votes.weight * votes.evidence[..., EXCESS] / signal,
        votes.weight * votes.evidence[..., EXPECTED] / signal**2 + votes.signal_information,
        _UNSEEN_TEXTURE * signal,
        photon_variance=0.0,
        is_delay=False,
    )
    return smoother.smooth(measured)
