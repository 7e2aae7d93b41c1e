"""Whether an array's values look like counts per bin, or like photon times.

Neighbouring counts are small, or differ by counting noise, or follow a smooth pulse. Photon times
do none of this: they come in no order, or sorted, and fillers stand where a photon is missing.
"""

import math
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ded_stream.files.readers.layouts.names import is_counts_name, is_time_name
from ded_stream.files.readers.variables import Numbers, Stored, Value, long_axes, piece
from ded_stream.model.arrays import Array, Floats

SAMPLE = 2**14

_MAX_LINE = 2**20
_MAX_VALUES = 2**18
_FEWEST_NOISY_BINS = 16
_PEAK_BINS = 3  # A pulse that is narrower than a bin fills no more than these.

Sign = Literal["small", "peak", "noise", "steady"]


def even_step(value: Value) -> float | None:
    """The step of a row or column that rises evenly, as an axis does."""
    if not isinstance(value, np.ndarray | Stored) or len(long_axes(value)) != 1 or value.size < 4:
        return None
    sample = piece(value, 0, SAMPLE).astype(np.float64)
    if not np.all(np.isfinite(sample)):
        return None
    step = (sample[-1] - sample[0]) / (len(sample) - 1)
    stray = np.abs(sample - sample[0] - step * np.arange(len(sample))).max()
    return float(f"{step:.6g}") if stray < 0.3 * step else None  # Printing rounds the times.


def is_jittered(vector: Numbers) -> bool:
    """Whether its steps vary as a bright return's detections do. Rounding leaves only a few."""
    steps = np.diff(piece(vector, 0, SAMPLE).astype(np.float64))
    return bool(
        len(np.unique(steps)) > max(8, len(steps) / 4) and steps.std() > 1e-5 * steps.mean()
    )


def rises(sample: Array) -> bool:
    """Nearly always, that is: two photons may be out of order."""
    falls = np.sum(sample[1:] < sample[:-1])
    steps = np.sum(sample[1:] > sample[:-1])
    return bool(falls <= 0.05 * steps and steps >= 0.25 * len(sample))


def is_sorted(sample: Array) -> bool:
    """Whether it rises, if only now and then, as sorted times do when many share a tick."""
    steps = np.sum(sample[1:] > sample[:-1])
    return rises(sample) or bool(steps >= 6 and np.all(sample[1:] >= sample[:-1]))


def lists_bins(vector: Numbers) -> bool:
    """Whether it rises like a time axis with gaps: by its least step, several times running."""
    gaps = np.diff(piece(vector, 0, _MAX_LINE).astype(np.float64))
    if len(gaps) < 4 or not np.all(np.isfinite(gaps)) or gaps.min() <= 0:
        return False
    is_least = gaps < 1.2 * gaps.min()
    return bool(np.any(is_least[2:] & is_least[1:-1] & is_least[:-2]))


def is_gapped_histogram(times: Numbers, counts: Numbers) -> bool:
    """Bins are empty only where the rate is low, so counts are few beside a gap, and peak apart."""
    if not lists_bins(times):
        return False
    gaps = np.diff(piece(times, 0, _MAX_LINE).astype(np.float64))
    values = piece(counts, 0, _MAX_LINE).astype(np.float64)
    is_gap = np.pad(gaps > 1.5 * gaps.min(), 1, constant_values=True)
    beside_gap = is_gap[1:] | is_gap[:-1]
    if beside_gap.sum() <= 2 or beside_gap.all() or not values.min() > 0:
        return False
    low = values[beside_gap]
    high = values[~beside_gap]
    has_peak = high.max() > 1.5 * low.max() or high.mean() > 2 * np.median(low)
    return bool(np.median(low) <= 8 and high.max() > 3 and has_peak)


