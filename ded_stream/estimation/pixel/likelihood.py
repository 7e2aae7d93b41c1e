"""The lidar log-likelihood, with its score and Fisher information, from the pulse's bins alone.

Elsewhere the rate is the background, so all other bins act as one.
"""

import math
from typing import NamedTuple

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.running_totals import Pixel, RunningTotals, reveal
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.simd.elementary import decay, log
from ded_stream.estimation.simd.vectors import (
    LANES,
    Lanes,
    if_less,
    lane_numbers,
    load,
    rises,
    spread,
    total,
)
from ded_stream.model.arrays import Singles

_SINGULAR = 1e-6  # A determinant of correlations that float32 sums cannot tell from zero.


class Theta(NamedTuple):
    """The parameters, or a vector in their space."""

    signal: float
    delay: float
    background: float


class Symmetric(NamedTuple):
    """A matrix over signal (a), delay (t) and background (b)."""

    aa: float
    at: float
    ab: float
    tt: float
    tb: float
    bb: float


class Local(NamedTuple):
    """The likelihood about one point."""

    log_likelihood: float
    rounding: float
    """How far float32 may have put it out."""
    score: Theta
    information: Symmetric


@subroutine
def expand(theta: Theta, pixel: Pixel, totals: RunningTotals, template: Template) -> Local:
    """The likelihood about `theta`, whose background must be positive."""
    a, b = theta.signal, theta.background
    value = ua = ut = ub = aa = at = ab = tt = tb = bb = spread(0.0)
    other_trials, other_hits = pixel.armed, pixel.detected

    # The period's wrap may cut the pulse in two, and each part has its own place among the bins.
    start, limit = theta.delay + template.start, template.bins
    for begin in (start + template.period * (start < 0), start - template.period * (start >= 0)):
        first, end = max(math.ceil(begin), 0), min(math.ceil(begin + template.span), limit)
        if first >= end:
            continue
        limit = first
        reveal(totals, pixel, first, end)
        other_trials -= totals.armed[end] - totals.armed[first]
        other_hits -= totals.detected[end] - totals.detected[first]
        entry, blend = locate(template, begin)
        for r in range(first, end, LANES):
            trials = if_less(lane_numbers(), end - r, rises(totals.armed, r, 1), 0.0)
            hits = if_less(lane_numbers(), end - r, rises(totals.detected, r, 1), 0.0)
            share = look_up(template.share, entry + r, template.stride, blend)
            slope = look_up(template.slope, entry + r, template.stride, blend)
            rate = a * share + b
            miss, hit = decay(rate)
            value += hits * log(hit) - (trials - hits) * rate
            odds = miss / hit
            residual, weight = hits * odds - (trials - hits), trials * odds
            ua, ut, ub = ua + residual * share, ut + residual * slope, ub + residual
            by_share, by_slope = weight * share, weight * slope
            aa, at, ab = aa + by_share * share, at + by_share * slope, ab + by_share
            tt, tb, bb = tt + by_slope * slope, tb + by_slope, bb + weight

    chance = -math.expm1(-b)
    other_odds, other_misses = (1 - chance) / chance, other_trials - other_hits
    return Local(
        total(value) + other_hits * math.log(chance) - other_misses * b,
        -3e-7 * total(value),
        Theta(total(ua), a * total(ut), total(ub) + other_hits * other_odds - other_misses),
        Symmetric(
            total(aa),
            a * total(at),
            total(ab),
            a * a * total(tt),
            a * total(tb),
            total(bb) + other_trials * other_odds,
        ),
    )


@inlined
def locate(template: Template, begin: float) -> tuple[int, float]:
    """For a template that begins here: bin 0's entry, and how far it is towards the next phase."""
    first = math.ceil(begin)
    place = (first - begin) * template.phases
    phase = min(int(place), template.phases - 1)
    return phase * template.stride - first, place - phase


@inlined
def look_up(table: Singles, entry: int, stride: int, blend: float) -> Lanes:
    below = load(table, entry)
    return below + blend * (load(table, entry + stride) - below)


@inlined
def invert(m: Symmetric) -> Symmetric:
    """The inverse of an information matrix. Where it has none, the variances are infinite."""
    if m.tt == 0:  # The pulse lies within a bin. Its size is known all the same.
        pair = m.aa * m.bb - m.ab * m.ab
        if pair > _SINGULAR * m.aa * m.bb:
            return Symmetric(m.bb / pair, 0.0, -m.ab / pair, math.inf, 0.0, m.aa / pair)
    aa, at, ab = m.tt * m.bb - m.tb * m.tb, m.ab * m.tb - m.at * m.bb, m.at * m.tb - m.ab * m.tt
    determinant = m.aa * aa + m.at * at + m.ab * ab
    if not determinant > _SINGULAR * m.aa * m.tt * m.bb:
        return Symmetric(math.inf, 0.0, 0.0, math.inf, 0.0, math.inf)
    tt, tb, bb = m.aa * m.bb - m.ab * m.ab, m.at * m.ab - m.aa * m.tb, m.aa * m.tt - m.at * m.at
    scale = 1 / determinant
    return Symmetric(aa * scale, at * scale, ab * scale, tt * scale, tb * scale, bb * scale)
