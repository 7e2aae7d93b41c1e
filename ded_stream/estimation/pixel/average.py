"""The posterior mean over a peak, for pulses whose likelihood is far from a parabola.

A measured pulse's steep edge and its noise make the peak lopsided and bumpy, and a pulse within
one bin makes it flat. The maximum is then a poor estimate, and its curvature a poor guide.
"""

import math

from ded_stream.compiled import subroutine
from ded_stream.estimation.pixel.fisher_scoring import confine
from ded_stream.estimation.pixel.likelihood import MOST_ROUNDING, Local, invert, profile
from ded_stream.estimation.pixel.rates import Theta
from ded_stream.estimation.pixel.running_totals import Pixel
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel.workspace import Workspace

_MOST_POINTS_A_SIDE = 24
_SPACING = 1.0  # In standard errors.
_FOOT = 4.2  # The peak ends where the log-likelihood has fallen by this much.


@subroutine
def average_peak(
    top: Theta, local: Local, pixel: Pixel, work: Workspace, template: Template
) -> tuple[Theta, float]:
    """The mean of the peak around `top`, and the variance of its delay."""
    variance = invert(local.information).tt
    if local.rounding > MOST_ROUNDING:
        return top, variance
    widest = max(template.sigma / 2, 1 / _MOST_POINTS_A_SIDE)
    spacing = min(_SPACING * math.sqrt(variance), widest)

    highest, mass, first, second = local.log_likelihood, 1.0, 0.0, 0.0
    log_signal, background = math.log(top.signal), top.background
    for direction in (-spacing, spacing):
        a, b, offset = top.signal, top.background, 0.0
        for _ in range(_MOST_POINTS_A_SIDE):
            offset += direction
            theta = Theta(a, confine(top.delay + offset, template), b, top.width)
            height, a, b = profile(theta, pixel, work, template)
            if not height > -math.inf:
                break
            kept, weight = math.exp(min(highest - height, 0)), math.exp(min(height - highest, 0))
            highest = max(highest, height)
            mass = kept * mass + weight
            first, second = kept * first + weight * offset, kept * second + weight * offset**2
            log_signal = kept * log_signal + weight * math.log(a)
            background = kept * background + weight * b
            if height < highest - _FOOT:
                break

    shift = first / mass
    mean = Theta(
        math.exp(log_signal / mass),
        confine(top.delay + shift, template),
        background / mass,
        top.width,
    )
    return mean, max(second / mass - shift**2, spacing**2 / 12)
