"""Which surface each pixel sees: the posterior of a Potts model, by Gibbs sampling.

A pixel chooses among its block's patches, its own peak and "no target", and pays for differing
from each of its eight neighbours. Blocks are labelled first, then 2 × 2 cells, then pixels, each
starting from the last, so that a surface holds though it is too faint for a few pixels to show.
Each lane of a vector is an independent chain.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.estimation.neighbours.bands import Bands
from ded_stream.estimation.neighbours.coupling import NEIGHBOURS
from ded_stream.estimation.neighbours.delay_axis import DelayAxis, wrapped
from ded_stream.estimation.neighbours.evidence import LOG_RATIO
from ded_stream.estimation.neighbours.planes import (
    ACROSS,
    BLOCK,
    DELAY,
    DOWN,
    LABELS,
    LOG_ODDS,
    NO_TARGET,
    OWN_PEAK,
    PATCHES_PER_BLOCK,
    delay_at,
)
from ded_stream.estimation.simd.elementary import decay
from ded_stream.estimation.simd.vectors import (
    LANES,
    Lanes,
    if_less,
    largest,
    load,
    spread,
    store,
    total,
)
from ded_stream.model.arrays import Array, Floats, Singles

_PARENT_COUPLING = 3.0  # In log odds, to the cell of twice the size, in the first draw only.
_AGREE, _DISAGREE = 1.0, 2.5  # In pulse widths.
_HOPELESS = 14.0  # No neighbours can make up for log odds so far below the best.
_SECOND_LAYER_COST = 0.3  # In log odds.
_NO_TARGET_COST = 0.05  # For each pixel. Where its photons cannot tell, a surface goes on.
_DOUBT_PER_PIXEL = 0.4  # The share that a pixel bears of the log odds against a doubtful patch.
_COARSE_SWEEPS = 6
_MARGIN = 3  # The rows that a band samples beyond its own.
_NOWHERE, _OUTSIDE = -1e12, 1e12  # The delays of no target, and of a cell beyond the band.
_SETTLED = 0.98  # A cell this sure of its label waits until a neighbour changes.
_DRAW_BITS = 12
_DRAWS = np.random.default_rng(0).random(2**_DRAW_BITS + LANES, np.float32)
_NUMBER, _LOG_ODDS, _DELAY, _DOWN, _ACROSS = range(5)  # Of an option.


class Choices(NamedTuple):
    """What the pixels choose among."""

    patches: Floats
    evidence: Singles
    """For each pixel's patches."""
    own: Floats
    """The pixels' own peaks, as one plane each."""
    own_log_odds: Floats
    """An image, needed only if single pixels are labelled."""
    couplings: tuple[Singles, ...]
    """As `couple` returns them."""
    is_layered: bool
    """Whether a pixel may see more surfaces behind the one that it chooses."""


class _Band(NamedTuple):
    """Cells of `size` pixels, from row `top` of such cells. Arrays start with (rows, columns)."""

    size: int
    top: int
    options: Singles
    """For each label that has a chance: its number, log odds, delay and slopes, in pulse widths."""
    option_count: Array
    delay: Singles
    """The state of each chain. It has a border of one cell."""
    is_settled: Array
    """With a border too."""
    latest: Singles
    """The chance of each option, when the cell was last sampled."""
    since: Array
    weights: Singles
    """Room for the lanes of one cell's options."""


