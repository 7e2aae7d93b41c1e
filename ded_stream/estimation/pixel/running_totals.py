"""One pixel's counts, from any storage, as running totals of N_r and S_r.

The totals are exact integers, so nothing computed from them depends on the storage. Those of a
sparse pixel are kept as runs of equal bins, and written out only where they are asked for.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.simd.vectors import LANES, add_up, aligned_zeros, prefetch
from ded_stream.model.arrays import Array, Column, Integers, read_only
from ded_stream.model.bins import Bins
from ded_stream.model.counts import HIT, STEP_DOWN, STEP_UP, Counts, Dense

MAX_TOTAL, MAX_TRIALS = 2**60, 2**50
"""The limits of N_r × bins, and of N_r."""

_HISTOGRAMS, _DENSE, _SPARSE = 0, 1, 2
_START, _ARMED, _ARMED_BEFORE, _DETECTED_BEFORE = range(4)  # The columns of a run.
_SIGNED = np.int8, np.int16, np.int32
_BINS_AN_ENTRY = 64  # With fewer, going through every bin is quicker than sorting the entries.
_FEW_CHANGES = 12


class CountSource(NamedTuple):
    """Every kind of storage under one type, so that one compiled kernel reads them all.

    What is unused is empty.
    """

    kind: int
    hits: Array
    """The bytes of S_r, a row a pixel. The length of a row tells the integers' width."""
    trials: Array
    """The same of N_r (histograms), or of its steps (dense)."""
    starts: Integers
    entries: Column
    base: Integers
    ready_bin: Column
    """Where the mask of a detection in each bin ends."""
    ready_lap: Column
    """How many periods later that is."""
    masks: Integers
    """For dense counts: see `_mask_stretches`."""
    excluded: Integers
    """Rows of (first, end): bins that are read as never armed."""


class RunningTotals(NamedTuple):
    """Room for one pixel. `armed[r]` and `detected[r]` are sums over the bins before r."""

    armed: Integers
    detected: Integers
    runs: Integers
    entries: Integers


class Pixel(NamedTuple):
    """The sums of N_r and S_r, and the number of runs: 0 if all totals are written out."""

    armed: int
    detected: int
    runs: int


def _empty(dtype: type, *shape: int) -> Array:
    return read_only(np.empty(shape or 0, dtype))


_NOTHING = CountSource(
    _HISTOGRAMS,
    _empty(np.int8, 0, 0),
    _empty(np.int8, 0, 0),
    _empty(np.int64),
    _empty(np.uint32),
    _empty(np.int64),
    _empty(np.uint32),
    _empty(np.uint32),
    _empty(np.int64, 0, 0),
    _empty(np.int64, 0, 0),
)


def source_of_histograms(armed: Array, detected: Array) -> CountSource:
    """From two (pixels, bins) arrays. Contiguous ones of signed integers are not copied."""
    return _NOTHING._replace(hits=_bytes_of(detected), trials=_bytes_of(armed))


def _bytes_of(rows: Array) -> Array:
    signed = next((dtype for dtype in _SIGNED if np.can_cast(rows.dtype, dtype)), np.int64)
    return _plain(rows, signed).view(np.int8)


def source_of_counts(counts: Counts, excluded: tuple[tuple[int, int], ...] = ()) -> CountSource:
    """From a counter's window, without copying it."""
    source = _layout_of(counts.bins, excluded)._replace(base=_plain(counts.base, np.int64))
    if isinstance(counts.cells, Dense):
        hits, steps = _bytes_of(counts.cells.detected), _bytes_of(counts.cells.steps)
        return source._replace(kind=_DENSE, hits=hits, trials=steps)
    starts, entries = counts.cells
    return source._replace(
        kind=_SPARSE, starts=_plain(starts, np.int64), entries=_plain(entries, np.uint32)
    )


@lru_cache(maxsize=16)
def _layout_of(bins: Bins, excluded: tuple[tuple[int, int], ...]) -> CountSource:
    """The part that is the same in every frame."""
    lap, ready = np.divmod(bins.rearm, bins.count)
    return _NOTHING._replace(
        ready_bin=_plain(ready, np.uint32),
        ready_lap=_plain(lap, np.uint32),
        masks=_mask_stretches(bins.rearm),
        excluded=_plain(np.reshape(excluded, (-1, 2)), np.int64),
    )


def _mask_stretches(rearm: Integers) -> Integers:
    """Rows of (first, end, oldest, pace, laps), which tell the detections that mask each bin.

    For bin `first + i`, those are all since the start of bin `oldest + pace * i`, `laps` periods
    before. There are few rows, so the masks follow from running totals without a look-up a bin.
    """
    bins = len(rearm)
    ahead, after_first = np.divmod(np.arange(bins) - rearm[0], bins)
    oldest = np.searchsorted(rearm, rearm[0] + after_first, side="right")
    pace = np.diff(oldest, append=0)
    first = np.flatnonzero(np.append(True, np.diff(pace) | np.diff(ahead)))
    rows = first, np.append(first[1:], bins), oldest[first], pace[first], -ahead[first]
    return _plain(np.column_stack(rows), np.int64)


