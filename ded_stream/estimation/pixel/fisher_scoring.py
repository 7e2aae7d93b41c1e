"""Fisher steps from a pilot to the top of its peak, guarded so that none makes matters worse.

If only one edge of the pulse is ever seen, the likelihood may rise without end towards a brighter
pulse further off. Two weak Gaussian priors stop that, and are flat everywhere else: one on log a
above `_BRIGHT`, and one on the delay outside a range gate. A free width has a prior too.
"""

import math

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel import likelihood
from ded_stream.estimation.pixel.likelihood import MOST_ROUNDING, Local, dot, expand, without_width
from ded_stream.estimation.pixel.rates import Theta
from ded_stream.estimation.pixel.running_totals import Pixel
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel.workspace import Workspace
from ded_stream.estimation.pixel_model import REACH_IN_SIGMAS

LEAST_BACKGROUND = likelihood.LEAST_BACKGROUND

CLOSE, ROUGH = 0.005, 0.3
"""Squared distances from the top at which to stop, in standard errors."""

_MAX_STEPS = 30
_MAX_LOG_STEP = 1.5
_MAX_WIDTH_STEP = 6.0
_DAMPING = 1 + 1e-5
_BRIGHT = 50.0  # Photons per period.


@subroutine
def fisher_scoring(
    theta: Theta,
    pixel: Pixel,
    work: Workspace,
    template: Template,
    widths: tuple[float, float],
    tolerance: float,
) -> tuple[Theta, Local]:
    """The nearest maximum whose width is within `widths`, and the likelihood about it."""
    floor = LEAST_BACKGROUND / pixel.armed
    delay = confine(theta.delay, template)
    theta = Theta(theta.signal, delay, max(theta.background, floor), theta.width)
    here = expand(theta, pixel, work, template)
    tolerance = CLOSE if here.rounding > MOST_ROUNDING else tolerance
    trust = 1.0
    for _ in range(_MAX_STEPS):
        step, promise = _fisher_step(theta, here, floor, widths, template)
        if not promise * trust > tolerance:
            break
        too_long = max(abs(step.delay) / template.sigma, abs(step.width) / _MAX_WIDTH_STEP)
        too_long = max(too_long, abs(step.signal) / theta.signal / _MAX_LOG_STEP)
        length = trust / max(too_long, 1.0)
        # Under pile-up a later pulse trades against an exponentially brighter one, hence log a.
        trial = Theta(
            theta.signal * math.exp(length * step.signal / theta.signal),
            confine(theta.delay + length * step.delay, template),
            max(theta.background + length * step.background, floor),
            min(max(theta.width + length * step.width, widths[0]), widths[1]),
        )
        there = expand(trial, pixel, work, template)
        if height(trial, there, template) >= height(theta, here, template) - here.rounding:
            overshot = dot(step, there.score) < -0.5 * promise
            theta, here = trial, there
            trust = 0.6 * trust if overshot else min(1.0, 1.5 * trust)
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
def height(theta: Theta, here: Local, template: Template) -> float:
    """The log-likelihood with the priors."""
    too_bright, too_far = _excesses(theta, template)
    unusual = template.width_precision * (theta.width - template.stated) ** 2
    return here.log_likelihood - (too_bright**2 + too_far**2 + unusual) / 2


@inlined
def _excesses(theta: Theta, template: Template) -> tuple[float, float]:
    """How far the signal and the delay are into their priors, in standard deviations."""
    too_bright = math.log(theta.signal / _BRIGHT) if theta.signal > _BRIGHT else 0.0
    outside = theta.delay - min(max(theta.delay, 0.0), template.bins) if template.gated else 0.0
    return too_bright, outside / template.sigma


@inlined
def _fisher_step(
    theta: Theta, here: Local, floor: float, widths: tuple[float, float], template: Template
) -> tuple[Theta, float]:
    """Information⁻¹ × score, keeping the background above its floor; and that step × score."""
    sigma, c = template.sigma, here.coupling
    too_bright, too_far = _excesses(theta, template)
    score = Theta(
        here.score.signal - too_bright / theta.signal,
        here.score.delay - too_far / sigma,
        here.score.background,
        here.score.width - template.width_precision * (theta.width - template.stated),
    )
    # The width follows the others, unless it is pressed against a limit.
    free = theta.width < widths[1] if score.width > 0 else theta.width > widths[0]
    share = free / (c.width * _DAMPING + template.width_precision)
    alone = share * score.width
    m = without_width(here.information, c, share)
    u = Theta(
        score.signal - alone * c.signal,
        score.delay - alone * c.delay,
        score.background - alone * c.background,
        0.0,
    )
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
    signal = scale * (signal - signal_shift * background)
    delay = scale * (delay - delay_shift * background)
    width = alone - share * dot(c, Theta(signal, delay, background, 0.0))
    step = Theta(signal, delay, background, width)
    return step, dot(step, score)
