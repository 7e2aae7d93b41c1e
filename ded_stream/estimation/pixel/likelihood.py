"""The lidar log-likelihood, with its score and Fisher information, from the pulse's bins alone.

Elsewhere the rate is the background, so all other bins act as one.
"""

import math
from typing import NamedTuple

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.rates import Rendered, Theta, render, render_rates
from ded_stream.estimation.pixel.running_totals import Pixel
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel.workspace import (
    BY_DELAY,
    BY_SIGNAL,
    BY_WIDTH,
    HITS,
    RATE,
    SHAPE,
    TRIALS,
    Workspace,
)
from ded_stream.estimation.simd.elementary import decay, log
from ded_stream.estimation.simd.vectors import LANES, load, spread, total

LEAST_BACKGROUND = 0.1
"""In photons over the whole exposure. At zero, one stray photon would be infinitely unlikely."""

MOST_ROUNDING = 0.1
"""A peak whose `rounding` is greater has so many photons that it is a parabola, for any pulse."""

_LOG_SIGNAL_PRIOR = 1.2  # Its σ.
_SINGULAR = 1e-6  # A determinant of correlations that float32 sums cannot tell from zero.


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
    coupling: Theta
    """The information's row for the width."""


@subroutine
def expand(theta: Theta, pixel: Pixel, work: Workspace, template: Template) -> Local:
    """The likelihood about `theta`, whose background must be positive."""
    # Jitter hides the leading edge. If no detector then survives, only a prior limits the signal.
    prior = (len(template.jitter) > 0) / ((_LOG_SIGNAL_PRIOR * theta.signal) ** 2 + 1e-30)
    return _sum_bins(theta.background, prior, render(theta, pixel, work, template), work)


@subroutine
def profile(
    theta: Theta, pixel: Pixel, work: Workspace, template: Template
) -> tuple[float, float, float]:
    """One step towards the best signal and background at this delay: the height there, and they.

    It costs half as much as `expand`, since the compiler drops the sums that are not used.
    """
    here = _sum_bins(theta.background, 0.0, render_rates(theta, pixel, work, template), work)
    m, u = here.information, here.score
    signal = (m.bb * u.signal - m.ab * u.background) / (1.00001 * m.aa * m.bb - m.ab * m.ab + 1e-30)
    signal = min(max(signal, -0.3 * theta.signal), 0.3 * theta.signal)
    background = (u.background - m.ab * signal) / m.bb
    background = min(max(background, -0.3 * theta.background), 0.3 * theta.background)
    background = max(background, LEAST_BACKGROUND / pixel.armed - theta.background)
    curve = m.aa * signal**2 + 2 * m.ab * signal * background + m.bb * background**2
    gain = u.signal * signal + u.background * background - curve / 2
    return here.log_likelihood + gain, theta.signal + signal, theta.background + background


@inlined
def _sum_bins(background: float, prior: float, rendered: Rendered, work: Workspace) -> Local:
    rows, stride = work.rows, work.stride
    value = ua = ut = ub = uw = aa = at = ab = tt = tb = bb = aw = tw = bw = ww = spread(0.0)
    for i in range(work.margin, work.margin + rendered.length, LANES):
        trials, hits = load(rows, i + TRIALS * stride), load(rows, i + HITS * stride)
        rate, b = load(rows, i + RATE * stride), load(rows, i + SHAPE * stride)
        miss, hit = decay(rate)
        # Less Σ S log h, a constant that the other bins leave out too.
        value += hits * log(hit / b) - (trials - hits) * rate
        odds = miss / hit
        residual = hits * odds - (trials - hits)
        weight = trials * odds
        a, t = load(rows, i + BY_SIGNAL * stride), load(rows, i + BY_DELAY * stride)
        w = load(rows, i + BY_WIDTH * stride)
        ua, ut, ub, uw = ua + residual * a, ut + residual * t, ub + residual * b, uw + residual * w
        by_a, by_t, by_b = weight * a, weight * t, weight * b
        aa, at, ab, aw = aa + by_a * a, at + by_a * t, ab + by_a * b, aw + by_a * w
        tt, tb, tw = tt + by_t * t, tb + by_t * b, tw + by_t * w
        bb, bw, ww = bb + by_b * b, bw + by_b * w, ww + weight * w * w

    chance = -math.expm1(-background)
    other_odds = (1 - chance) / chance
    other_misses = rendered.other_trials - rendered.other_hits
    other_value = rendered.other_hits * math.log(chance) - other_misses * background
    other_score = rendered.other_hits * other_odds - other_misses
    other_information = rendered.other_trials * other_odds
    return Local(
        total(value) + other_value,
        3e-7 * abs(total(value)),
        Theta(total(ua), total(ut), total(ub) + other_score, total(uw)),
        Symmetric(
            total(aa) + prior,
            total(at),
            total(ab),
            total(tt),
            total(tb),
            total(bb) + other_information,
        ),
        Theta(total(aw), total(tw), total(bw), total(ww)),
    )


@inlined
def without_width(m: Symmetric, coupling: Theta, share: float) -> Symmetric:
    """The information that is left if the width is fitted too. `share` is 1 over its own."""
    a, t, b, _ = coupling
    return Symmetric(
        m.aa - a * a * share,
        m.at - a * t * share,
        m.ab - a * b * share,
        m.tt - t * t * share,
        m.tb - t * b * share,
        m.bb - b * b * share,
    )


@inlined
def times(m: Symmetric, v: Theta) -> Theta:
    """The product, in which the width takes no part."""
    return Theta(
        m.aa * v.signal + m.at * v.delay + m.ab * v.background,
        m.at * v.signal + m.tt * v.delay + m.tb * v.background,
        m.ab * v.signal + m.tb * v.delay + m.bb * v.background,
        0.0,
    )


@inlined
def dot(u: Theta, v: Theta) -> float:
    return u.signal * v.signal + u.delay * v.delay + u.background * v.background + u.width * v.width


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
