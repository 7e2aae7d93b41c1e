"""The posterior mean over a peak, for pulses whose likelihood is far from a parabola.

A measured pulse's steep edge and its noise make the peak lopsided and bumpy, and a pulse within
one bin makes it flat. The maximum is then a poor estimate, and its curvature a poor guide.
"""

import math

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.fisher_scoring import LEAST_BACKGROUND, confine
from ded_stream.estimation.pixel.likelihood import Local, Theta, expand, invert
from ded_stream.estimation.pixel.running_totals import Pixel, RunningTotals
from ded_stream.estimation.pixel.tables import Template

_MOST_POINTS_A_SIDE = 24
_FOOT = 7.0  # The peak ends where the log-likelihood has fallen by this much.
_MOST_ROUNDING = 0.1  # With more photons than that takes, the peak is a parabola after all.


@subroutine
def average_peak(
    top: Theta, local: Local, pixel: Pixel, totals: RunningTotals, template: Template
) -> tuple[Theta, float]:
    """The mean of the peak around `top`, and the variance of its delay."""
    variance = invert(local.information).tt
    if local.rounding > _MOST_ROUNDING:
        return top, variance
    widest = max(template.sigma / 2, 1 / _MOST_POINTS_A_SIDE)
    spacing = min(0.8 * math.sqrt(variance), widest)
    floor = LEAST_BACKGROUND / pixel.armed

    highest, mass, first, second = local.log_likelihood, 1.0, 0.0, 0.0
    log_signal, background = math.log(top.signal), top.background
    for direction in (-spacing, spacing):
        a, b, offset = top.signal, top.background, 0.0
        for _ in range(_MOST_POINTS_A_SIDE):
            offset += direction
            theta = Theta(a, confine(top.delay + offset, template), b)
            height, a, b = _profile(theta, expand(theta, pixel, totals, template), floor)
            if not height > highest - _FOOT:
                break
            kept, weight = math.exp(min(highest - height, 0)), math.exp(min(height - highest, 0))
            highest = max(highest, height)
            mass = kept * mass + weight
            first, second = kept * first + weight * offset, kept * second + weight * offset**2
            log_signal = kept * log_signal + weight * math.log(a)
            background = kept * background + weight * b

    shift = first / mass
    mean = Theta(
        math.exp(log_signal / mass), confine(top.delay + shift, template), background / mass
    )
    return mean, max(second / mass - shift**2, spacing**2 / 12)


@inlined
def _profile(theta: Theta, here: Local, floor: float) -> tuple[float, float, float]:
    """One step towards the best signal and background at this delay: the height there, and they."""
    m, u = here.information, here.score
    signal = (m.bb * u.signal - m.ab * u.background) / (1.00001 * m.aa * m.bb - m.ab * m.ab + 1e-30)
    signal = min(max(signal, -0.3 * theta.signal), 0.3 * theta.signal)
    background = (u.background - m.ab * signal) / m.bb
    background = min(max(background, -0.3 * theta.background), 0.3 * theta.background)
    background = max(background, floor - theta.background)
    curve = m.aa * signal**2 + 2 * m.ab * signal * background + m.bb * background**2
    gain = u.signal * signal + u.background * background - curve / 2
    return here.log_likelihood + gain, theta.signal + signal, theta.background + background
