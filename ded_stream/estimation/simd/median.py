"""An exact median that only counts values, and so can take them `LANES` at a time."""

import math

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.simd.vectors import LANES, if_less, largest, load, spread, total
from ded_stream.model.arrays import Singles


@subroutine
def median(values: Singles, count: int, guess: float) -> float:
    """Of the first `count` values, which must be finite. Pad them with infinity."""
    least, most = spread(math.inf), spread(-math.inf)
    for r in range(0, count, LANES):
        value = load(values, r)
        least = if_less(value, least, value, least)
        value = if_less(value, math.inf, value, -math.inf)
        most = if_less(most, value, value, most)

    # The lower median is from `low` to `high`. These are values, so each round drops at least one.
    low, high = -largest(0.0 - least), largest(most)
    half, under_low, up_to_high, caution = (count + 1) // 2, 0.0, float(count), 0.0
    while low < high:
        pivot = np.float32(guess if low <= np.float32(guess) < high else low)
        number, below, above = _split(values, count, pivot)
        if number == half and count % 2 == 0:
            return (below + above) / 2
        if number >= half:
            high, up_to_high = below, number
        else:
            low, under_low = above, number
        # Interpolate at first. If that is slow to close in, turn to bisection.
        share, caution = (half - under_low) / (up_to_high - under_low), min(caution + 0.02, 0.5)
        guess = low + (high - low) * min(max(share, caution), 1 - caution)
    return float(high)


@inlined
def _split(values: Singles, count: int, pivot: np.float32) -> tuple[float, float, float]:
    """How many values are at most `pivot`, the greatest of them, and the least of the others."""
    number, below, above = spread(0.0), spread(-math.inf), spread(math.inf)
    for r in range(0, count, LANES):
        value = load(values, r)
        number += if_less(pivot, value, 0.0, 1.0)
        small = if_less(pivot, value, -math.inf, value)
        large = if_less(pivot, value, value, math.inf)
        below, above = if_less(below, small, small, below), if_less(large, above, large, above)
    return total(number), largest(below), -largest(0.0 - above)
