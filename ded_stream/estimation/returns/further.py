"""Several surfaces in a pixel: add one at a time, refit all, and keep it if the evidence holds."""

import math

from ded_stream.compiled import inlined, kernel, subroutine
from ded_stream.compiled.references import by_reference
from ded_stream.estimation.pixel.fisher_scoring import confine, distance
from ded_stream.estimation.pixel.running_totals import CountSource
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.returns.allowances import can_show_a_shape
from ded_stream.estimation.returns.background import Shapes, fit_background, forget_background
from ded_stream.estimation.returns.cells import ARMED, cell_at, in_box, sum_counts
from ded_stream.estimation.returns.evidence import Trial, chance_within_reach, weigh
from ded_stream.estimation.returns.joint import (
    copy_returns,
    maximise_fully,
    swap_returns,
)
from ded_stream.estimation.returns.mixture import (
    Exposure,
    Returns,
    broadening_of,
    least_background,
    read_counts,
    read_returns,
)
from ded_stream.estimation.returns.recording import record
from ded_stream.estimation.returns.search import find_candidate
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.model.fit import VALID_CONFIDENCE

_LEAST_APART_IN_SIGMAS = 2.0
_LEAST_WIDTH_OF_A_PAIR = 1.5
_BEYOND_DOUBT = 0.9999
_OVERWHELMING = 60.0  # A candidate's gain that no weighing could bring into doubt.
_VALID_ODDS = math.log(VALID_CONFIDENCE / (1 - VALID_CONFIDENCE))


@kernel
def add_surfaces(
    source: CountSource, first: int, end: int, trial: Trial, shapes: Shapes, surfaces: Surfaces
) -> None:
    """Fill further slots, in place. A pixel that gains no valid surface keeps its first exactly."""
    source, trial = by_reference(source), by_reference(trial)
    shapes, surfaces = by_reference(shapes), by_reference(surfaces)
    template, mixture = trial.template, trial.mixture
    for index in range(first, end):
        count = read_returns(surfaces, index, template, trial.accepted)
        if count != 1 or not trial.accepted[0].signal > 0:
            continue
        exposure = read_counts(source, index, template, shapes.checks.flat, mixture)
        sum_counts(template.bins, mixture, trial.cells)
        background = max(surfaces.background[index], least_background(exposure))

        # An uneven background gets its shape only once the plain surfaces are known.
        needs_shape = surfaces.uneven[index] and can_show_a_shape(background, exposure)
        while True:
            level = _add_one(count, background, needs_shape, exposure, trial)
            count += not math.isnan(level)
            returns = trial.accepted[:count]
            if math.isnan(level):
                if not needs_shape:
                    break
                needs_shape = False
                exposure = fit_background(
                    source, index, returns, background, template, shapes, mixture
                )
                level, _ = maximise_fully(
                    returns, background, exposure, template, mixture, trial.saved
                )
            background = level
            record(returns, background, exposure, trial, surfaces, index)
        _weigh_earlier(count, background, exposure, trial, surfaces, index)
        if exposure.is_uneven:
            forget_background(shapes, template, mixture)


@subroutine
def _add_one(
    count: int, background: float, needs_shape: bool, exposure: Exposure, trial: Trial
) -> float:
    """Try one return more than `count`. Return the background beside them, or NaN if it fails.

    Each broad return is tried as a close pair first. The last attempt is the search's candidate.
    On success the mixture's matrix is left as `maximise` leaves it.
    """
    if count == len(trial.accepted):
        return math.nan
    template, mixture = trial.template, trial.mixture
    accepted, proposed = trial.accepted[:count], trial.proposed[: count + 1]
    added = proposed[count]
    is_local = needs_shape or exposure.is_uneven
    for slot in range(count + 1):
        is_split = slot < count
        if is_split and broadening_of(accepted[slot].width, template) < _LEAST_WIDTH_OF_A_PAIR:
            continue
        copy_returns(accepted, proposed)
        copy_returns(accepted, trial.rival)
        added.width = template.stated
        added.has_free_width = added.is_left_out = False
        most_gain = math.nan
        if is_split:
            _split(proposed, slot, template)
        else:
            added.signal, added.delay, most_gain = find_candidate(
                accepted, background, math.nan, exposure, template, mixture, trial.cells
            )
            if not most_gain > 0:
                break
        evidence = most_gain
        if is_local or not most_gain > _OVERWHELMING:
            evidence = weigh(count + 1, background, most_gain, slot, is_local, exposure, trial)
        if not evidence > (_VALID_ODDS if is_split or needs_shape else 0.0):
            continue
        level = background
        if not is_split:
            level = _background_beside(added.signal, added.delay, background, exposure, trial)
        level, _ = maximise_fully(proposed, level, exposure, template, mixture, trial.saved)
        if _are_apart(proposed, template):
            added.confidence = _probability(evidence)
            copy_returns(proposed, trial.accepted)
            return level
    return math.nan


@inlined
def _background_beside(
    signal: float, delay: float, background: float, exposure: Exposure, trial: Trial
) -> float:
    """Roughly what is left of a background that has passed for this return too."""
    grid = trial.cells.grid
    trials = in_box(trial.cells, ARMED, cell_at(delay, grid)) / ((2 * grid.box + 1) * grid.width)
    return max(background - signal * trials / exposure.armed, background / 8)


@inlined
def _weigh_earlier(
    count: int, background: float, exposure: Exposure, trial: Trial, surfaces: Surfaces, index: int
) -> None:
    """An earlier surface was judged with the later as its rivals, or as part of the background."""
    for slot in range(count - 1):
        if trial.accepted[slot].confidence >= _BEYOND_DOUBT:
            continue
        copy_returns(trial.accepted[:count], trial.proposed)
        swap_returns(trial.proposed, slot, count - 1)
        copy_returns(trial.proposed, trial.rival)
        evidence = weigh(
            count, background, math.nan, count - 1, exposure.is_uneven, exposure, trial
        )
        chance = chance_within_reach(surfaces.delay_std[index, slot], trial.template)
        confidence = min(_probability(evidence), chance)
        has_several = surfaces.confidence[index, 1] >= VALID_CONFIDENCE
        if slot or has_several or confidence > surfaces.confidence[index, slot]:
            surfaces.confidence[index, slot] = confidence


@inlined
def _split(proposed: Returns, slot: int, template: Template) -> None:
    """Turn a broad return into two of the stated width, with the same centre and spread."""
    near, far = proposed[slot], proposed[len(proposed) - 1]
    offset = template.sigma * math.sqrt(broadening_of(near.width, template) ** 2 - 1)
    far.signal = near.signal = near.signal / 2
    far.delay = confine(near.delay + offset, template)
    near.delay = confine(near.delay - offset, template)
    near.width = template.stated
    near.has_free_width = False


@inlined
def _are_apart(returns: Returns, template: Template) -> bool:
    least = max(_LEAST_APART_IN_SIGMAS * template.sigma, 1.0)
    for slot in range(len(returns)):
        for other in range(slot):
            if not distance(returns[slot].delay, returns[other].delay, template) >= least:
                return False
    return True


@inlined
def _probability(log_odds: float) -> float:
    return 0.5 + 0.5 * math.tanh(log_odds / 2)
