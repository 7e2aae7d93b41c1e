"""The log-likelihood of a mixture, with its score and Fisher information."""

import math

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.returns.mixture import (
    BACKGROUND,
    DELAY,
    ONES,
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
    parameter,
)
from ded_stream.estimation.simd.elementary import decay, log
from ded_stream.estimation.simd.vectors import LANES, load, spread, store, total
from ded_stream.model.arrays import Singles


@subroutine
def evaluate(
    returns: Returns, background: float, exposure: Exposure, template: Template, mixture: Mixture
) -> float:
    """Return the log-likelihood, and leave its score and information in `mixture.matrix`."""
    compute_rates(returns, background, exposure.is_flat, template, mixture)
    rows = mixture.rows
    value = 0.0
    for block in mixture.listed[: count_listed(mixture)]:
        r = block * LANES
        trials, hits = counts_in(mixture, r)
        counted = 0.0 if mixture.left_out[block] else 1.0
        rate = load(rows[RATE], r)
        miss, hit = decay(rate)
        odds = miss / hit
        value += counted * total(hits * log(hit) - (trials - hits) * rate)
        store(rows[RESIDUAL], r, counted * (hits * odds - (trials - hits)))
        store(rows[WEIGHT], r, counted * trials * odds)
    sum_products(len(returns), mixture)

    trials, hits = counts_elsewhere(exposure, mixture)
    chance = -math.expm1(-background)
    odds = (1 - chance) / chance
    matrix = mixture.matrix
    matrix[BACKGROUND, BACKGROUND] += trials * odds
    matrix[BACKGROUND, SCORE] += hits * odds - (trials - hits)
    matrix[SCORE, BACKGROUND] = matrix[BACKGROUND, SCORE]
    return value + hits * math.log(chance) - (trials - hits) * background


@subroutine
def sum_products(count: int, mixture: Mixture) -> None:
    """Fill the matrix with Σ `RESIDUAL` ∇λ and Σ `WEIGHT` ∇λ ∇λᵀ, over the listed blocks."""
    rows, matrix = mixture.rows, mixture.matrix
    score = information = spread(0.0)
    for block in mixture.listed[: count_listed(mixture)]:
        r = block * LANES
        shape = load(rows[SHAPE], r)
        score += shape * load(rows[RESIDUAL], r)
        information += shape * shape * load(rows[WEIGHT], r)
    matrix[SCORE, SCORE] = 0.0
    matrix[SCORE, BACKGROUND] = matrix[BACKGROUND, SCORE] = total(score)
    matrix[BACKGROUND, BACKGROUND] = total(information)

    for slot in range(count):
        for row in range(parameter(slot + 1, 0)):
            weights = RESIDUAL if row == SCORE else WEIGHT
            factors = ONES if row == SCORE else SHAPE
            needed = 1 << slot
            if row > BACKGROUND:
                other, which = divmod(row - parameter(0, 0), 3)
                factors = derivative_row(other, which)
                needed |= 1 << other
            sums = _sum_with_gradient(rows[weights], rows[factors], slot, needed, mixture)
            for which in range(3):
                column = parameter(slot, which)
                matrix[row, column] = matrix[column, row] = sums[which]


@inlined
def _sum_with_gradient(
    weights: Singles, factors: Singles, slot: int, needed: int, mixture: Mixture
) -> tuple[float, float, float]:
    """Σ weight × factor × a return's gradient, over the blocks that all `needed` returns touch."""
    rows = mixture.rows
    by_signal = by_delay = by_width = spread(0.0)
    for block in mixture.listed[: count_listed(mixture)]:
        if mixture.touched[block] & needed == needed:
            r = block * LANES
            product = load(weights, r) * load(factors, r)
            by_signal += product * load(rows[derivative_row(slot, SIGNAL)], r)
            by_delay += product * load(rows[derivative_row(slot, DELAY)], r)
            by_width += product * load(rows[derivative_row(slot, WIDTH)], r)
    return total(by_signal), total(by_delay), total(by_width)
