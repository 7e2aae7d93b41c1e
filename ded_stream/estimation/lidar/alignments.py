"""The best of the many maxima that a measured pulse gives the likelihood.

Hard edges put a maximum at every bin along the peak. Lobes and shoulders can each be laid over the
same photons, and under pile-up the pilot's coarse scores may rank those alignments wrongly.
"""

import math

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.lidar.climb import climb, confine, distance
from ded_stream.estimation.lidar.lanes import LANES
from ded_stream.estimation.lidar.likelihood import Local, Theta, expand
from ded_stream.estimation.lidar.pilot import Scores, Survey, pilot_at
from ded_stream.estimation.lidar.pixels import Pixel, Totals
from ded_stream.estimation.lidar.tables import REACH_IN_SIGMAS, Grid, Template
from ded_stream.model.arrays import Singles

_SURE_OF_A_TARGET = 10.0  # The pilot's log-likelihood ratio. Below it, its posterior stands.
_RIVAL = 0.6  # Of that ratio.
_MOST_RIVALS = 12
_MOST_HOPS = 8


@subroutine
def best_alignment(
    theta: Theta,
    local: Local,
    belief: float,
    survey: Survey,
    pixel: Pixel,
    totals: Totals,
    template: Template,
    grid: Grid,
    scores: Scores,
) -> tuple[Theta, Local, float]:
    """Improve on the maximum at `theta`, and on `belief` if it has rivals."""
    theta, local = _hop(theta, local, pixel, totals, template)
    ratios, peak = scores.best[: survey.blocks * LANES], survey.peak
    if ratios[peak] < _SURE_OF_A_TARGET:
        return theta, local, belief

    odds_against = 0.0
    for _ in range(_MOST_RIVALS):
        peak = _next_peak(ratios, _RIVAL * ratios[survey.peak], ratios[peak])
        if peak < 0:
            break
        rival, there = climb(pilot_at(peak, survey, grid, scores), pixel, totals, template)
        rival, there = _hop(rival, there, pixel, totals, template)
        lead = there.log_likelihood - local.log_likelihood
        apart = distance(rival.delay, theta.delay, template) > REACH_IN_SIGMAS * template.sigma
        if lead > 0:
            odds_against = (odds_against + apart) * math.exp(-lead)
            theta, local, belief = rival, there, 1.0 if apart else belief
        elif apart:
            odds_against += math.exp(lead)
    return theta, local, min(belief, 1 / (1 + odds_against))


@inlined
def _next_peak(ratios: Singles, least: float, below: float) -> int:
    """The highest local maximum between two heights, or -1."""
    peak, last = -1, len(ratios) - 1
    for place, ratio in enumerate(ratios):
        if least < ratio < below and ratio >= max(
            ratios[max(place - 1, 0)], ratios[min(place + 1, last)]
        ):
            peak, least = place, ratio
    return peak


@subroutine
def _hop(
    theta: Theta, local: Local, pixel: Pixel, totals: Totals, template: Template
) -> tuple[Theta, Local]:
    """Move by a bin or so while that is uphill, and climb again after each move."""
    length = float(max(1, int(template.sigma / 4)))
    for hop in (length, -length, length / 2, -length / 2):
        for _ in range(_MOST_HOPS):
            moved = Theta(theta.signal, confine(theta.delay + hop, template), theta.background)
            height = expand(moved, pixel, totals, template).log_likelihood
            if not height > local.log_likelihood + local.rounding:
                break
            theta, local = climb(moved, pixel, totals, template)
    return theta, local
