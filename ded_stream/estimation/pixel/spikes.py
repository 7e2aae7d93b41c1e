"""Finds a peak too narrow to be the pulse: a stray reflection, or crosstalk in the electronics."""

import math
from typing import NamedTuple

from ded_stream.compiled import subroutine
from ded_stream.estimation.pixel.rates import Theta
from ded_stream.estimation.pixel.running_totals import Pixel, reveal
from ded_stream.estimation.pixel.tables import SPIKE_SURROUNDINGS_IN_SIGMAS, CheckTables
from ded_stream.estimation.pixel.workspace import Workspace
from ded_stream.estimation.simd.elementary import decay, log
from ded_stream.estimation.simd.vectors import (
    LANES,
    if_less,
    lane_numbers,
    largest,
    load,
    rises,
    spread,
    total,
)

_EVIDENCE = 7.0  # A log-likelihood ratio.
_LEAST_PHOTONS = 5  # Fewer cannot give that much.
_LEAST_SIGMA = 1.5  # In bins. Nothing can look narrower than a pulse that is narrower still.


class Spike(NamedTuple):
    """A range of bins."""

    first: int
    end: int


NO_SPIKE = Spike(0, 0)


@subroutine
def find_spike(
    theta: Theta, pixel: Pixel, work: Workspace, sigma: float, checks: CheckTables
) -> Spike:
    """The bins of a spike under the fitted pulse, if there is one.

    A spike is a window of σ/2 that holds far more than its share of the detections around it.
    """
    if pixel.detected < _LEAST_PHOTONS or sigma < _LEAST_SIGMA:
        return NO_SPIKE
    width = int(sigma / 2 + 0.5)
    totals = work.totals
    bins = len(work.excess) - 1
    around = SPIKE_SURROUNDINGS_IN_SIGMAS * sigma
    first = max(math.ceil(theta.delay - around), 0)
    end = min(math.ceil(theta.delay + around), bins)
    if end - first < 2 * width:
        return NO_SPIKE
    reveal(totals, pixel, first, end)
    photons = totals.detected[end] - totals.detected[first]
    entry = len(checks.core) // 2 - math.floor(theta.delay + 0.5) + width // 2

    strongest = place = spread(0.0)
    for r in range(first, end - width + 1, LANES):
        background = theta.background * load(work.shape, r + width // 2)
        chance = decay(theta.signal * load(checks.core, entry + r) + background)[1]
        expected = chance * rises(totals.armed, r, width)
        hits = if_less(lane_numbers(), end - width + 1 - r, rises(totals.detected, r, width), 0.0)
        hits = if_less(2.0 * expected, hits, hits, 0.0)
        if total(if_less(hits, _LEAST_PHOTONS, 0.0, 1.0)) == 0:
            continue
        others = (photons + 1e-3) - hits
        evidence = hits * log(hits / expected) + others * log(others / (photons - expected))
        evidence = if_less(hits, _LEAST_PHOTONS, 0.0, evidence)
        place = if_less(strongest, evidence, lane_numbers() + r, place)
        strongest = if_less(strongest, evidence, evidence, strongest)
    if largest(strongest) < _EVIDENCE:
        return NO_SPIKE
    start = int(largest(if_less(strongest, largest(strongest), 0.0, place)))
    return Spike(max(start - width // 2, 0), min(start + width + width // 2, bins))
