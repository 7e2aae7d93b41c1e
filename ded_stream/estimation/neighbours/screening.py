"""Which pixels have no peak of their own. Fitting one to each would take half of the time."""

import math

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.estimation.pixel.running_totals import (
    CountSource,
    Pixel,
    RunningTotals,
    load_pixel,
    make_totals,
    reveal,
    source_of_counts,
)
from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.estimation.simd.vectors import LANES, if_less, largest, rises
from ded_stream.estimation.threads import Ranges, share_pixels
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.counts import Counts

_WINDOW = 3.5  # In pulse σ.
_BEYOND_CHANCE = 1.0  # In log odds. A valid peak has over 3.
_FEWEST_PHOTONS, _MOST_PHOTONS = 8, 500  # With fewer a fit is quick; with more it is seldom idle.


def find_flat_pixels(counts: Counts, model: PixelModel, threads: int) -> Floats:
    """Return (pixels, 2): the sums of S_r and N_r of a pixel that looks flat, or else NaN."""
    sums = np.full((len(counts.photons), 2), np.nan)
    window = max(round(_WINDOW * model.pulse.sigma), 2)
    source = source_of_counts(counts, model.excluded)
    is_asked = (counts.photons >= _FEWEST_PHOTONS) & (counts.photons <= _MOST_PHOTONS)
    is_asked &= model.background is None and model.bins >= 8 * window

    def screen(ranges: Ranges) -> None:
        totals = make_totals(model.bins)
        for first, end in ranges:
            _screen(first, end, source, is_asked, totals, model.bins, window, sums)

    share_pixels(screen, len(sums), threads)
    return sums


@kernel
def _screen(
    first: int,
    end: int,
    source: CountSource,
    is_asked: Array,
    totals: RunningTotals,
    bins: int,
    window: int,
    out: Floats,
) -> None:
    log_ratio = math.log(bins / window) + _BEYOND_CHANCE
    for index in range(first, end):
        if not is_asked[index]:
            continue
        pixel = load_pixel(source, index, totals, bins)
        # Only where few periods fire are the counts nearly Poisson.
        is_faint = 0 < pixel.detected * 100 < pixel.armed
        if is_faint and not _has_peak(pixel, totals, bins, window, log_ratio):
            out[index, 0] = pixel.detected
            out[index, 1] = pixel.armed


@inlined
def _has_peak(
    pixel: Pixel, totals: RunningTotals, bins: int, window: int, log_ratio: float
) -> bool:
    """Whether a window that starts at a detection has this log-likelihood ratio."""
    rate, runs, last = pixel.detected / pixel.armed, totals.runs, bins - window
    reveal(totals, pixel, last, bins)
    if _is_peak(totals, last, window, rate, log_ratio):
        return True
    for run in range(pixel.runs - 1):
        start, detected = runs[run, 0], runs[run + 1, 3] - runs[run, 3]
        if detected and start < last:
            reveal(totals, pixel, start, start + window)
            if _is_peak(totals, start, window, rate, log_ratio):
                return True
    for first in range(0, 0 if pixel.runs else last, LANES):
        # A bound that needs no logarithm rules out most windows.
        mean = rate * rises(totals.armed, first, window)
        excess = rises(totals.detected, first, window) - mean - 1.0
        if largest(if_less(0.0, excess, excess * excess - 1.5 * log_ratio * mean, 0.0)) > 0:
            for start in range(first, min(first + LANES, last)):
                is_lit = totals.detected[start + 1] > totals.detected[start]
                if is_lit and _is_peak(totals, start, window, rate, log_ratio):
                    return True
    return False


@inlined
def _is_peak(totals: RunningTotals, start: int, window: int, rate: float, log_ratio: float) -> bool:
    seen = totals.detected[start + window] - totals.detected[start]
    mean = rate * (totals.armed[start + window] - totals.armed[start])
    return bool(seen > mean + 1 and seen * math.log(seen / mean) - seen + mean > log_ratio)
