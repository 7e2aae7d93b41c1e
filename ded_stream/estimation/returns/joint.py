"""Maximum likelihood for several returns at once, by Fisher scoring from a rough start."""

import math

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.fisher_scoring import confine
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.returns.likelihood import evaluate
from ded_stream.estimation.returns.mixture import (
    BACKGROUND,
    DELAY,
    SCORE,
    SIGNAL,
    WIDTH,
    Exposure,
    Mixture,
    Returns,
    broadening_of,
    least_background,
    parameter,
)
from ded_stream.estimation.returns.sweep import sweep

WIDTH_TEST = 6.63  # χ² at 1 %.
_MAX_STEPS = 30
_MOST_TURNS = 6
_LEAST_HOP_GAIN = 0.2
_LAST_STEP = 0.05  # The squared length, in standard errors, of a step that needs no check.
_MOST_FACTOR = 5.0  # By which one step may change a rate.
_MOST_WIDTH_STEP = 6.0
_NO_INFORMATION = 1e-30
_DAMPING = 1 + 1e-5
_ROUNDING = 3e-7  # Of a log-likelihood that is summed in float32.
_WORTH_FREEING = 5.0  # The score statistic of a width.


@subroutine
def maximise(
    returns: Returns,
    background: float,
    exposure: Exposure,
    template: Template,
    mixture: Mixture,
    saved: Returns,
) -> tuple[float, float]:
    """Move `returns` to the nearest maximum. Return the background and the log-posterior there.

    `mixture.matrix` is left swept, for `variance_of`.
    """
    matrix = mixture.matrix
    floor = least_background(exposure)
    background = saved_background = max(background, floor)
    best = -math.inf
    trust = 1.0
    for turn in range(_MAX_STEPS):
        value = evaluate(returns, background, exposure, template, mixture)
        height = value + _add_width_priors(returns, template, mixture)
        if turn and not height >= best + _ROUNDING * value:
            copy_returns(saved, returns)
            background = saved_background
            best = -math.inf
            trust *= 0.3
            continue

        best = height
        is_at_floor = background <= floor and matrix[BACKGROUND, SCORE] < 0
        _solve(returns, is_at_floor, template, mixture)
        promise = -matrix[SCORE, SCORE]
        is_last = not promise * trust > _LAST_STEP or turn >= _MAX_STEPS - 2
        if is_last and not promise <= _LAST_STEP:
            break
        copy_returns(returns, saved)
        saved_background = background
        _step(returns, trust, template, mixture)
        if not is_at_floor:
            background = max(_scaled(background, trust * matrix[BACKGROUND, SCORE]), floor)
        if is_last:
            best += promise * trust * (1 - trust / 2)
            break
    sweep(matrix, parameter(len(returns), 0), BACKGROUND, 0.0)  # If the floor held it.
    return background, best


@subroutine
def maximise_fully(
    returns: Returns,
    background: float,
    exposure: Exposure,
    template: Template,
    mixture: Mixture,
    saved: Returns,
) -> tuple[float, float]:
    """The same, over a measured pulse's many maxima, and with the widths that the data call for."""
    height = math.nan
    may_free = True
    for turn in range(_MOST_TURNS):
        changed = turn == 0
        if turn and len(mixture.hops):
            changed = _hop(returns, background, exposure, template, mixture)
            if not changed:
                background, height = maximise(
                    returns, background, exposure, template, mixture, saved
                )
        if not changed:
            for slot in range(len(returns)):
                changed |= _test_width(returns, slot, may_free, template, mixture)
            may_free = False
        if not changed:
            break
        background, height = maximise(returns, background, exposure, template, mixture, saved)
    return background, height


@inlined
def _hop(
    returns: Returns, background: float, exposure: Exposure, template: Template, mixture: Mixture
) -> bool:
    """Lay each of a measured pulse's lobes over a return's photons. Return whether one moved."""
    here = evaluate(returns, background, exposure, template, mixture)
    moved = False
    for slot in range(len(returns)):
        each = returns[slot]
        start = best = each.delay
        for hop in mixture.hops[: 0 if each.is_left_out else len(mixture.hops)]:
            each.delay = confine(start + hop, template)
            there = evaluate(returns, background, exposure, template, mixture)
            if there > here + _LEAST_HOP_GAIN - _ROUNDING * here:
                here, best, moved = there, each.delay, True
        each.delay = best
    return moved