def label(choices: Choices, finest: int, sweeps: int, axis: DelayAxis, bands: Bands) -> Singles:
    """Return the chance of each label, for cells of `finest` pixels on a side."""
    state = np.empty((0, 0, LANES), np.float32)
    size = 2 * BLOCK
    while size > finest:
        size //= 2
        shape = tuple(-(-pixels // size) for pixels in choices.own.shape[:2])
        start, state = state, np.empty((*shape, LANES), np.float32)
        chances = np.empty((*shape, LABELS), np.float32)
        turns = sweeps if size == finest else _COARSE_SWEEPS
        bands.run(_label_band, shape[0], choices, size, turns, axis, start, state, chances)
    return chances


def _label_band(
    first: int,
    end: int,
    choices: Choices,
    size: int,
    sweeps: int,
    axis: DelayAxis,
    start: Singles,
    state: Singles,
    chances: Singles,
) -> None:
    top = max(first - _MARGIN, 0)
    rows, columns = min(end + _MARGIN, len(state)) - top, state.shape[1]
    band = _Band(
        size,
        top,
        np.empty((rows, columns, LABELS, 5), np.float32),
        np.zeros((rows, columns), np.int8),
        np.full((rows + 2, columns + 2, LANES), _OUTSIDE, np.float32),
        np.zeros((rows + 2, columns + 2), bool),
        np.zeros((rows, columns, LABELS), np.float32),
        np.zeros((rows, columns), np.int32),
        np.empty(LABELS * LANES, np.float32),
    )
    sums = np.zeros((rows, columns, LABELS), np.float32)
    _list_options(choices, axis, band)
    coupling = choices.couplings[size.bit_length() - 1]
    _sample(band, coupling, start, sweeps, axis.period / axis.width, sums)
    chances[first:end] = sums[first - top : end - top]
    state[first:end] = band.delay[first - top + 1 : end - top + 1, 1:-1]


@kernel
def _list_options(choices: Choices, axis: DelayAxis, band: _Band) -> None:
    size, log_odds = band.size, band.weights
    for y in range(band.option_count.shape[0]):
        for x in range(band.option_count.shape[1]):
            row = band.top + y
            block = choices.patches[row * size // BLOCK, x * size // BLOCK]
            best = _add_log_odds(choices, block, row, x, size, axis, log_odds)
            for label in range(LABELS):
                if not log_odds[label] > best - _HOPELESS:
                    continue
                delay, down, across = _NOWHERE, 0.0, 0.0
                if label < PATCHES_PER_BLOCK:
                    delay = delay_at(block[label], row, x, size)
                    down, across = block[label, DOWN], block[label, ACROSS]
                    # A pixel's own peak needs no label where a patch explains it.
                    if size == 1 and log_odds[label] > log_odds[OWN_PEAK] - 2:
                        gap = wrapped(delay - choices.own[row, x, 0, DELAY], axis.period)
                        if abs(gap) < _DISAGREE * axis.width:
                            log_odds[OWN_PEAK] = -math.inf
                elif label == OWN_PEAK:
                    delay = choices.own[row, x, 0, DELAY]
                if label != NO_TARGET:
                    delay = wrapped(delay - 0.5 * axis.bins, axis.period)
                option = band.options[y, x, band.option_count[y, x]]
                option[_NUMBER] = label
                option[_LOG_ODDS] = log_odds[label] - best
                option[_DELAY] = delay / axis.width
                option[_DOWN] = down * size / axis.width
                option[_ACROSS] = across * size / axis.width
                band.option_count[y, x] += 1


@inlined
def _add_log_odds(
    choices: Choices, block: Floats, row: int, column: int, size: int, axis: DelayAxis, out: Singles
) -> float:
    """Put what a cell's own photons say of each label in `out`, and return the highest."""
    height, width = choices.own.shape[:2]
    for label in range(2 * LABELS):
        out[label] = 0.0
    for r in range(row * size, min(row * size + size, height)):
        for c in range(column * size, min(column * size + size, width)):
            for patch in range(PATCHES_PER_BLOCK):
                out[patch] += choices.evidence[r, c, patch, LOG_RATIO]
            out[NO_TARGET] -= _NO_TARGET_COST
    for patch in range(PATCHES_PER_BLOCK if size == 1 else 0):
        out[patch] += _DOUBT_PER_PIXEL * min(block[patch, LOG_ODDS], 0.0)
    out[OWN_PEAK] = choices.own_log_odds[row, column] if size == 1 else -math.inf
    behind = out[LABELS:]
    # Of two layers the nearer wins everywhere, since it is credited with the photons of both.
    for near in range(PATCHES_PER_BLOCK if choices.is_layered else 0):
        for far in range(PATCHES_PER_BLOCK):
            if block[far, DELAY] - block[near, DELAY] > 2 * _DISAGREE * axis.width:
                behind[near] = max(behind[near], out[far] - _SECOND_LAYER_COST)
    best = -math.inf
    for label in range(LABELS):
        out[label] += behind[label]
        best = max(best, out[label])
    return best


@kernel
def _sample(
    band: _Band, coupling: Singles, start: Singles, sweeps: int, period: float, out: Singles
) -> None:
    """Average each label's chance over all but the first third of the sweeps."""
    rows, columns = band.option_count.shape
    random = np.uint64(band.top)
    burn_in = sweeps // 3
    for sweep in range(-1, sweeps):
        for step in range(rows * columns):
            # Alternate sweeps run backwards, so that no direction is favoured.
            cell = step if sweep & 1 else rows * columns - 1 - step
            y = int(np.int64(np.uint32(cell) // np.uint32(columns)))
            x = cell - y * columns
            if band.is_settled[y + 1, x + 1]:
                continue
            _weigh_options(band, y, x, coupling[band.top + y, x], start, sweep < 0, period)
            _count_until(band, y, x, max(sweep, burn_in), out)
            random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            draw = load(_DRAWS, np.int64(random >> np.uint64(64 - _DRAW_BITS)))
            chosen, surest = _choose(band, y, x, draw)
            place = ((y + 1) * (columns + 2) + x + 1) * LANES
            change = chosen - load(band.delay, place)
            if largest(change * change):
                store(band.delay, place, chosen)
                for down, across in NEIGHBOURS:
                    band.is_settled[y + 1 + down, x + 1 + across] = False
            band.is_settled[y + 1, x + 1] = sweep >= 0 and surest > _SETTLED
    for y in range(rows):
        for x in range(columns):
            _count_until(band, y, x, sweeps, out)
            for label in range(LABELS):
                out[y, x, label] /= sweeps - burn_in


@inlined
def _count_until(band: _Band, y: int, x: int, sweep: int, out: Singles) -> None:
    """Add a cell's latest chances to `out`, once for each sweep in which they held."""
    for option in range(band.option_count[y, x]):
        label = int(band.options[y, x, option, _NUMBER])
        out[y, x, label] += band.latest[y, x, option] * (sweep - band.since[y, x])
    band.since[y, x] = sweep


@inlined
def _weigh_options(
    band: _Band, y: int, x: int, coupling: Singles, start: Singles, is_first: bool, period: float
) -> None:
    """Put the log weights of a cell's options, given its neighbours, in `band.weights`."""
    for index in range(band.option_count[y, x]):
        option = band.options[y, x, index]
        delay, weight = option[_DELAY], spread(option[_LOG_ODDS])
        # Near the period's end, a neighbour on the same surface may be a period away.
        wraps = option[_NUMBER] != NO_TARGET and abs(delay) > 0.5 * period - 2 * _DISAGREE
        for _ in range(1 + wraps):
            if not is_first:
                for n in range(len(NEIGHBOURS)):
                    down, across = NEIGHBOURS[n]
                    place = (y + 1 + down) * band.delay.shape[1] + x + 1 + across
                    expected = delay + down * option[_DOWN] + across * option[_ACROSS]
                    weight += coupling[n] * _agreement(load(band.delay, place * LANES) - expected)
            elif len(start):
                parent = (band.top + y) // 2 * start.shape[1] + x // 2
                weight += _PARENT_COUPLING * _agreement(load(start, parent * LANES) - delay)
            delay -= np.float32(math.copysign(period, delay))
        store(band.weights, index * LANES, weight)


@inlined
def _agreement(gap: Lanes) -> Lanes:
    """1 for delays that are close, in pulse widths, falling to 0."""
    value = (_DISAGREE**2 - gap * gap) * (1 / (_DISAGREE**2 - _AGREE**2))
    value = if_less(0.0, value, value, 0.0)
    return if_less(value, 1.0, value, 1.0)


@inlined
def _choose(band: _Band, y: int, x: int, draw: Lanes) -> tuple[Lanes, float]:
    """Draw by the log weights. Return each chain's delay, and the best option's mean chance."""
    count, weights = band.option_count[y, x], band.weights
    highest = load(weights, 0)
    for option in range(1, count):
        weight = load(weights, option * LANES)
        highest = if_less(weight, highest, highest, weight)
    all_weights = spread(0.0)
    for option in range(count):
        weight = decay(highest - load(weights, option * LANES))[0]
        store(weights, option * LANES, weight)
        all_weights += weight
    chosen, surest, share = spread(band.options[y, x, 0, _DELAY]), 0.0, 1.0 / all_weights
    for option in range(count):
        chance = load(weights, option * LANES) * share
        chosen = if_less(draw, 0.0, chosen, band.options[y, x, option, _DELAY])
        draw -= chance
        band.latest[y, x, option] = total(chance) / LANES
        surest = max(surest, band.latest[y, x, option])
    return chosen, surest
