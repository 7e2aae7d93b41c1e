"""How badly a fit explains its counts: Pearson's χ², over groups of bins chosen for each pixel.

Single bins hold too few detections for χ², and so many bins would drown any real fault. Groups
hold equal shares of a blend of the fitted signal and background, so each gets its part of them.
What a change of θ could still explain is projected out (Dzhaparidze and Nikulin's statistic),
which leaves a χ² whatever the estimator. A wrong width is the commonest fault, so that one degree
of freedom is tested apart from the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel, subroutine
from ded_stream.compiled.references import by_reference
from ded_stream.estimation.pixel.running_totals import CountSource
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.returns.mixture import (
    BACKGROUND,
    DELAY,
    EXCESS,
    RATE,
    RESIDUAL,
    SCORE,
    SHAPE,
    SIGNAL,
    WEIGHT,
    WIDTH,
    Exposure,
    Mixture,
    Returns,
    compute_rates,
    count_listed,
    counts_elsewhere,
    counts_in,
    derivative_row,
    least_background,
    only,
    read_counts,
    read_returns,
)
from ded_stream.estimation.returns.sweep import sweep
from ded_stream.estimation.simd.elementary import decay
from ded_stream.estimation.simd.vectors import LANES, load, spread, store, total
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.model.arrays import Floats, Integers

POOR_FIT = 2.0
"""A misfit above this is seen in 1 % of the pixels that the model does describe."""

_CHANCE, _RESPONSE, _EXPECTED = RATE, RESIDUAL, EXCESS  # The mixture's rows, as they are used here.
_LEAST_CUTS = 48  # A group's edge may fall on at least so many places in the background.
_MOST_GROUPS = 20
_DETECTIONS_PER_GROUP = 5.0
_LEAST_DETECTIONS_PER_GROUP = 2.0  # To make one group more than there are parameters.
_NEGLIGIBLE = 1e-6  # Of a gradient's squared length.
_MOST_MISFIT = 99.0


class Groups(NamedTuple):
    """Room for sums over each group."""

    ends: Integers
    """The bin after each group's last."""
    columns: Floats
    """(columns, groups), in standard deviations of a group's count.

    The excess of detections, their derivative in each free parameter, and in the fixed widths.
    """
    lengths: Floats
    """Each column's, squared."""


def make_groups(mixture: Mixture) -> Groups:
    size = len(mixture.matrix)
    return Groups(np.zeros(_MOST_GROUPS, np.int64), np.zeros((size, _MOST_GROUPS)), np.zeros(size))


@kernel
def fill_misfit(
    source: CountSource,
    first: int,
    end: int,
    template: Template,
    is_flat: bool,
    mixture: Mixture,
    groups: Groups,
    room: Returns,
    surfaces: Surfaces,
    misfit: Floats,
) -> None:
    """−log₁₀ of the chance of so poor a fit, up to 99. NaN where detections are too few to tell."""
    source, template = by_reference(source), by_reference(template)
    mixture, surfaces = by_reference(mixture), by_reference(surfaces)
    groups = by_reference(groups)
    for index in range(first, end):
        misfit[index] = math.nan
        returns = room[: read_returns(surfaces, index, template, room)]
        if len(returns) == 0:
            continue
        exposure = read_counts(source, index, template, is_flat, mixture)
        parameters = 1
        for slot in range(len(returns)):
            parameters += 2 + returns[slot].has_free_width
        if exposure.detected < _LEAST_DETECTIONS_PER_GROUP * (parameters + 1):
            continue
        number = max(int(exposure.detected / _DETECTIONS_PER_GROUP), parameters + 1)
        number = min(number, _MOST_GROUPS)
        background = max(surfaces.background[index], least_background(exposure))
        flat_chance = -math.expm1(-background)
        compute_rates(returns, background, exposure.is_flat, template, mixture)
        flat_weight = _weigh_bins(background, flat_chance, number, exposure, mixture)
        _cut_groups(flat_weight, number, template.bins, mixture, groups.ends)
        freedom = _sum_groups(returns, parameters, flat_chance, mixture, groups)
        if freedom > parameters:
            misfit[index] = _test(parameters, freedom, mixture.matrix, groups)


