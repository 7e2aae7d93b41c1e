"""Events to log entries, with constant work for each. `model.counts` explains the steps.

`ready` holds, for each detector, the first position at which it is armed again. A detection
there or later is counted. One before it is masked, and restarts the mask. A log entry is
pixel << 32 | bin << 2 | kind; each kernel returns how many it wrote.
"""

from typing import Any, NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.counting.admission import time_key
from ded_stream.counting.hits import BLOCK, ROOM, place, places_in, store, suits, walk
from ded_stream.counting.storage.hit_queues import HitQueues
from ded_stream.model.arrays import Array, Column, Integers
from ded_stream.model.bins import Grid, first_armed
from ded_stream.model.counts import HIT, STEP_DOWN, STEP_UP

ENTRIES_AN_EVENT = 3

_first_armed = inlined(first_armed)
_signed: Any = np.int64  # Numba's int() keeps a number unsigned, and mixing the two gives floats.


class Exposure(NamedTuple):
    """Stretches of time in which detectors were on: dwells, gates, or their overlaps."""

    scan: bool
    pixel: Integers
    """-1 where it is the detector's own."""
    opens: Array
    """As time keys."""
    closes: Array
    first: Integers
    """For each detector: its first watch. Used up as a cursor."""
    end: Integers


@inlined
def _step(
    log: Integers, n: int, base: Integers, pixel: int, position: int, kind: int, grid: Grid
) -> int:
    period = position // grid.bins
    phase = position - period * grid.bins
    sign = 1 if kind == STEP_UP else -1
    base[pixel] -= sign * period
    if phase == 0:  # A step at bin 0 moves every bin alike.
        base[pixel] += sign
        return n
    log[n] = pixel << 32 | phase << 2 | kind
    return n + 1


@inlined
def _bin_of(tick: int, grid: Grid) -> int:
    """Negative before the first bin. Multiplying is quicker than dividing, and exact here."""
    return int((tick + (grid.width - grid.first_tick + 0.5)) * (1.0 / grid.width)) - 1


@inlined
def _locate(period: int, tick: int, grid: Grid, rearm: Integers) -> tuple[int, int, int]:
    """An event's bin (-1 if in none), its position, and the position that ends its mask."""
    start, r = period * grid.bins, _bin_of(tick, grid)
    if np.uint64(r) < np.uint64(grid.bins):
        return r, start + r, start + rearm[np.uint64(r)]
    return -1, start + (0 if r < 0 else grid.bins), start + int(_first_armed(tick + 1.0, grid))