def looks_like_counts(name: str, array: Numbers, axes: list[int] | None = None) -> bool:
    """Along any of `axes`. The name decides how much evidence it takes."""
    filler = likely_filler(array)
    signs: set[Sign] = set()
    for axis in reversed(axes or long_axes(array)):
        lines = lines_along(array, axis)
        if is_padded(lines, filler):
            return False
        is_longest = array.shape[axis] >= 2 * max(np.delete(array.shape, axis), default=0)
        signs |= _signs(lines, is_longest=bool(is_longest))
        if is_longest and axis == len(array.shape) - 1 and "peak" in signs:
            break  # Across a slanted surface, a pulse's edge can look like padding.
    if filler is not None and filler > 3:
        return False
    if is_counts_name(name):
        return bool(signs)
    return bool(signs & ({"small", "peak"} if is_time_name(name) else {"small", "peak", "noise"}))


def lines_along(array: Numbers, axis: int) -> Floats:
    """A sample from the middle of the array, shaped (lines, places along the axis)."""
    length = min(array.shape[axis], _MAX_LINE)
    room = max(1, _MAX_VALUES // max(length, 1))
    index = [slice(0, length)] * len(array.shape)
    others = sorted(set(range(len(array.shape))) - {axis}, key=array.shape.__getitem__)
    for done, other in enumerate(others):
        width = max(1, min(array.shape[other], int(room ** (1 / (len(others) - done)))))
        start = (array.shape[other] - width) // 2
        index[other] = slice(start, start + width)
        room //= width
    return np.moveaxis(array[tuple(index)], axis, -1).reshape(-1, length).astype(np.float64)


def likely_filler(array: Numbers) -> float | None:
    """NaN, or the least or greatest value, if it is far too common to be a time."""
    values = lines_along(array, int(np.argmax(array.shape))).ravel()
    if np.isnan(values).any():
        return math.nan
    levels, uses = np.unique(values, return_counts=True)
    if len(levels) < 2:
        return None
    if uses[-1] > max(0.05 * len(values), 10 * uses[-2]) and levels[-1] > np.median(levels):
        return float(levels[-1])
    return float(levels[0]) if levels[0] <= 0 and uses[0] > 3 * uses[1] else None


def is_padded(lines: Floats, filler: float | None) -> bool:
    """Whether these are lists of several lengths, each filled up at one end."""
    if filler is None:
        return False
    empty = np.isnan(lines) | (lines == filler)
    filled = ~empty.all(axis=1)
    for step in (1, -1):
        order = empty[filled, ::step]
        only_at_end = ~np.any(order[:, :-1] & ~order[:, 1:], axis=1)
        lengths = np.sum(~order[only_at_end], axis=1)
        # Not every line, since a photon's time may equal the filler.
        if len(np.unique(lengths)) >= 3 and only_at_end.mean() > 0.7:
            return filler != 0 or not _fade_out(lines[filled, ::step][only_at_end], lengths)
    return False


def _fade_out(lines: Floats, lengths: Array) -> bool:
    """Whether the last value before the zeros is small, as on a pulse's flank."""
    cut = lengths < lines.shape[1]
    last = lines[cut, lengths[cut] - 1]
    return bool(np.mean((last <= 3) | (10 * last < lines[cut].max(axis=1))) > 0.5)


def _signs(lines: Floats, *, is_longest: bool) -> set[Sign]:
    """What speaks for these lines being histograms."""
    lines = np.nan_to_num(lines, nan=0, posinf=0, neginf=0).clip(-1e100, 1e100)
    lines = lines - lines.min(initial=0)
    if _are_small(lines):
        return {"small"}
    if _have_one_pulse(lines):
        return {"peak"}
    lit = lines > 0
    paired = lit[:, 1:] & lit[:, :-1]
    first = lines[:, :-1][paired]
    second = lines[:, 1:][paired]
    signs: set[Sign] = {"steady"} if np.median(lines[lit]) <= 8 else set()
    if len(first) < 8 or np.sum(second < first) < 0.02 * np.sum(second > first):
        return signs
    roughness = np.mean((first - second) ** 2) / 2
    if roughness < (0.3 * first.mean()) ** 2:
        signs.add("steady")
    means = lines.sum(axis=1, keepdims=True) / np.maximum(lit.sum(axis=1, keepdims=True), 1)
    variance = np.mean((lines - means)[:, 1:][paired] ** 2)
    is_smooth = roughness < variance * (0.6 if len(first) >= 100 else 0.35)
    if is_smooth and lines.max() > 2 * np.quantile(lines[lit], 0.25):
        signs.add("peak")
    if (is_smooth and (is_longest or _have_counting_floor(first, second))) or (
        _differ_by_counting_noise(lines, paired) and not _have_strays(lines)
    ):
        signs.add("noise")
    return signs


def _are_small(lines: Floats) -> bool:
    """Whether most bins hold a few photons, which may be scaled or shared between bins."""
    values = lines[lines > 0]
    has_gaps = len(values) < 0.95 * lines.size
    if len(values) < 16 and 2 * len(values) <= lines.size:
        return True
    if np.mean(np.isin(values, np.arange(1, 4) * (values.min() if has_gaps else 1))) > 0.3:
        return True
    totals = lines.sum(axis=1)
    totals = totals[totals > 0.5]
    if not len(totals) or np.all(values == np.rint(values)):
        return False
    return bool(values.min() < 1 and np.mean(np.abs(totals - np.rint(totals)) < 1e-3) > 0.9)


def _have_one_pulse(lines: Floats) -> bool:
    """Whether most lines are far lower everywhere than in one short stretch."""
    bright = lines > np.maximum(3, 5 * np.median(lines, axis=1, keepdims=True))
    starts = np.sum(bright[:, 1:] & ~bright[:, :-1], axis=1)
    single = (starts == 1) & ~bright[:, 0] & ~bright[:, -1] & (bright.mean(axis=1) < 0.5)
    return bool(lines.shape[1] >= 16 and single.mean() > 0.7)


def _differ_by_counting_noise(lines: Floats, paired: Array) -> bool:
    if lines.shape[1] < _FEWEST_NOISY_BINS:
        return False
    floor = lines < np.partition(lines, -_PEAK_BINS, axis=1)[:, -_PEAK_BINS, None]
    kept = paired & floor[:, 1:] & floor[:, :-1]
    first = lines[:, :-1][kept]
    second = lines[:, 1:][kept]
    are_whole = np.all(first == np.rint(first))
    return bool(
        len(first) and are_whole and 0.5 < np.mean((first - second) ** 2 / (first + second)) < 3
    )


def _have_counting_floor(first: Floats, second: Floats) -> bool:
    """Whether the neighbours that differ least do so by counting noise, which gives 0.15 here."""
    return bool(0.07 < np.quantile((first - second) ** 2 / (first + second), 0.3) < 1)


def _have_strays(lines: Floats) -> bool:
    """Whether lone values lie far from their neighbours, as background does among a return's times.

    A return's times scatter about as counts do. But counts stray only upwards, at a few pulses.
    """
    middle = np.median(sliding_window_view(lines, 5, axis=1), axis=-1)
    excess = (lines[:, 2:-2] - middle) / np.sqrt(middle + 1)
    above = np.sum((middle >= 30) & (excess > 6), axis=1)
    return bool(np.mean(excess < -6) > 1e-3 or np.mean(above > _PEAK_BINS) > 0.5)


def spike_width(counts: Array, widest: int = 1) -> int:
    """How many of the first counts, up to `widest`, stand far above the trend of the next ones."""
    for width in range(min(widest, len(counts) - 3), 0, -1):
        least = float(counts[:width].min())
        following = counts[width : width + 3].astype(np.float64)
        inner = following[0]
        margin = 6 * math.sqrt(least + inner) + 3 * np.abs(following - inner).max()
        if least > 1.5 * inner and least - inner > margin:
            return width
    return 0