@subroutine
def chi_square_tail(value: float, freedom: int) -> float:
    """P(χ² > value), by its finite series."""
    half = min(max(value, 0.0) / 2, 600.0)
    odd = freedom % 2
    tail = math.erfc(math.sqrt(half)) if odd else 0.0
    term = math.exp(-half) * (2 * math.sqrt(half / math.pi) if odd else 1.0)
    for step in range(freedom // 2):
        tail += term
        term *= half / (step + 1 + odd / 2)
    return tail


@inlined
def _weigh_bins(
    background: float, flat_chance: float, number: int, exposure: Exposure, mixture: Mixture
) -> float:
    """Give listed bins their share of a group in `WEIGHT`, and fill the other rows.

    Returns that share for one trial of any other bin. The weaker of signal and background gets up
    to half the groups, if it can fill them.
    """
    rows = mixture.rows
    all_expected = all_floor = spread(0.0)
    for block in mixture.listed[: count_listed(mixture)]:
        r = block * LANES
        trials = counts_in(mixture, r)[0]
        rate = load(rows[RATE], r)
        miss, chance = decay(rate)
        floor = trials * chance * (background * load(rows[SHAPE], r) / rate)
        store(rows[_CHANCE], r, chance)
        store(rows[_EXPECTED], r, trials * chance)
        store(rows[_RESPONSE], r, trials * miss)
        store(rows[WEIGHT], r, floor)
        all_expected += trials * chance
        all_floor += floor
    signal = max(total(all_expected - all_floor), 1e-9)
    floor = total(all_floor) + flat_chance * counts_elsewhere(exposure, mixture)[0]

    weaker = min(signal, floor)
    share = max(weaker / (signal + floor), min(weaker / (_DETECTIONS_PER_GROUP * number), 0.5))
    signal_share = share if signal < floor else 1 - share
    per_signal = number * signal_share / signal
    per_floor = number * (1 - signal_share) / floor
    for block in mixture.listed[: count_listed(mixture)]:
        r = block * LANES
        floors = load(rows[WEIGHT], r)
        signals = load(rows[_EXPECTED], r) - floors
        store(rows[WEIGHT], r, per_signal * signals + per_floor * floors)
    return float(per_floor * flat_chance)


@inlined
def _cut_groups(
    flat_weight: float, number: int, bins: int, mixture: Mixture, ends: Integers
) -> None:
    """Go through the bins in order: singly where a block is listed, and in stretches elsewhere."""
    armed, weights = mixture.work.totals.armed, mixture.rows[WEIGHT]
    stretch = LANES
    while stretch > 1 and stretch * _LEAST_CUTS > bins:
        stretch //= 2
    for group in range(_MOST_GROUPS):
        ends[group] = 0
    filled = 0.0
    last = np.uint64(number - 1)
    for block in range(len(mixture.touched)):
        first, end = np.uint64(block * LANES), np.uint64((block + 1) * LANES)
        if mixture.touched[block]:
            for r in range(first, end):
                ends[_group_at(filled + weights[r] / 2, last)] = r + np.uint64(1)
                filled += weights[r]
            continue
        while first < end:
            after = first + np.uint64(stretch)
            weight = flat_weight * (armed[after] - armed[first])
            ends[_group_at(filled + weight / 2, last)] = after
            filled += weight
            first = after


@inlined
def _group_at(filled: float, last: np.uint64) -> np.uint64:
    return min(np.uint64(np.int64(filled)), last)


@inlined
def _sum_groups(
    returns: Returns, parameters: int, flat_chance: float, mixture: Mixture, groups: Groups
) -> int:
    """Fill the columns. Return how many groups could hold a detection."""
    totals, columns = mixture.work.totals, groups.columns
    for column in range(parameters + 2):
        for group in range(_MOST_GROUPS):
            columns[column, group] = 0.0
    used = first = 0
    for group in range(_MOST_GROUPS):
        end = groups.ends[group]
        if end <= first:
            continue
        expected, variance, by_background, touched = _sum_bins(first, end, flat_chance, mixture)
        if variance > _NEGLIGIBLE:
            used += 1
            scale = 1 / math.sqrt(variance)
            columns[SCORE, group] = scale * (
                totals.detected[end] - totals.detected[first] - expected
            )
            columns[BACKGROUND, group] = scale * by_background
            column = BACKGROUND + 1
            for slot in range(len(returns) if touched else 0):
                is_free = returns[slot].has_free_width
                if touched >> slot & 1:
                    by_signal, by_delay, by_width = _sum_gradient(slot, first, end, mixture)
                    columns[column + SIGNAL, group] = scale * by_signal
                    columns[column + DELAY, group] = scale * by_delay
                    columns[column + WIDTH if is_free else parameters + 1, group] += (
                        scale * by_width
                    )
                column += 2 + is_free
        first = end
    return used


@inlined
def _sum_bins(
    first: int, end: int, flat_chance: float, mixture: Mixture
) -> tuple[float, float, float, int]:
    """Detections' mean, variance and derivative in the background, and the returns' bits."""
    armed, rows = mixture.work.totals.armed, mixture.rows
    flat_trials = armed[end] - armed[first]
    mean = variance = by_background = spread(0.0)
    touched = 0
    for block in range(first // LANES, (end - 1) // LANES + 1):
        if mixture.touched[np.uint64(block)]:
            touched |= mixture.touched[np.uint64(block)]
            r = block * LANES
            flat_trials -= armed[np.uint64(min(r + LANES, end))] - armed[np.uint64(max(r, first))]
            response = only(load(rows[_RESPONSE], r), first - r, end - r)
            chance = load(rows[_CHANCE], r)
            mean += only(load(rows[_EXPECTED], r), first - r, end - r)
            variance += response * chance
            by_background += response * load(rows[SHAPE], r)
    flat_response = flat_trials * (1 - flat_chance)
    if not touched:
        return flat_trials * flat_chance, flat_response * flat_chance, flat_response, 0
    return (
        total(mean) + flat_trials * flat_chance,
        total(variance) + flat_response * flat_chance,
        total(by_background) + flat_response,
        touched,
    )


@inlined
def _sum_gradient(slot: int, first: int, end: int, mixture: Mixture) -> tuple[float, float, float]:
    """The derivatives of the detections' mean in one return's parameters."""
    rows = mixture.rows
    by_signal = by_delay = by_width = spread(0.0)
    for block in range(first // LANES, (end - 1) // LANES + 1):
        if mixture.touched[np.uint64(block)] >> slot & 1:
            r = block * LANES
            response = only(load(rows[_RESPONSE], r), first - r, end - r)
            by_signal += response * load(rows[derivative_row(slot, SIGNAL)], r)
            by_delay += response * load(rows[derivative_row(slot, DELAY)], r)
            by_width += response * load(rows[derivative_row(slot, WIDTH)], r)
    return total(by_signal), total(by_delay), total(by_width)


@inlined
def _test(parameters: int, freedom: int, matrix: Floats, groups: Groups) -> float:
    """The misfit, from the columns of `freedom` groups."""
    columns = groups.columns
    widening = parameters + 1
    size = widening + 1
    for row in range(np.uint64(size)):
        for column in range(row + np.uint64(1)):
            product = 0.0
            for group in range(_MOST_GROUPS):
                product += columns[row, group] * columns[column, group]
            matrix[row, column] = matrix[column, row] = product
        groups.lengths[row] = matrix[row, row]

    for row in range(BACKGROUND, widening):
        freedom -= sweep(matrix, size, row, _NEGLIGIBLE * groups.lengths[row])
    unexplained = matrix[SCORE, SCORE]
    tests_width = sweep(matrix, size, widening, _NEGLIGIBLE * groups.lengths[widening])
    freedom -= tests_width
    rest = matrix[SCORE, SCORE]
    least = chi_square_tail(rest, freedom) if freedom > 0 else 1.0
    if tests_width:
        least = min(least, chi_square_tail(unexplained - rest, 1))
    either = least * (2 - least) if tests_width and freedom > 0 else least
    return min(max(-math.log10(either), 0.0), _MOST_MISFIT)