@inlined
def _next_frame(position: int, grid: Grid) -> int:
    """Where a framed detector that recovers at `position` is next armed."""
    if grid.frame_periods == 0:
        return position
    frames = -(-position // grid.bins // grid.frame_periods)
    return frames * grid.frame_periods * grid.bins


@inlined
def _blind(
    log: Integers, n: int, base: Integers, pixel: int, start: int, end: int, grid: Grid
) -> int:
    n = _step(log, n, base, pixel, start, STEP_DOWN, grid)
    return _step(log, n, base, pixel, end, STEP_UP, grid)


@kernel
def count_array(
    period: Column,
    tick: Column,
    pixels: Column,
    channel: Column,
    first_period: int,
    grid: Grid,
    rearm: Integers,
    ready: Integers,
    base: Integers,
    photons: Integers,
    log: Integers,
    detected: Array,
    queues: HitQueues,
) -> tuple[int, int]:
    """Count the events of detectors that are always on. Returns (entries, counted events).

    Most hits skip the log if `detected` or `queues`, of a dense accumulator, is not empty.
    """
    n = masked = i = first = end = 0
    places = places_in(log[-ROOM:])
    while i < len(tick):
        if len(pixels) and suits(grid):
            if i == end:
                first, end = i, min(i + BLOCK, len(tick))
                block = slice(first, end)
                place(period[block], tick[block], pixels[block], first_period, grid, places)
            stop = walk(i - first, pixels[first:end], places, rearm, ready, photons)
            n += store(i - first, stop, pixels[first:end], places, detected, queues, log[n:])
            i = first + stop
            if i == end:
                continue
        pixel = _signed(pixels[i]) if len(pixels) else 0
        detector = pixel * grid.channels + (channel[i] if len(channel) else 0)
        r, position, mask_end = _locate(first_period + period[i], _signed(tick[i]), grid, rearm)
        photons[pixel] += 1
        was_ready = ready[detector]
        if r >= 0 and position >= was_ready:
            log[n] = pixel << 32 | r << 2 | HIT
            n, blind_from = n + 1, mask_end
        else:
            masked, blind_from = masked + 1, max(position, was_ready)
        ready[detector] = max(_next_frame(mask_end, grid), was_ready)
        if ready[detector] > blind_from:
            n = _blind(log, n, base, pixel, blind_from, ready[detector], grid)
        i += 1
    return n, len(tick) - masked


@kernel
def mark_edge(
    period: int, kind: int, grid: Grid, ready: Integers, base: Integers, log: Integers
) -> int:
    """Start (STEP_UP) or stop (STEP_DOWN) watching every detector of an array."""
    n = 0
    for detector in range(len(ready)):
        position = max(period * grid.bins, ready[detector])
        n = _step(log, n, base, detector // grid.channels, position, kind, grid)
    return n


@kernel
def forget(period: int, grid: Grid, ready: Integers) -> None:
    """Assume the worst of unwatched time: a detection at its very end."""
    position = _next_frame(period * grid.bins + int(_first_armed(0.0, grid)), grid)
    for detector in range(len(ready)):
        ready[detector] = max(ready[detector], position)


@inlined
def _edge_position(key: np.uint64, first_period: int, round_up: bool, grid: Grid) -> int:
    """Only bins that lie wholly inside a watch are armed."""
    period, tick = _signed(key >> np.uint64(32)), _signed(key & np.uint64(0xFFFFFFFF))
    r = (tick - grid.first_tick + (grid.width - 1 if round_up else 0)) // grid.width
    return int((first_period + period) * grid.bins + min(max(r, 0), grid.bins))


@kernel
def count_watched(
    period: Column,
    tick: Column,
    pixels: Column,
    channel: Column,
    first_period: int,
    grid: Grid,
    rearm: Integers,
    ready: Integers,
    base: Integers,
    photons: Integers,
    log: Integers,
    exposure: Exposure,
    is_open: Array,
) -> tuple[int, int]:
    """Count the events of detectors that are on only in `watches`. `pixels` is empty in a scan."""
    n = counted = 0
    # After the events comes one more turn for each detector, to close its remaining watches.
    for i in range(len(tick) + len(ready)):
        if i < len(tick):
            owner = _signed(pixels[i]) if len(pixels) else 0
            detector = owner * grid.channels + (channel[i] if len(channel) else 0)
            key = time_key(period, tick, i)
        else:
            detector, key = i - len(tick), np.uint64(0xFFFFFFFFFFFFFFFF)
        w, pixel, end = int(exposure.first[detector]), -1, 0
        while w < exposure.end[detector] and exposure.opens[w] <= key:
            pixel = exposure.pixel[w] if exposure.pixel[w] >= 0 else detector // grid.channels
            if not is_open[detector]:
                start = _edge_position(exposure.opens[w], first_period, True, grid)
                ready[detector], is_open[detector] = max(start, ready[detector]), True
                n = _step(log, n, base, pixel, ready[detector], STEP_UP, grid)
            end = _edge_position(exposure.closes[w], first_period, False, grid)
            if key < exposure.closes[w]:
                break
            n = _step(log, n, base, pixel, max(end, ready[detector]), STEP_DOWN, grid)
            w, is_open[detector] = w + 1, False
        exposure.first[detector] = w
        if i >= len(tick):
            continue
        r, position, mask_end = _locate(first_period + period[i], _signed(tick[i]), grid, rearm)
        was_ready = ready[detector]
        ready[detector] = max(_next_frame(mask_end, grid), was_ready)
        if not is_open[detector]:
            if not exposure.scan:  # A scan's photons between dwells belong to no pixel.
                photons[detector // grid.channels] += 1
            continue
        photons[pixel] += 1
        blind_from = max(position, was_ready)
        # A gate that closes because of a detection would have lasted to the end of its bin.
        whole_bin = position < end or exposure.closes[w] - key == 1
        if r >= 0 and position >= was_ready and whole_bin:
            log[n] = pixel << 32 | r << 2 | HIT
            n, counted, blind_from = n + 1, counted + 1, mask_end
        if ready[detector] > blind_from:
            n = _blind(log, n, base, pixel, blind_from, ready[detector], grid)
    return n, counted


@kernel
def count_untimed(
    tick: Column, pixels: Column, grid: Grid, photons: Integers, log: Integers
) -> int:
    """Count events that have no period. None can be masked."""
    n = 0
    for i in range(len(tick)):
        pixel = _signed(pixels[i]) if len(pixels) else 0
        photons[pixel] += 1
        r = _bin_of(_signed(tick[i]), grid)
        if 0 <= r < grid.bins:
            log[n] = pixel << 32 | r << 2 | HIT
            n += 1
    return n