def _plain(array: Array, dtype: type) -> Array:
    return read_only(np.require(array, dtype, ["C", "A"]))


def make_totals(bins: int) -> RunningTotals:
    most = 3 * (bins // _BINS_AN_ENTRY) + 2
    armed, detected = (aligned_zeros(bins + 1 + LANES, np.int64, at=1) for _ in range(2))
    return RunningTotals(
        armed, detected, np.empty((2 * most, 4), np.int64), np.empty(most, np.int64)
    )


@inlined
def load_pixel(source: CountSource, index: int, totals: RunningTotals, bins: int) -> Pixel:
    """Read one pixel into `totals`. Its `armed` is negative if the counts are impossible."""
    if source.kind != _SPARSE:
        pixel = _add_rows(index, source, totals, bins)
    else:
        entries = source.entries[source.starts[index] : source.starts[index + 1]]
        if len(entries) <= bins // _BINS_AN_ENTRY and len(source.excluded) == 0:
            return _find_runs(entries, source.base[index], source, totals)
        pixel = _scatter(entries, source.base[index], source, totals)
    if len(source.excluded) == 0:
        return pixel
    armed = _exclude(totals.armed, source.excluded, bins)
    return Pixel(armed, _exclude(totals.detected, source.excluded, bins), 0)


@subroutine
def _exclude(sums: Integers, ranges: Integers, bins: int) -> int:
    """Take ranges of bins out of running totals. Returns the last total."""
    for row in range(len(ranges)):
        first, end = ranges[row, 0], ranges[row, 1]
        before = sums[first]
        lost = sums[end] - before
        for r in range(np.uint64(first), np.uint64(end)):
            sums[r] = before
        for r in range(np.uint64(end), np.uint64(bins + 1)):
            sums[r] -= lost
    return int(sums[bins])


@inlined
def reveal(totals: RunningTotals, pixel: Pixel, first: int, end: int) -> None:
    """Make sure that the totals before bins `first` to `end`, inclusive, are written out."""
    if pixel.runs:
        run = _run_at(totals.runs, pixel.runs, first)
        for r in range(first, end + 1):
            run += totals.runs[run + 1, _START] <= r
            _write_out(totals, run, r)


@inlined
def reveal_each(totals: RunningTotals, pixel: Pixel, edges: Column) -> None:
    """The same for a list of bins, which rises but for the period's wrap."""
    if pixel.runs:
        run = _run_at(totals.runs, pixel.runs, edges[0])
        for r in edges:
            if r < totals.runs[run, _START]:
                run = 0
            while totals.runs[run + 1, _START] <= r:
                run += 1
            _write_out(totals, run, r)


@inlined
def list_lit_cells(
    totals: RunningTotals, pixel: Pixel, width: int, cells: int, lit: Integers
) -> int:
    """List the cells that hold a detection, in order, perhaps twice over. Return how many."""
    count = 0
    if pixel.runs:
        for run in range(pixel.runs - 1):
            if totals.runs[run + 1, _DETECTED_BEFORE] > totals.runs[run, _DETECTED_BEFORE]:
                lit[count] = min(totals.runs[run, _START] // width, cells - 1)
                count += 1
        return count
    for cell in range(cells):
        after = totals.detected[(cell + 1) * width] if cell < cells - 1 else pixel.detected
        lit[count] = cell
        count += after > totals.detected[cell * width]
    return count


@inlined
def _run_at(runs: Integers, count: int, r: int) -> int:
    run = 0
    while count > 1:
        half = count >> 1
        run += half * (runs[run + half, _START] <= r)
        count -= half
    return run


@inlined
def _write_out(totals: RunningTotals, run: int, r: int) -> None:
    row, at = totals.runs[np.uint64(run)], np.uint64(r)
    totals.armed[at] = row[_ARMED_BEFORE] + row[_ARMED] * (r - row[_START])
    totals.detected[at] = row[_DETECTED_BEFORE]


@inlined
def _accumulate(values: Array, sums: Integers) -> int:
    """Running sums, perhaps in place. Returns the last."""
    carry, whole = 0, len(values) & -LANES
    for r in range(0, whole, LANES):
        # If `values` is a pixel's row, the next pixel's follows it, and can arrive meanwhile.
        prefetch(values, len(values) + r)
        prefetch(values, len(values) + r + LANES // 2)
        carry = add_up(values, r, sums, carry)
    for r in range(whole, len(values)):
        sums[r] = carry = carry + values[r]
    return carry


@subroutine
def _accumulate_bytes(row: Array, sums: Integers) -> int:
    """The same for a row of `Source`."""
    if len(row) == len(sums):
        return _accumulate(row, sums)
    if len(row) == 2 * len(sums):
        return _accumulate(row.view(np.int16), sums)
    if len(row) == 4 * len(sums):
        return _accumulate(row.view(np.int32), sums)
    return _accumulate(row.view(np.int64), sums)


@subroutine
def _add_rows(index: int, source: CountSource, totals: RunningTotals, bins: int) -> Pixel:
    """From S_r, with N_r or, if the source is dense, its explicit steps."""
    before, after = totals.detected, totals.detected[1 : bins + 1]
    armed = totals.armed[1 : bins + 1]
    all_trials = _accumulate_bytes(source.trials[index], armed)
    all_hits = _accumulate_bytes(source.hits[index], after)
    if source.kind == _HISTOGRAMS:
        bits = 0
        for r in range(bins):
            hits = after[r] - before[r]
            bits |= hits | (armed[r] - totals.armed[r] - hits)
        possible = 0 <= bits <= min(MAX_TOTAL // bins, MAX_TRIALS)
        return Pixel(all_trials if possible else -1, all_hits, 0)
    for row in range(len(source.masks)):
        first, end, oldest, pace, laps = source.masks[row]
        level = source.base[index] - laps * all_hits
        for r in range(np.uint64(first), np.uint64(end)):
            unmasked = level + armed[r] + before[np.uint64(oldest)]
            armed[r] = max(unmasked, after[r]) - before[r]
            oldest += pace
    return Pixel(_accumulate(armed, armed), all_hits, 0)


@subroutine
def _scatter(entries: Column, level: int, source: CountSource, totals: RunningTotals) -> Pixel:
    """Write out every bin of a sparse pixel."""
    bins = len(source.ready_bin)
    armed, detected = totals.armed[1 : bins + 1], totals.detected[1 : bins + 1]
    for r in range(bins):
        armed[r] = detected[r] = 0
    for entry in entries:
        at, kind = np.uint64(entry >> 2), entry & 3
        armed[at] += 1 if kind == STEP_UP else -1
        if kind == HIT:
            detected[at] += 1
            armed[source.ready_bin[at]] += 1
            level -= source.ready_lap[at]
    all_trials = all_hits = 0
    for r in range(np.uint64(bins)):
        level += armed[r]  # Now N_r - S_r.
        all_hits += detected[r]
        all_trials += max(level, 0)
        armed[r] = all_trials + all_hits
        detected[r] = all_hits
    return Pixel(all_trials + all_hits, all_hits, 0)


@subroutine
def _find_runs(entries: Column, level: int, source: CountSource, totals: RunningTotals) -> Pixel:
    """Split a sparse pixel into runs of equal N_r. A bin with a detection is a run of its own."""
    bins, changes, runs = len(source.ready_bin), totals.entries, totals.runs
    count = 0
    for entry in entries:
        changes[count] = entry
        count += 1
        if entry & 3 == HIT:
            level -= source.ready_lap[entry >> 2]
            changes[count] = source.ready_bin[entry >> 2] << 2 | STEP_UP
            count += 1
    if count > _FEW_CHANGES:
        _sort_roughly(changes[:count], (bins + 1) << 2, runs)
    _sort(changes[:count])
    changes[count] = (bins + 1) << 2

    run = start = change = all_trials = all_hits = 0
    while start <= bins:  # The last run is empty, and holds the sums.
        hits = 0
        while changes[change] >> 2 == start:
            kind = changes[change] & 3
            hits += kind == HIT
            level += (kind == STEP_UP) - (kind == STEP_DOWN)
            change += 1
        trials = max(level - all_hits, hits)
        runs[run, _START], runs[run, _ARMED] = start, trials
        runs[run, _ARMED_BEFORE], runs[run, _DETECTED_BEFORE] = all_trials, all_hits
        end = start + 1 if hits else changes[change] >> 2
        all_trials += trials * (min(end, bins) - start)
        all_hits += hits
        run, start = run + 1, end
    runs[run, _START] = bins + 1
    totals.armed[bins], totals.detected[bins] = all_trials, all_hits
    return Pixel(all_trials, all_hits, run)


@inlined
def _sort_roughly(values: Integers, limit: int, room: Integers) -> None:
    """Deal values below `limit` into as many buckets. No branch here depends on a value."""
    count = len(values)
    scale = (count << 32) // limit
    for i in range(count + 1):
        room[i, 0] = 0
    for i in range(count):
        room[i, 1] = values[i]
        room[np.uint64((values[i] * scale >> 32) + 1), 0] += 1
    for i in range(count):
        room[i + 1, 0] += room[i, 0]
    for i in range(count):
        bucket = np.uint64(room[i, 1] * scale >> 32)
        values[np.uint64(room[bucket, 0])] = room[i, 1]
        room[bucket, 0] += 1


@inlined
def _sort(values: Integers) -> None:
    """Shell's sort: in place, and plain insertion for the few values of a usual pixel."""
    gap = 1
    while 16 * gap < len(values):
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, len(values)):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        gap //= 3
