"""Fisher steps from a pilot to the top of its peak, guarded so that none makes matters worse.

If only one edge of the pulse is ever seen, the likelihood may rise without end towards a brighter
pulse further off. Two weak Gaussian priors stop that, and are flat everywhere else: one on log a
above `_BRIGHT`, and one on the delay outside a range gate.
"""

import math

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.likelihood import Local, Theta, expand
from ded_stream.estimation.pixel.running_totals import Pixel, RunningTotals
from ded_stream.estimation.pixel.tables import REACH_IN_SIGMAS, Template

LEAST_BACKGROUND = 0.1
"""In photons over the whole exposure. At zero, one stray photon would be infinitely unlikely."""

_MAX_STEPS = 30
_CLOSE_ENOUGH = 0.005  # The squared distance to the top, in standard errors.
_MAX_LOG_STEP = 1.5
_DAMPING = 1 + 1e-5
_BRIGHT = 50.0  # Photons a period.


@subroutine
def fisher_scoring(
    theta: Theta, pixel: Pixel, totals: RunningTotals, template: Template
) -> tuple[Theta, Local]:
    """The nearest maximum, and the likelihood about it."""
    floor = LEAST_BACKGROUND / pixel.armed
    theta = Theta(theta.signal, confine(theta.delay, template), max(theta.background, floor))
    here = expand(theta, pixel, totals, template)
    trust = 1.0
    for _ in range(_MAX_STEPS):
        step, promise = _fisher_step(theta, here, floor, template)
        if not promise * trust > _CLOSE_ENOUGH:
            break
        length = trust / max(
            1.0, abs(step.delay) / template.sigma, abs(step.signal) / theta.signal / _MAX_LOG_STEP
        )
        # Under pile-up a later pulse trades against an exponentially brighter one, hence log a.
        trial = Theta(
            theta.signal * math.exp(length * step.signal / theta.signal),
            confine(theta.delay + length * step.delay, template),
            max(theta.background + length * step.background, floor),
        )
        there = expand(trial, pixel, totals, template)
        if _height(trial, there, template) >= _height(theta, here, template) - here.rounding:
            overshot = _dot(step, there.score) < -0.5 * promise
            theta, here, trust = trial, there, 0.6 * trust if overshot else min(1.0, 1.5 * trust)
        else:
            trust *= 0.4
    return theta, here


@inlined
def confine(delay: float, template: Template) -> float:
    """Keep a delay near the range gate or, if there is none, within the period."""
    if template.gated:
        reach = REACH_IN_SIGMAS * template.sigma
        return min(max(delay, -reach), template.bins + reach)
    return delay - template.period * math.floor(delay / template.period)


@inlined
def distance(delay: float, other: float, template: Template) -> float:
    """Between two delays, the shorter way round the period."""
    away = abs(delay - other)
    return min(away, abs(template.period - away))


@inlined
def _height(theta: Theta, here: Local, template: Template) -> float:
    too_bright, too_far = _excesses(theta, template)
    return here.log_likelihood - (too_bright**2 + too_far**2) / 2


@inlined
def _excesses(theta: Theta, template: Template) -> tuple[float, float]:
    """How far the signal and the delay are into their priors, in standard deviations."""
    too_bright = math.log(theta.signal / _BRIGHT) if theta.signal > _BRIGHT else 0.0
    outside = theta.delay - min(max(theta.delay, 0.0), template.bins) if template.gated else 0.0
    return too_bright, outside / template.sigma


@inlined
def _fisher_step(
    theta: Theta, here: Local, floor: float, template: Template
) -> tuple[Theta, float]:
    """Information⁻¹ × score, keeping the background above its floor; and that step × score."""
    m, u, sigma = here.information, here.score, template.sigma
    too_bright, too_far = _excesses(theta, template)
    u = Theta(u.signal - too_bright / theta.signal, u.delay - too_far / sigma, u.background)
    aa = m.aa * _DAMPING + (too_bright > 0) / theta.signal**2
    tt = m.tt * _DAMPING + (1e-3 + (too_far != 0)) / sigma**2

    # The best step in signal and delay, and how it shifts with each unit of background.
    scale = 1 / (aa * tt - m.at * m.at)
    signal, delay = (tt * u.signal - m.at * u.delay), (aa * u.delay - m.at * u.signal)
    signal_shift, delay_shift = (tt * m.ab - m.at * m.tb), (aa * m.tb - m.at * m.ab)
    background = (u.background - scale * (m.ab * signal + m.tb * delay)) / (
        m.bb * _DAMPING - scale * (m.ab * signal_shift + m.tb * delay_shift)
    )
    background = max(background, floor - theta.background)
    step = Theta(
        scale * (signal - signal_shift * background),
        scale * (delay - delay_shift * background),
        background,
    )
    return step, _dot(step, u)


@inlined
def _dot(u: Theta, v: Theta) -> float:
    return u.signal * v.signal + u.delay * v.delay + u.background * v.background