@inlined
def variance_of(row: int, mixture: Mixture) -> float:
    """Of a free parameter, after `maximise`. Infinite if the counts say nothing of it."""
    variance = -mixture.matrix[row, row]
    return variance if variance > 0 else math.inf


@inlined
def copy_returns(source: Returns, target: Returns) -> None:
    for slot in range(min(len(source), len(target))):
        target[slot] = source[slot]


@inlined
def swap_returns(returns: Returns, slot: int, other: int) -> None:
    one, two = returns[slot], returns[other]
    one.signal, two.signal = two.signal, one.signal
    one.delay, two.delay = two.delay, one.delay
    one.width, two.width = two.width, one.width
    one.has_free_width, two.has_free_width = two.has_free_width, one.has_free_width


@inlined
def _add_width_priors(returns: Returns, template: Template, mixture: Mixture) -> float:
    """A free width also pays the price of its test, so that any two fits can be compared."""
    log_prior = 0.0
    for slot in range(len(returns)):
        each = returns[slot]
        row = parameter(slot, WIDTH)
        mixture.matrix[row, row] += template.width_precision
        if each.has_free_width and not each.is_left_out:
            unusual = each.width - template.stated
            mixture.matrix[row, SCORE] -= template.width_precision * unusual
            mixture.matrix[SCORE, row] = mixture.matrix[row, SCORE]
            log_prior -= (template.width_precision * unusual**2 + WIDTH_TEST) / 2
    return log_prior


@inlined
def _solve(returns: Returns, is_at_floor: bool, template: Template, mixture: Mixture) -> None:
    """Sweep the free parameters, which turns the score into Fisher's step."""
    matrix = mixture.matrix
    size = parameter(len(returns), 0)
    for row in range(BACKGROUND, size):
        matrix[row, row] *= _DAMPING
    if not is_at_floor:
        sweep(matrix, size, BACKGROUND, _NO_INFORMATION)
    for slot in range(len(returns)):
        each, row = returns[slot], parameter(slot, WIDTH)
        if each.is_left_out:
            continue
        sweep(matrix, size, parameter(slot, SIGNAL), _NO_INFORMATION)
        sweep(matrix, size, parameter(slot, DELAY), _NO_INFORMATION)
        has_room = each.width < template.widest if matrix[row, SCORE] > 0 else each.width > 0
        if each.has_free_width and has_room:
            sweep(matrix, size, row, _NO_INFORMATION)


@inlined
def _step(returns: Returns, length: float, template: Template, mixture: Mixture) -> None:
    step = mixture.matrix[SCORE]
    for slot in range(len(returns)):
        each = returns[slot]
        if each.is_left_out:
            continue
        most = max(template.sigma * broadening_of(each.width, template), 0.25)
        shift = _within(length * step[parameter(slot, DELAY)], most)
        each.delay = confine(each.delay + shift, template)
        each.signal = _scaled(each.signal, length * step[parameter(slot, SIGNAL)])
        row = parameter(slot, WIDTH)
        if variance_of(row, mixture) < math.inf:
            width = each.width + _within(length * step[row], _MOST_WIDTH_STEP)
            each.width = min(max(width, 0.0), template.widest)


@inlined
def _within(change: float, most: float) -> float:
    return min(max(change, -most), most)


@inlined
def _scaled(rate: float, change: float) -> float:
    return min(max(rate + change, rate / _MOST_FACTOR), rate * _MOST_FACTOR)


@inlined
def _test_width(
    returns: Returns, slot: int, may_free: bool, template: Template, mixture: Mixture
) -> bool:
    """Free a width by its score test, or fix it by its Wald test. Return whether it changed."""
    each = returns[slot]
    row = parameter(slot, WIDTH)
    if each.is_left_out or template.widest == 0:
        return False
    if each.has_free_width:
        variance = abs(mixture.matrix[row, row])
        is_at_limit = mixture.matrix[row, row] > 0
        if is_at_limit or (each.width - template.stated) ** 2 > WIDTH_TEST * variance:
            return False
        each.has_free_width = False
        each.width = template.stated
        return True
    statistic = mixture.matrix[row, SCORE] ** 2 / mixture.matrix[row, row]
    each.has_free_width = may_free and statistic > _WORTH_FREEING
    return bool(each.has_free_width)
