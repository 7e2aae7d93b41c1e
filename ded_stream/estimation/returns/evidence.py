"""The odds that one of a pixel's returns is a surface."""

import math
from typing import NamedTuple

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.fisher_scoring import distance
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel_model import REACH_IN_SIGMAS
from ded_stream.estimation.returns.cells import Cells
from ded_stream.estimation.returns.joint import maximise, maximise_fully, swap_returns, variance_of
from ded_stream.estimation.returns.mixture import (
    DELAY,
    SIGNAL,
    Exposure,
    Mixture,
    Returns,
    broadening_of,
    parameter,
)
from ded_stream.estimation.returns.search import find_candidate
from ded_stream.estimation.simd.vectors import LANES
from ded_stream.model.arrays import Floats

_FLANK_IN_SIGMAS = 10.0
_SURROUNDINGS_IN_SIGMAS = 4.0  # Beyond the flanks, for a background that is judged locally.
_MOVED = 2.0  # In σ. A return that the fit takes further is no longer the search's candidate.
_LOG_SIGNAL_RANGE = math.log(10)  # Beforehand, a faint signal is unknown by about this factor.
_DOUBT_OF_A_LEVEL = 2.5  # In log odds. An uneven level bends, and the more under a long pulse.


class Trial(NamedTuple):
    """Tables, and one thread's room for trying lists of returns on a pixel."""

    template: Template
    watched_bins: int
    mixture: Mixture
    cells: Cells
    free_spread: Floats
    """(pixels, slots): each delay's spread if the stated width is no likelier than another."""
    accepted: Returns
    proposed: Returns
    rival: Returns
    saved: Returns


@subroutine
def weigh(
    count: int,
    background: float,
    most_gain: float,
    twin: int,
    is_local: bool,
    exposure: Exposure,
    trial: Trial,
) -> float:
    """The log odds of the last of `count` proposed returns, by Laplace's approximation.

    The proposed returns are fitted, and so are the rival's, of which there is one fewer. If the
    background `is_local`, only the bins around that return count. A `most_gain` of NaN is worked
    out here, for the lower of that return and slot `twin`'s: it may be the other's shoulder.
    """
    template, mixture = trial.template, trial.mixture
    proposed, rival = trial.proposed[:count], trial.rival[: count - 1]
    _leave_out_far(proposed, rival, is_local, template, mixture)
    nearby = _what_is_left(exposure, mixture)
    signal, delay = proposed[count - 1].signal, proposed[count - 1].delay
    level = background
    gain = log_prior = -math.inf
    if nearby.detected > 0:
        without = maximise(rival, background, nearby, template, mixture, trial.saved)[1]
        level = max(background - signal / template.bins, background / 2)
        level, height = maximise_fully(proposed, level, nearby, template, mixture, trial.saved)
        gain = height - without
        log_prior = _log_prior_share(proposed, trial.watched_bins, template, mixture)
        log_prior -= is_local * _DOUBT_OF_A_LEVEL / math.sqrt(trial.cells.grid.share_in_box)

    for block in range(len(mixture.left_out)):
        mixture.left_out[block] = False
    for slot in range(count):
        proposed[slot].is_left_out = False
    has_moved = distance(proposed[count - 1].delay, delay, template) > _MOVED * template.sigma + 1
    if (math.isnan(most_gain) or has_moved) and gain + log_prior > 0:
        is_twin_lower = _height(proposed, twin, template) < _height(proposed, count - 1, template)
        lower = twin if is_twin_lower else count - 1
        most_gain = _most_gain(proposed, lower, level, exposure, trial)
    return (most_gain if most_gain < gain else gain) + log_prior


@inlined
def chance_within_reach(delay_std: float, template: Template) -> float:
    """The chance that an error of this σ is under three of the pulse's."""
    return math.erf(REACH_IN_SIGMAS * template.sigma / delay_std / math.sqrt(2))


