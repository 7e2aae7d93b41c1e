"""Whether a detector that has just recovered sees as much as one that recovered long ago.

This is a log-rank test. A detection is equally likely to end any of the waits that passed its
phase. So the share of those that had only just begun is its chance of coming early in a wait. That
needs no model of the light, and works in light so bright that no wait lasts a period.
"""

import numpy as np

from ded_stream.calibration.gaps import Gaps
from ded_stream.model.arrays import Floats, Integers

# Successive gaps of one detector, over which its light is taken to be steady. Short blocks are for
# large arrays and short dwells.
_LONG_BLOCK = 32
_SHORT_BLOCK = 8
_PAIRS_AT_ONCE = 2**16  # They fit the processor's cache.
_TIE = np.float32(1e-6)


def early_detections(
    gaps: Gaps, waits_s: Floats, widths_s: Floats, period_s: float
) -> tuple[Floats, Floats]:
    """How many waits were shorter than each width, and how many an ideal detector would give.

    A wait is the part of a gap after the dead time. Widths over half a period get zeros.
    """
    blocks = _blocks(gaps.owner)
    waits = waits_s[blocks] / period_s
    ends = (gaps.phase_s + gaps.length_s)[blocks] / period_s
    widths = (widths_s[widths_s < period_s / 2] / period_s).astype(np.float32)
    seen, expected = np.zeros((2, len(widths_s)))
    seen[: len(widths)] = np.searchsorted(np.sort(waits[waits >= 0]), widths)
    size = blocks.shape[1]
    step = _PAIRS_AT_ONCE // size**2
    for first in range(0, len(blocks), step):
        some = slice(first, first + step)
        age, weight = _first_passes(waits[some], ends[some])
        for window, width in enumerate(widths):
            expected[window] += np.vdot((age < width).astype(np.float32), weight)
    # A rate that is judged from n waits is too high by up to n / (n − 1).
    return seen, expected * (size - 1) / size


def _first_passes(waits: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Each wait's age when it first passed each detection's phase, and its share of all passes.

    Times are in periods. Both results are shaped (blocks, waits, detections).
    """
    whole, part = (each.astype(np.float32)[:, :, None] for each in np.divmod(waits, 1))
    phase = (ends % 1).astype(np.float32)
    since_last_pass = phase[:, :, None] - phase[:, None, :]
    since_last_pass += since_last_pass < -_TIE
    age = part - since_last_pass
    is_wrapped = age < 0
    passes = whole + 1 - is_wrapped
    # The wait that follows a detection starts a fixed time after it, and so is no witness to it.
    has_passed = (passes > 0) & ~np.eye(waits.shape[1], k=1, dtype=bool)
    all_passes = np.maximum((passes * has_passed).sum(axis=1), 1)
    return age + is_wrapped, has_passed * ((waits >= 0) / all_passes)[:, None, :]


def _blocks(owner: Integers) -> Integers:
    """The indices of whole blocks of gaps that have one owner, shaped (blocks, gaps)."""
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    has_long = np.count_nonzero(place >= _LONG_BLOCK) > len(place) / 4
    size = _LONG_BLOCK if has_long else _SHORT_BLOCK
    return np.flatnonzero(place % size == size - 1)[:, None] - np.arange(size)
