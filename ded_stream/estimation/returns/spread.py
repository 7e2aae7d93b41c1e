"""A delay's error bar in a joint fit, beyond the Fisher bound."""

import math

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.fisher_scoring import confine
from ded_stream.estimation.pixel.rates import log_broadening
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel.width import NO_DOUBT, WidthDoubt, doubt_from
from ded_stream.estimation.returns.likelihood import evaluate
from ded_stream.estimation.returns.mixture import (
    DELAY,
    SCORE,
    WIDTH,
    Exposure,
    Mixture,
    Returns,
    parameter,
)

_MOST_POINTS_A_SIDE = 16
_FOOT = 5.0  # The peak ends where the log-likelihood has fallen by this much.
_MOST_DETECTIONS = 1e5  # With more, float32 blurs the peak, and it is a parabola anyway.


@inlined
def width_doubt(returns: Returns, slot: int, template: Template, mixture: Mixture) -> WidthDoubt:
    """After `maximise`: what the counts leave open about a width that stayed as stated."""
    matrix = mixture.matrix
    delay, width = parameter(slot, DELAY), parameter(slot, WIDTH)
    if returns[slot].has_free_width or template.widest == 0 or not matrix[width, width] > 0:
        return NO_DOUBT
    score, variance = matrix[width, SCORE], 1 / matrix[width, width]
    _, slope = log_broadening(template.stated, template)
    cost = matrix[delay, width] ** 2 * variance
    return doubt_from(score**2 * variance, slope * score * variance, slope**2 * variance, cost)


@subroutine
def spread_of_peak(
    returns: Returns,
    slot: int,
    std: float,
    background: float,
    exposure: Exposure,
    template: Template,
    mixture: Mixture,
) -> float:
    """A delay's root mean square error over a measured pulse's lopsided peak, or else 0."""
    if exposure.detected > _MOST_DETECTIONS or not 0 < std < math.inf:
        return 0.0
    each = returns[slot]
    top = evaluate(returns, background, exposure, template, mixture)
    delay, spacing = each.delay, min(std, template.sigma / 2)
    mass, squares = 1.0, 0.0
    for direction in (-spacing, spacing):
        for step in range(1, _MOST_POINTS_A_SIDE + 1):
            each.delay = confine(delay + step * direction, template)
            fall = max(top - evaluate(returns, background, exposure, template, mixture), -_FOOT)
            mass += math.exp(-fall)
            squares += math.exp(-fall) * (step * spacing) ** 2
            if not fall < _FOOT:
                break
    each.delay = delay
    return math.sqrt(squares / mass)
