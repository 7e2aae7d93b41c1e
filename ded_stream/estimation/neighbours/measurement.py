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
_STRONG_LEAD = 0.2  # Per pulse width.


class _PileUp(NamedTuple):
    """Images of means over the pixels around.

    Under pile-up, how much a pixel seems to know depends on when it happened to fire. Weighing it
    by that would favour some outcomes.
    """

    lead: Floats
    """The derivative of the log of the detections, in the delay. Dead time makes it negative."""
    explained: Floats
    """The information on the delay that the unknown signal takes."""
    share: Floats
    """How far these means replace a pixel's own: from 0 with no pile-up, to 1."""
    photons: Floats
    information: Floats


class Votes(NamedTuple):
    """Images of what each pixel contributes."""

    evidence: Singles
    """For its surface."""
    weight: Floats
    """The chance that it sees that surface. Zero if its own estimate is precise."""
    delay_information: Floats
    signal_information: Floats
    """Those of its own estimate, which its plane then holds, if that is precise. Otherwise zero."""


def measure(
    smoother: Smoother, votes: Votes, jitter: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the delay in bins, its variance, the signal per period, and its variance."""
    pile_up = _pile_up_around(votes, smoother.axis.width)
    delay, variance, bias = _measure_delay(smoother, votes, pile_up, jitter)
    moved = np.nan_to_num(delay - smoother.planes[..., DELAY])
    return delay - bias, variance + bias**2, *_measure_signal(smoother, votes, pile_up, moved)


def _around(votes: Votes, field: int, side: int) -> Floats:
    return np.asarray(uniform_filter(votes.weight * votes.evidence[..., field], side))


def _pile_up_around(votes: Votes, width: float) -> _PileUp:
    photons, slope, scatter = (
        _around(votes, field, _PILE_UP_SIDE) for field in (EXPECTED, PILE_UP, EXPECTED_SCATTER)
    )
    members = uniform_filter(votes.weight, _PILE_UP_SIDE) + 1e-6
    lead = slope / (photons + 1e-3)
    share = np.minimum((lead * width / _STRONG_LEAD) ** 2, 1.0)
    information = np.maximum(scatter - lead * slope, 0.0)
    return _PileUp(
        lead, lead * slope, share, np.maximum(photons, 0) / members, information / members
    )


def _measure_delay(
    smoother: Smoother, votes: Votes, pile_up: _PileUp, jitter: float
) -> tuple[Floats, Floats, Floats]:
    """Return the delay, its variance, and its bias if the return is not as stated.

    A return may be wider than stated, which shows in the detections' scatter. Each is then worth
    less, and pile-up draws the first of them further ahead. Jitter widens it but draws none ahead.
    """
    width, evidence = smoother.axis.width, votes.evidence
    if_dim = evidence[..., INFORMATION]
    information = if_dim + pile_up.share * (pile_up.information - if_dim)
    explained = uniform_filter(pile_up.explained, _WIDTH_SIDE)
    prior = _PRIOR_PHOTONS / (_WIDTH_SIDE * width) ** 2
    seen, expected = (
        np.maximum(_around(votes, field, _WIDTH_SIDE) - explained, 0.0) + prior
        for field in (SCATTER, EXPECTED_SCATTER)
    )
    claimed = uniform_filter(votes.weight * information, _WIDTH_SIDE) + prior
    weight = votes.weight / np.maximum(seen / claimed, 1.0)
    measured = Measurements(
        smoother.planes[..., DELAY].copy(),
        # Under pile-up, a brighter surface looks like a nearer one. This score ignores that part.
        weight * (evidence[..., SCORE] - pile_up.lead * evidence[..., EXCESS]),
        weight * information + votes.delay_information,
        np.full(weight.shape, _UNSEEN_RELIEF * width),
        photon_variance=width**2,
        is_delay=True,
    )
    jitter_share = (jitter / width) ** 2 * (expected + explained) / expected
    light_width = np.sqrt(
        np.clip(seen / expected - jitter_share, 1 - min(jitter / width, 1) ** 2, 9)
    )
    bias = np.where(votes.delay_information > 0, 0, pile_up.lead * width**2 * (light_width - 1))
    return *smoother.smooth(measured), bias


def _measure_signal(
    smoother: Smoother, votes: Votes, pile_up: _PileUp, moved: Floats
) -> tuple[Floats, Floats]:
    """`moved` is how far the delay was found from that at which the evidence was weighed."""
    signal = np.where(smoother.planes[..., SIGNAL] > 0, smoother.planes[..., SIGNAL], np.nan)
    if_dim = votes.evidence[..., EXPECTED]
    photons = if_dim + pile_up.share * (pile_up.photons - if_dim)
    excess = votes.evidence[..., EXCESS] - pile_up.lead * photons * moved
    measured = Measurements(
        signal,
        votes.weight * excess / signal,
        votes.weight * photons / signal**2 + votes.signal_information,
        _UNSEEN_TEXTURE * signal,
        photon_variance=0.0,
        is_delay=False,
    )
    return smoother.smooth(measured)
