"""Standard errors that do not take the model's word for it: H⁻¹ J H⁻¹.

H is the likelihood's observed curvature, and J the summed squares of each armed bin's score.
"""

import math

from ded_stream.compiled import inlined, kernel, subroutine
from ded_stream.compiled.references import by_reference
from ded_stream.estimation.pixel.running_totals import CountSource
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.returns.background import Shapes, fit_background, forget_background
from ded_stream.estimation.returns.evidence import chance_within_reach
from ded_stream.estimation.returns.likelihood import evaluate, sum_products
from ded_stream.estimation.returns.mixture import (
    BACKGROUND,
    DELAY,
    RATE,
    SCORE,
    SIGNAL,
    WEIGHT,
    WIDTH,
    Exposure,
    Mixture,
    Returns,
    count_listed,
    counts_elsewhere,
    counts_in,
    least_background,
    parameter,
    read_counts,
    read_returns,
)
from ded_stream.estimation.returns.sweep import sweep
from ded_stream.estimation.simd.elementary import decay
from ded_stream.estimation.simd.vectors import LANES, load, store
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.model.arrays import Floats

MATRICES = 3
"""How many matrices `widen_errors` needs room for."""

_CURVATURE_STEP_IN_SIGMAS = 0.2  # Long enough to smooth over a measured pulse's noise.
_SINGULAR = 1e-6  # Of a diagonal entry.


@kernel
def widen_errors(
    source: CountSource,
    first: int,
    end: int,
    template: Template,
    shapes: Shapes,
    mixture: Mixture,
    matrices: Floats,
    room: Returns,
    surfaces: Surfaces,
) -> None:
    """In place. Errors never shrink: a few photons that agree by chance prove no precision."""
    source, template = by_reference(source), by_reference(template)
    mixture, surfaces = by_reference(mixture), by_reference(surfaces)
    shapes = by_reference(shapes)
    expected, observed, scatter = matrices[0], matrices[1], matrices[2]
    for index in range(first, end):
        returns = room[: read_returns(surfaces, index, template, room)]
        if len(returns) == 0:
            continue
        exposure = read_counts(source, index, template, shapes.checks.flat, mixture)
        background = max(surfaces.background[index], least_background(exposure))
        if surfaces.uneven[index]:
            exposure = fit_background(source, index, returns, background, template, shapes, mixture)
        size = parameter(len(returns), 0)

        evaluate(returns, background, exposure, template, mixture)
        _copy(mixture.matrix, expected, size)
        _sum_observed(False, len(returns), background, exposure, mixture)
        _copy(mixture.matrix, scatter, size)
        _sum_observed(True, len(returns), background, exposure, mixture)
        _copy(mixture.matrix, observed, size)
        for slot in range(len(returns)):
            row = parameter(slot, DELAY)
            observed[row, row] = _curvature(returns, slot, background, exposure, template, mixture)
        # With no stray photon the background rests on zero, held by its slope, not its curvature.
        observed[BACKGROUND, BACKGROUND] = max(
            observed[BACKGROUND, BACKGROUND], expected[BACKGROUND, BACKGROUND]
        )

        bread = mixture.matrix
        if _invert(observed, returns, bread) or _invert(expected, returns, bread):
            _widen(len(returns), bread, scatter, template, surfaces, index)
        if exposure.is_uneven:
            forget_background(shapes, template, mixture)


@subroutine
def _sum_observed(
    is_curvature: bool, count: int, background: float, exposure: Exposure, mixture: Mixture
) -> None:
    """Fill the matrix with J, or with H but for the rate's second derivatives."""
    for block in mixture.listed[: count_listed(mixture)]:
        r = block * LANES
        trials, hits = counts_in(mixture, r)
        miss, hit = decay(load(mixture.rows[RATE], r))
        odds = miss / hit
        weight = hits * odds / hit if is_curvature else hits * odds * odds + (trials - hits)
        store(mixture.rows[WEIGHT], r, weight)
    sum_products(count, mixture)
    trials, hits = counts_elsewhere(exposure, mixture)
    odds = 1 / math.expm1(background)
    elsewhere = hits * odds * (1 + odds) if is_curvature else hits * odds * odds + (trials - hits)
    mixture.matrix[BACKGROUND, BACKGROUND] += elsewhere


@subroutine
def _curvature(
    returns: Returns,
    slot: int,
    background: float,
    exposure: Exposure,
    template: Template,
    mixture: Mixture,
) -> float:
    """In one delay, from its score on either side. Only there does a second derivative matter."""
    delay = returns[slot].delay
    step = _CURVATURE_STEP_IN_SIGMAS * template.sigma
    curvature = 0.0
    for direction in (-1, 1):
        returns[slot].delay = delay + direction * step
        evaluate(returns, background, exposure, template, mixture)
        curvature -= direction * mixture.matrix[SCORE, parameter(slot, DELAY)] / (2 * step)
    returns[slot].delay = delay
    return curvature


@subroutine
def _invert(matrix: Floats, returns: Returns, inverse: Floats) -> bool:
    """Minus the inverse over the free parameters, if it is positive definite. The rest is zero."""
    size = parameter(len(returns), 0)
    _copy(matrix, inverse, size)
    for row in range(size):
        slot, which = divmod(row - parameter(0, 0), 3)
        if row == SCORE or (slot >= 0 and which == WIDTH and not returns[slot].has_free_width):
            for column in range(size):
                inverse[row, column] = inverse[column, row] = 0.0
        elif not sweep(inverse, size, row, _SINGULAR * abs(matrix[row, row])):
            return False
    return True


@inlined
def _widen(
    count: int, bread: Floats, scatter: Floats, template: Template, surfaces: Surfaces, index: int
) -> None:
    size = parameter(count, 0)
    std = _std(BACKGROUND, bread, scatter, size)
    surfaces.background_std[index] = max(surfaces.background_std[index], std)
    for slot in range(count):
        at = index, slot
        std = _std(parameter(slot, SIGNAL), bread, scatter, size)
        surfaces.signal_std[at] = max(surfaces.signal_std[at], std)
        std = _std(parameter(slot, DELAY), bread, scatter, size)
        surfaces.delay_std[at] = max(surfaces.delay_std[at], std)
        surfaces.delay_spread[at] = max(surfaces.delay_spread[at], std)
        surfaces.confidence[at] = min(surfaces.confidence[at], chance_within_reach(std, template))


@subroutine
def _std(row: int, bread: Floats, scatter: Floats, size: int) -> float:
    variance = 0.0
    for one in range(BACKGROUND, size):
        for other in range(BACKGROUND, size):
            variance += bread[row, one] * scatter[one, other] * bread[other, row]
    return math.sqrt(max(variance, 0.0))


@subroutine
def _copy(source: Floats, target: Floats, size: int) -> None:
    for row in range(size):
        for column in range(size):
            target[row, column] = source[row, column]
