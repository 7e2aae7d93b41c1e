"""The published pilot's matched filter: the best of all whole-numbered delays, found exactly.

Delays are tried in blocks. A block is passed over if even its ceiling, which pairs every positive
value with the most that the pulse could weigh it, is below a match already found.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.running_totals import RunningTotals
from ded_stream.estimation.simd.vectors import LANES, if_less, largest, load, spread, store, total
from ded_stream.model.arrays import Floats, Integers, Singles
from ded_stream.model.pulse import Pulse
from ded_stream.model.rates import Lidar

_VECTORS = 4
_BLOCK = _VECTORS * LANES
MARGIN = 2 * _BLOCK
"""The zeros needed on either side of a profile."""


class Filter(NamedTuple):
    """The pulse at whole-numbered delays."""

    shares: Floats
    """Entry r - j + bins - 1 is the share of bin r at delay j."""
    rough_shares: Singles
    stretches: Integers
    """Rows of (first, end): where `shares` is not zero."""
    lags: Integers
    """The vectors of a profile that a block's pulses touch, counted from the block's first."""
    weights: Floats
    """For each of those, the greatest share that any of its bins gets."""


class Matches(NamedTuple):
    """Room for one search."""

    by_delay: Singles
    positive_by_vector: Floats
    ceiling_by_block: Floats


@lru_cache(maxsize=16)
def make_filter(pulse: Pulse, bins: int, period: float) -> Filter:
    shares = Lidar(pulse, 2 * bins - 1, period).template(bins - 1)[0]
    edges = np.flatnonzero(np.diff(shares > 0, prepend=False, append=False))
    vectors = -(-bins // LANES)
    aligned = np.pad(shares, (vectors * LANES - bins + 1, vectors * LANES - bins))
    peaks = np.pad(aligned.reshape(-1, LANES).max(axis=1), _VECTORS)
    weights = sliding_window_view(peaks, _VECTORS + 1).max(axis=1)
    return Filter(
        shares,
        np.pad(shares, (0, LANES)).astype(np.float32),
        edges.astype(np.int64).reshape(-1, 2),
        np.flatnonzero(weights).astype(np.int64) - vectors,
        weights[weights > 0],
    )


def make_matches(bins: int) -> Matches:
    by_delay = np.empty(bins + _BLOCK, np.float32)
    return Matches(by_delay, np.empty(-(-bins // LANES)), np.empty(-(-bins // _BLOCK)))


@subroutine
def best_match(
    centred: Singles,
    level: float,
    totals: RunningTotals,
    bins: int,
    pulse: Filter,
    matches: Matches,
) -> tuple[int, float]:
    """The delay at which the pulse best matches the smoothed rates less `level`, and that match.

    Where float32 cannot tell two delays apart, float64 decides, from the counts.
    """
    ceilings, by_delay = matches.ceiling_by_block, matches.by_delay
    likeliest = _find_ceilings(centred, pulse, matches)
    close = -math.inf
    for turn in range(len(ceilings)):
        block = likeliest + turn - len(ceilings) * (likeliest + turn >= len(ceilings))
        if ceilings[block] >= close:
            top = _correlate(centred, block * _BLOCK, bins, pulse, by_delay)
            close = max(close, top - 1e-5 * abs(top) - 1e-6 * level)

    delay, best = -1, -math.inf
    for block in range(len(ceilings)):
        if ceilings[block] < close:
            continue
        for j in range(block * _BLOCK, min((block + 1) * _BLOCK, bins)):
            if by_delay[j] < close:
                continue
            if delay < 0:
                delay = j
                continue
            if best == -math.inf:
                best = _exact_match(delay, level, totals, bins, pulse)
            match = _exact_match(j, level, totals, bins, pulse)
            if match > best:
                delay, best = j, match
    return delay, float(by_delay[delay])


@inlined
def _find_ceilings(centred: Singles, pulse: Filter, matches: Matches) -> int:
    """Fill in each block's ceiling, and return the block with the highest."""
    positive, ceilings = matches.positive_by_vector, matches.ceiling_by_block
    for vector in range(len(positive)):
        value = load(centred, MARGIN + vector * LANES)
        positive[vector] = total(if_less(0.0, value, value, 0.0))
    likeliest = 0
    for block in range(len(ceilings)):
        ceiling = 0.0
        for i in range(len(pulse.lags)):
            vector = block * _VECTORS + pulse.lags[i]
            if 0 <= vector < len(positive):
                ceiling += pulse.weights[i] * positive[vector]
        ceilings[block] = ceiling
        if ceiling > ceilings[likeliest]:
            likeliest = block
    return likeliest


@inlined
def _correlate(centred: Singles, j: int, bins: int, pulse: Filter, by_delay: Singles) -> float:
    """Match the block of delays from j, and return the best. Taps `LANES` apart share loads."""
    one = two = three = four = spread(0.0)
    shift = MARGIN + j - (bins - 1)
    for stretch in range(len(pulse.stretches)):
        first = max(pulse.stretches[stretch, 0], bins - j - _BLOCK)
        end = min(pulse.stretches[stretch, 1], 2 * bins - 1 - j)
        for tap in range(first, min(first + LANES, end)):
            a = load(centred, shift + tap)
            b = load(centred, shift + tap + LANES)
            c = load(centred, shift + tap + 2 * LANES)
            while tap < end:
                d = load(centred, shift + tap + 3 * LANES)
                share = pulse.rough_shares[np.uint64(tap)]
                one, two = one + share * a, two + share * b
                three, four = three + share * c, four + share * d
                a, b, c, tap = b, c, d, tap + LANES
    for vector, match in enumerate((one, two, three, four)):
        store(by_delay, j + vector * LANES, match)
    for past_the_end in range(bins, j + _BLOCK):
        by_delay[past_the_end] = -math.inf
    top = -math.inf
    for vector in range(_VECTORS):
        top = max(top, largest(load(by_delay, j + vector * LANES)))
    return top


@inlined
def _exact_match(
    delay: int, level: float, totals: RunningTotals, bins: int, pulse: Filter
) -> float:
    match, shift = 0.0, bins - 1 - delay
    for stretch in range(len(pulse.stretches)):
        first, end = pulse.stretches[stretch, 0], pulse.stretches[stretch, 1]
        for r in range(max(first - shift, 0), min(end - shift, bins)):
            trials = totals.armed[r + 1] - totals.armed[r]
            hits = totals.detected[r + 1] - totals.detected[r]
            match -= (math.log1p(-(hits + 0.5) / (trials + 1)) + level) * pulse.shares[r + shift]
    return match