@inlined
def _height(returns: Returns, slot: int, template: Template) -> float:
    return float(returns[slot].signal / broadening_of(returns[slot].width, template))


@subroutine
def _most_gain(
    returns: Returns, slot: int, background: float, exposure: Exposure, trial: Trial
) -> float:
    """What the search would grant one of these returns, beside the others."""
    last = len(returns) - 1
    swap_returns(returns, slot, last)
    found = find_candidate(
        returns[:last],
        background,
        returns[last].delay,
        exposure,
        trial.template,
        trial.mixture,
        trial.cells,
    )
    swap_returns(returns, slot, last)
    return found.most_gain


@inlined
def _leave_out_far(
    proposed: Returns, rival: Returns, is_local: bool, template: Template, mixture: Mixture
) -> None:
    """Leave out the returns far from the last proposed, and the blocks around them.

    Given N_r, they bear on it only through the background, for which their tails would pass.
    """
    last = len(rival)
    margin = REACH_IN_SIGMAS * template.sigma + LANES
    for slot in range(last):
        start, span = _extent(proposed, slot, template)
        away = distance(proposed[last].delay, start + span / 2, template)
        is_far = away > span / 2 + margin and proposed[slot].delay == rival[slot].delay
        proposed[slot].is_left_out = rival[slot].is_left_out = is_far

    for block in range(len(mixture.left_out)):
        mixture.left_out[block] = is_local
    around = _SURROUNDINGS_IN_SIGMAS * template.sigma
    for slot in range(last + 1 if is_local else 0):
        if not proposed[slot].is_left_out:
            start, span = _extent(proposed, slot, template)
            _mark(start - around, span + 2 * around, False, template, mixture)
    for slot in range(last):
        if proposed[slot].is_left_out:
            start, span = _extent(proposed, slot, template)
            _mark(start, span, True, template, mixture)


@subroutine
def _extent(returns: Returns, slot: int, template: Template) -> tuple[float, float]:
    """Where a return starts, and how long it is, with its flanks."""
    each = returns[slot]
    flank = _FLANK_IN_SIGMAS * template.sigma * max(broadening_of(each.width, template), 1.0)
    lead, span = template.widths[int(each.width), 1], template.widths[int(each.width), 2]
    before, after = min(lead, -flank), max(lead + span, flank)
    return each.delay + before, after - before


@subroutine
def _mark(start: float, span: float, is_out: bool, template: Template, mixture: Mixture) -> None:
    for periods in range(-1, 2):
        begin = start + periods * template.period
        first, end = max(math.floor(begin), 0), min(math.ceil(begin + span), template.bins)
        for block in range(first // LANES, (end - 1) // LANES + 1 if first < end else 0):
            mixture.left_out[block] = is_out


@inlined
def _what_is_left(exposure: Exposure, mixture: Mixture) -> Exposure:
    armed, detected = mixture.work.totals.armed, mixture.work.totals.detected
    trials, hits = exposure.armed, exposure.detected
    for block in range(len(mixture.left_out)):
        if mixture.left_out[block]:
            r = block * LANES
            trials -= armed[r + LANES] - armed[r]
            hits -= detected[r + LANES] - detected[r]
    return Exposure(trials, hits, exposure.is_flat, exposure.is_uneven)


@inlined
def _log_prior_share(
    returns: Returns, watched_bins: int, template: Template, mixture: Mixture
) -> float:
    """The log of the share of all signals and delays that fit as well as the last return's."""
    slot = len(returns) - 1
    delay_std = math.sqrt(variance_of(parameter(slot, DELAY), mixture))
    signal_std = math.sqrt(variance_of(parameter(slot, SIGNAL), mixture))
    delays = min(delay_std, template.sigma + 0.3) / watched_bins
    signals = min(signal_std / returns[slot].signal, 1.0) / _LOG_SIGNAL_RANGE
    width = math.sqrt(2 * math.pi)
    return math.log(min(width * delays, 1.0) * width * signals)
