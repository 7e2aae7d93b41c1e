"""Whether a return is wider or narrower than the stated pulse, and what that doubt costs.

Under pile-up the delay rests on the pulse's leading edge, so a wrong width is a wrong depth. A
width that is always free would cost up to four times the variance, so it is freed only where a
likelihood-ratio test asks for it. Where the counts only hint at another width, the spread grows.
"""

import math
from typing import NamedTuple

from ded_stream.compiled import inlined
from ded_stream.estimation.pixel.fisher_scoring import CLOSE, distance, fisher_scoring, height
from ded_stream.estimation.pixel.likelihood import Local, Symmetric, dot, invert, times
from ded_stream.estimation.pixel.rates import Theta, log_broadening
from ded_stream.estimation.pixel.running_totals import Pixel
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel.workspace import Workspace

_WORTH_A_FIT = 0.7  # Of the critical value, by the score test.
_CRITICAL = 6.63  # χ² at 1 %.
_NO_HINT, _CLEAR_HINT = 1.5, 5.0  # In χ².
_UNSEEN_WIDTH = 1.5  # Times the variance of log width: what averaging over it adds.


class WidthDoubt(NamedTuple):
    """What the counts leave open about a width that was kept as stated."""

    hint: float
    """From 0 to 1: how strongly this pixel's counts suggest another width."""
    wider: float
    """The logarithm of the likeliest width over the stated one, if it is positive."""
    unseen: float
    """What averaging over the width adds to the logarithm of the delay's variance."""
    cost: float
    """The mean square of the delay's shift, if the width is another."""


NO_DOUBT = WidthDoubt(0.0, 0.0, 0.0, 0.0)


class _ScoreTest(NamedTuple):
    statistic: float
    """χ² with one degree of freedom, if the stated width is right."""
    step: float
    """To the best width."""
    variance: float
    """Of the width."""
    cost: float
    """What a free width adds to the delay's variance."""


@inlined
def check_width(
    theta: Theta, local: Local, pixel: Pixel, work: Workspace, template: Template
) -> tuple[Theta, Local, WidthDoubt]:
    """From the top at the stated width: the estimate to keep, and the doubt that is left."""
    covariance = invert(local.information)
    if template.widest == 0 or not covariance.tt < math.inf:
        return theta, local, NO_DOUBT
    test = _score_test(local, covariance, template)
    statistic, cost = test.statistic, test.cost
    _, slope = log_broadening(theta.width, template)
    wider = slope * test.step
    if statistic > _WORTH_A_FIT * _critical(cost / covariance.tt):
        free, there = fisher_scoring(theta, pixel, work, template, (0.0, template.widest), CLOSE)
        statistic = 2 * (height(free, there, template) - height(theta, local, template))
        cost = max(cost, distance(free.delay, theta.delay, template) ** 2 / max(statistic, 1.0))
        if statistic > _critical(cost / covariance.tt):
            return free, there, NO_DOUBT
        wider, _ = log_broadening(free.width, template)

    return theta, local, doubt_from(statistic, wider, slope**2 * test.variance, cost)


@inlined
def doubt_from(statistic: float, wider: float, variance: float, cost: float) -> WidthDoubt:
    """`wider` is the likeliest log width, `variance` is its, and `cost` as in `_ScoreTest`."""
    hint = min(max((statistic - _NO_HINT) / (_CLEAR_HINT - _NO_HINT), 0.0), 1.0)
    unseen = _UNSEEN_WIDTH * variance
    return WidthDoubt(hint, max(wider, 0.0), unseen, cost * (1 + max(statistic, 0.0)))


@inlined
def with_doubt(variance: float, doubt: WidthDoubt, weight: float) -> float:
    """The delay's variance, if another width has this weight."""
    return variance * math.exp(2 * weight * doubt.wider + doubt.unseen) + weight * doubt.cost


@inlined
def _critical(relative_cost: float) -> float:
    """False alarms then add about 5 % to the mean squared error, however much each one costs."""
    return _CRITICAL + 2.6 * math.log(max(relative_cost / 0.6, 1.0))


@inlined
def _score_test(local: Local, covariance: Symmetric, template: Template) -> _ScoreTest:
    shift = times(covariance, local.coupling)
    information = max(local.coupling.width - dot(shift, local.coupling), 0.0)
    variance = 1 / (information + template.width_precision)
    score = local.score.width - dot(shift, local.score)
    return _ScoreTest(score**2 * variance, score * variance, variance, shift.delay**2 * variance)
