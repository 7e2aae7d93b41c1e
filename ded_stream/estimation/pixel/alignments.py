"""The best of the many maxima that a measured pulse gives the likelihood.

Hard edges put a maximum at every bin along the peak. Lobes and shoulders can each be laid over the
same photons, and under pile-up the pilot's coarse scores may rank those alignments wrongly.
Under synchronous gating, a bright tail that wraps into the next period may be all that is seen.
The pilot is no guide there, so every delay that wraps is tried.
"""

import math

from ded_stream.compiled import inlined, spliced, subroutine
from ded_stream.estimation.pixel.fisher_scoring import confine, distance, fisher_scoring
from ded_stream.estimation.pixel.likelihood import Local, Theta, expand
from ded_stream.estimation.pixel.pilot import PilotScan, Scores, pilot_at
from ded_stream.estimation.pixel.running_totals import Pixel, RunningTotals, reveal
from ded_stream.estimation.pixel.tables import REACH_IN_SIGMAS, PilotGrid, Template
from ded_stream.estimation.simd.vectors import LANES
from ded_stream.model.arrays import Singles

_SURE_OF_A_TARGET = 10.0  # The pilot's log-likelihood ratio. Below it, its posterior stands.
_RIVAL = 0.6  # Of that ratio.
_MOST_RIVALS = 12
_MOST_HOPS = 8
_MOST_WRAPPED = 48
_BLINDED = 4  # N_r has fallen by this factor.


@spliced
def best_alignment(
    theta: Theta,
    local: Local,
    belief: float,
    survey: PilotScan,
    pixel: Pixel,
    totals: RunningTotals,
    template: Template,
    grid: PilotGrid,
    scores: Scores,
) -> tuple[Theta, Local, float]:
    """Improve on the maximum at `theta`, and on `belief` if it has rivals."""
    theta, local = _hop(theta, local, pixel, totals, template)
    ratios, peak = scores.best[: survey.blocks * LANES], survey.peak
    if ratios[peak] < _SURE_OF_A_TARGET:
        return theta, local, belief

    wrapped = _count_wrapped(pixel, totals, template)
    odds_against, previous = 0.0, theta.delay
    for turn in range(wrapped + _MOST_RIVALS):
        if turn < wrapped:
            delay = -template.start - template.span * (turn + 0.5) / wrapped
            start = Theta(theta.signal, delay, 1 / pixel.armed)
        else:
            peak = _next_peak(ratios, _RIVAL * ratios[survey.peak], ratios[peak])
            if peak < 0:
                break
            start = pilot_at(peak, survey, grid, scores)
        rival, there = fisher_scoring(start, pixel, totals, template)
        rival, there = _hop(rival, there, pixel, totals, template)
        is_new, previous = distance(rival.delay, previous, template) > template.sigma, rival.delay
        lead = there.log_likelihood - local.log_likelihood
        apart = distance(rival.delay, theta.delay, template) > REACH_IN_SIGMAS * template.sigma
        if lead > 0:
            odds_against = (odds_against + apart) * math.exp(-lead)
            theta, local, belief = rival, there, 1.0 if apart else belief
        elif apart and is_new:
            odds_against += math.exp(lead)
    return theta, local, min(belief, 1 / (1 + odds_against))


@inlined
def _count_wrapped(pixel: Pixel, totals: RunningTotals, template: Template) -> int:
    """How many delays to try. None, unless the detector is blinded early and stays so."""
    reach = min(int(template.span), template.bins - 1)
    at_start = _armed_in(0, pixel, totals)
    later = max(_armed_in(reach, pixel, totals), _armed_in(template.bins - 1, pixel, totals))
    if template.gated or _BLINDED * later > at_start:
        return 0
    return min(math.ceil(template.span / template.sigma), _MOST_WRAPPED)


@inlined
def _armed_in(r: int, pixel: Pixel, totals: RunningTotals) -> int:
    reveal(totals, pixel, r, r + 1)
    return int(totals.armed[r + 1] - totals.armed[r])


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
    theta: Theta, local: Local, pixel: Pixel, totals: RunningTotals, template: Template
) -> tuple[Theta, Local]:
    """Move by a bin or so while that is uphill, and climb again after each move."""
    length = float(max(1, int(template.sigma / 4)))
    for hop in (length, -length, length / 2, -length / 2):
        for _ in range(_MOST_HOPS):
            moved = Theta(theta.signal, confine(theta.delay + hop, template), theta.background)
            height = expand(moved, pixel, totals, template).log_likelihood
            if not height > local.log_likelihood + local.rounding:
                break
            theta, local = fisher_scoring(moved, pixel, totals, template)
    return theta, local
