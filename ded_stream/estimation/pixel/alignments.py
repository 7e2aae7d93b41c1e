"""The best of the many maxima that a measured pulse gives the likelihood.

Hard edges put a maximum at every bin along the peak. Lobes and shoulders can each be laid over the
same photons, and under pile-up the pilot's coarse scores may rank those alignments wrongly.
Under synchronous gating, a bright tail that wraps into the next period may be all that is seen.
The pilot is no guide there, so every delay that wraps is tried.
"""

import math

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.fisher_scoring import ROUGH, confine, distance, fisher_scoring
from ded_stream.estimation.pixel.likelihood import Local, expand, invert
from ded_stream.estimation.pixel.pilot import PilotScan, Scores, pilot_at
from ded_stream.estimation.pixel.pilot_grid import PilotGrid
from ded_stream.estimation.pixel.rates import Theta
from ded_stream.estimation.pixel.running_totals import Pixel, reveal
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel.workspace import Workspace
from ded_stream.estimation.pixel_model import REACH_IN_SIGMAS
from ded_stream.estimation.simd.vectors import LANES
from ded_stream.model.arrays import Singles

_SURE_OF_A_TARGET = 10.0  # The pilot's log-likelihood ratio. Below it, its posterior stands.
_RIVAL = 0.6  # Of that ratio.
_MOST_RIVALS = 12
_MOST_HOPS = 8
_AVERAGED_REACH = 2.0  # In standard errors. `average_peak` will see what lies this near.
_MOST_WRAPPED = 48
_BLINDED = 4  # N_r has fallen by this factor.


@inlined
def best_alignment(
    theta: Theta,
    local: Local,
    belief: float,
    survey: PilotScan,
    pixel: Pixel,
    work: Workspace,
    template: Template,
    grid: PilotGrid,
    scores: Scores,
) -> tuple[Theta, Local, float]:
    """Improve on the maximum at `theta`, and on `belief` if it has rivals."""
    theta, local = _hop(theta, local, pixel, work, template)
    ratios, peak = scores.best[: survey.blocks * LANES], survey.peak
    if ratios[peak] < _SURE_OF_A_TARGET:
        return theta, local, belief

    lead, span = template.widths[int(theta.width), 1], template.widths[int(theta.width), 2]
    wrapped = _count_wrapped(span, pixel, work, template)
    odds_against, previous = 0.0, theta.delay
    for turn in range(wrapped + _MOST_RIVALS):
        if turn < wrapped:
            delay = -lead - span * (turn + 0.5) / wrapped
            start = Theta(theta.signal, delay, 1 / pixel.armed, theta.width)
        else:
            peak = _next_peak(ratios, _RIVAL * ratios[survey.peak], ratios[peak])
            if peak < 0:
                break
            start = pilot_at(peak, survey, grid, scores, work.shape, theta.width)
        rival, there = fisher_scoring(
            start, pixel, work, template, (theta.width, theta.width), ROUGH
        )
        rival, there = _hop(rival, there, pixel, work, template)
        is_new, previous = distance(rival.delay, previous, template) > template.sigma, rival.delay
        gain = there.log_likelihood - local.log_likelihood
        apart = distance(rival.delay, theta.delay, template) > REACH_IN_SIGMAS * template.sigma
        if gain > 0:
            odds_against = (odds_against + apart) * math.exp(-gain)
            theta, local, belief = rival, there, 1.0 if apart else belief
        elif apart and is_new:
            odds_against += math.exp(gain)
    return theta, local, min(belief, 1 / (1 + odds_against))


@inlined
def _count_wrapped(span: float, pixel: Pixel, work: Workspace, template: Template) -> int:
    """How many delays to try. None, unless the detector is blinded early and stays so."""
    reach = min(int(span), template.bins - 1)
    at_start = _armed_in(0, pixel, work)
    later = max(_armed_in(reach, pixel, work), _armed_in(template.bins - 1, pixel, work))
    if template.gated or _BLINDED * later > at_start:
        return 0
    return min(math.ceil(span / template.sigma), _MOST_WRAPPED)


@inlined
def _armed_in(r: int, pixel: Pixel, work: Workspace) -> int:
    reveal(work.totals, pixel, r, r + 1)
    return int(work.totals.armed[r + 1] - work.totals.armed[r])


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
    theta: Theta, local: Local, pixel: Pixel, work: Workspace, template: Template
) -> tuple[Theta, Local]:
    """Move by a bin or so while that is uphill, and climb again after each move."""
    length = float(max(1, int(template.sigma / 4)))
    if _AVERAGED_REACH**2 * invert(local.information).tt > length**2:
        return theta, local
    for hop in (length, -length, length / 2, -length / 2):
        for _ in range(_MOST_HOPS):
            moved = Theta(
                theta.signal, confine(theta.delay + hop, template), theta.background, theta.width
            )
            height = expand(moved, pixel, work, template).log_likelihood
            if not height > local.log_likelihood + local.rounding:
                break
            theta, local = fisher_scoring(
                moved, pixel, work, template, (theta.width, theta.width), ROUGH
            )
    return theta, local
