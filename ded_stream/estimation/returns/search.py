"""Where a fit leaves most detections unexplained: the place to try one more surface.

No real pulse is quite the declared one, and in a bright pixel the difference outweighs any faint
surface. So the rate may fall away from a known surface as slowly as it likes, like water held back
by the lowest point so far. Only what rises again is new.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.estimation.returns.cells import DELAYS, Sums, make_cells
from ded_stream.estimation.returns.phases import Phases
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.likelihood import detection_probability

_BOX_IN_SIGMAS = 1.4  # Either way: the box that best finds a Gaussian on a background.
_SHARE_IN_BOX = 0.8
_VALLEY_IN_SIGMAS, _SUMMIT_IN_SIGMAS = 0.75, 1.5


class Candidates(NamedTuple):
    """One for each pixel searched."""

    signal: Floats
    delay: Floats
    surprise: Floats
    """The log-likelihood ratio of its box, or 0 if no box holds too many detections."""
    distinct: Floats
    """The share of that ratio, as the fit alone would give it, that no flank can explain."""


class _Widths(NamedTuple):
    """In bins. The first three go either way from a centre."""

    box: int
    valley: int
    summit: int
    stride: int
    wraps: bool


def find_candidates(phases: Phases, sums: Sums, rows: Array, theta: Floats) -> Candidates:
    sigma, most = phases.pulse.sigma, (phases.bins - 1) // 2
    widths = _Widths(
        min(int(_BOX_IN_SIGMAS * sigma), most),
        min(int(_VALLEY_IN_SIGMAS * sigma), most),
        min(math.ceil(_SUMMIT_IN_SIGMAS * sigma), most),
        max(1, int(sigma / 2)),
        bool(phases.wraps),
    )
    cells = make_cells(phases, sums, rows, theta)
    found = Candidates(*np.zeros((4, len(rows))))
    centres = np.ascontiguousarray(np.clip(theta[:, DELAYS], 0, phases.bins - 1), np.int64)
    chances, room = detection_probability(cells.rates), np.zeros((4, phases.bins + 1))
    _search(sums, np.array(rows, np.int64), cells.edges, chances, centres, widths, room, found)
    return found


@kernel
def _search(
    sums: Sums,
    rows: Integers,
    edges: Integers,
    chances: Floats,
    centres: Integers,
    widths: _Widths,
    room: Floats,
    found: Candidates,
) -> None:
    fitted, flooded, fitted_sums, flooded_sums = room[0], room[1], room[2], room[3]
    bins = len(fitted) - 1
    for index in range(len(rows)):
        armed, detected = sums.armed[rows[index]], sums.detected[rows[index]]
        lowest = 1.0
        for cell in range(chances.shape[1]):
            lowest = min(lowest, chances[index, cell])
            for r in range(edges[index, cell], edges[index, cell + 1]):
                fitted[r] = flooded[r] = chances[index, cell]
        for centre in centres[index]:
            _flood(armed, detected, centre, lowest, widths, flooded)
        for r in range(bins):
            trials = armed[r + 1] - armed[r]
            fitted_sums[r + 1] = fitted_sums[r] + trials * fitted[r]
            flooded_sums[r + 1] = flooded_sums[r] + trials * flooded[r]

        best, place = 0.0, 0
        for r in range(0, bins, widths.stride):
            hits = _around(detected, r, widths.box, widths.wraps)
            surprise = _surprise(hits, _around(flooded_sums, r, widths.box, widths.wraps))
            if surprise > best:
                best, place = surprise, r
        if best > 0:
            hits = _around(detected, place, widths.box, widths.wraps)
            expected = _around(fitted_sums, place, widths.box, widths.wraps)
            trials = _around(armed, place, widths.box, widths.wraps) / (2 * widths.box + 1)
            found.signal[index] = (hits - expected) / trials / _SHARE_IN_BOX
            found.delay[index], found.surprise[index] = place + 0.5, best
            found.distinct[index] = best / max(_surprise(hits, expected), best)


@inlined
def _flood(
    armed: Integers, detected: Integers, centre: int, lowest: float, widths: _Widths, out: Floats
) -> None:
    """From the summit near `centre` outwards, raise `out` to the lowest rate observed so far."""
    bins, top, summit = len(armed) - 1, 0.0, centre
    for near in range(centre - widths.summit, centre + widths.summit + 1):
        r = near % bins if widths.wraps else min(max(near, 0), bins - 1)
        trials = _around(armed, r, widths.valley, widths.wraps)
        rate = _around(detected, r, widths.valley, widths.wraps) / (trials + 1)
        if rate > top:
            top, summit = rate, r
    for direction in (-1, 1):
        level, error, r = 1.0, 0.0, summit
        for step in range(bins):
            trials = _around(armed, r, widths.valley, widths.wraps)
            hits = _around(detected, r, widths.valley, widths.wraps)
            if hits < level * trials:
                level, error = hits / trials, math.sqrt(hits) / trials
            # The lowest of n windows is low by chance, by about this many standard errors.
            luck = min(0.7 * math.log1p(step / (2 * widths.valley + 1)), 3.0)
            if level <= lowest:
                break
            out[r] = max(out[r], level + luck * error)
            r = (r + direction) % bins if widths.wraps else r + direction
            if not 0 <= r < bins:
                break


@inlined
def _around(sums: Array, centre: int, half: int, wraps: bool) -> float:
    """The sum over the bins within `half` of `centre`."""
    bins, first, end = len(sums) - 1, centre - half, centre + half + 1
    total = sums[min(end, bins)] - sums[max(first, 0)]
    if wraps and first < 0:
        total += sums[bins] - sums[bins + first]
    if wraps and end > bins:
        total += sums[end - bins]
    return float(total)


@inlined
def _surprise(hits: float, expected: float) -> float:
    if not hits > expected > 0:
        return 0.0
    return hits * math.log(hits / expected) - (hits - expected)
