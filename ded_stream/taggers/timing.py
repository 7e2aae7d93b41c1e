"""Three ways to place a tag in a laser period. Each works in place, on the tags' own arrays."""

import logging
import math
from typing import Protocol

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Column, Integers
from ded_stream.model.rig import Rig
from ded_stream.taggers.values import (
    BLINDING,
    GAP,
    LOSS_BEGIN,
    MARKER,
    STRAY,
    SYNC,
    Bytes,
    Events,
    Tags,
    joined,
    new_columns,
)
from ded_stream.units import format_time

log = logging.getLogger(__name__)

MAX_COAST = 2**16
"""A photon that waits more periods than this for a sync shows that the sync has stopped."""

_MAX_WAITING = 2**23
_LONGEST_SILENCE_S = 60  # Between syncs. Even a filtered sync comes with each dark count.
_TIME, _PERIOD, _LOSING, _SPOILT, _STEADY, _UNSTEADY = range(6)


class Timing(Protocol):
    def place(self, tags: Tags, detectors: Bytes) -> Events:
        """The events among the next tags. `detectors` has an entry for each kind of tag."""


class CountedSyncs:
    """T3 mode: the tagger counts syncs, each `periods` laser periods after the last."""

    def __init__(self, rig: Rig, periods: float = 1.0) -> None:
        self._periods = float(periods)
        self._period_ticks, self._ticks = rig.cycle_s / rig.tick_s, rig.ticks
        self._until = 0

    def place(self, tags: Tags, detectors: Bytes) -> Events:
        time, fine, kind, until = tags
        marks = np.empty((len(time), 3), np.int64)
        geometry = self._periods, self._period_ticks, self._ticks
        count, marked, strays = _fold(time, fine, kind, detectors, marks, self._until, *geometry)
        self._until = max(self._until, int(until * self._periods))
        return Events(time[:count], fine[:count], kind[:count], marks[:marked], self._until, strays)


class NoSyncs:
    """T2 mode with no sync: periods are laid over the tagger's own clock, one count a tick."""

    def __init__(self, rig: Rig) -> None:
        self._counted = CountedSyncs(rig)
        self._period = round(rig.cycle_s / rig.tick_s, 9)

    def place(self, tags: Tags, detectors: Bytes) -> Events:
        period, phase = np.divmod(tags.time, self._period)
        fine = np.where(tags.kind == MARKER, tags.fine, phase).astype(np.uint32)
        folded = Tags(period.astype(np.int64), fine, tags.kind, int(tags.until // self._period))
        return self._counted.place(folded, detectors)


class TaggedSyncs:
    """T2 mode: syncs are tags, on a clock of `unit_s`. Period 0 starts at the first.

    Each photon is placed between the syncs on either side of it, so that syncs may be divided, or
    kept only after a photon, and the laser may drift against the tagger.
    """

    def __init__(self, rig: Rig, unit_s: float) -> None:
        self._rig = rig
        self._geometry = rig.cycle_s / unit_s, unit_s / rig.tick_s, rig.ticks
        self._longest = _LONGEST_SILENCE_S / rig.cycle_s
        self._state = np.array([0, -1, 0, 0, 0, 0], np.int64)
        self._waiting = new_columns(0)

    def place(self, tags: Tags, detectors: Bytes) -> Events:
        time, fine, kind = joined(self._waiting, tags[:3])
        state, marks = self._state, np.empty((len(time), 3), np.int64)
        used, count, marked, strays = _between_syncs(
            time, fine, kind, detectors, marks, state, self._longest, *self._geometry
        )
        waited = tags.until - int(time[used]) if used < len(time) else 0
        if waited > MAX_COAST * self._geometry[0] or len(time) - used > _MAX_WAITING:
            if not state[_SPOILT]:
                log.warning("Photons come without a sync, and are left out. Is the laser on?")
            used, state[_SPOILT] = len(time), 1
        self._waiting = time[used:].copy(), fine[used:].copy(), kind[used:].copy()
        if state[_UNSTEADY] > max(16, state[_STEADY]):
            raise DedStreamError(
                f"the syncs are not whole periods of {format_time(self._rig.cycle_s)} apart: "
                "check the period (--period) and the sync's input"
            )
        until = int(state[_PERIOD]) - 1
        return Events(time[:count], fine[:count], kind[:count], marks[:marked], until, strays)


@inlined
def _mark(marks: Integers, row: int, period: int, end: int, bits: int) -> int:
    marks[row, 0], marks[row, 1], marks[row, 2] = period, end, bits
    return row + 1


@kernel
def _fold(
    time: Integers,
    fine: Column,
    kind: Bytes,
    detectors: Bytes,
    marks: Integers,
    last: int,
    periods: float,
    period_ticks: float,
    ticks: int,
) -> tuple[int, int, int]:
    count = marked = strays = 0
    for index in range(len(time)):
        period = time[index] if periods == 1 else int(time[index] * periods)
        tick, detector = np.int64(fine[index]), detectors[kind[index]]
        if detector <= BLINDING:
            late = 0
            if tick >= ticks:
                late = int((tick + 0.5) / period_ticks)
                tick = np.int64(min(int(tick + 0.5 - late * period_ticks), ticks - 1))
            out = np.uint64(count)
            time[out], fine[out], kind[out] = period + late, tick, detector
            count += 1
        elif kind[index] == MARKER:
            marked = _mark(marks, marked, period, period, int(tick))
        elif kind[index] == GAP:
            marked = _mark(marks, marked, last, period + math.ceil(periods), 0)
        else:
            strays += detector == STRAY
        last = period
    return count, marked, strays


@kernel
def _between_syncs(
    time: Integers,
    fine: Column,
    kind: Bytes,
    detectors: Bytes,
    marks: Integers,
    state: Integers,
    longest: float,
    nominal: float,
    ticks_per_count: float,
    ticks: int,
) -> tuple[int, int, int, int]:
    """Place the tags up to the last sync. Returns how many tags that used, and what they gave."""
    start, first, losing, spoilt = state[_TIME], state[_PERIOD], state[_LOSING], state[_SPOILT]
    used = count = marked = strays = steady = unsteady = 0
    rate, coast = 1 / nominal, int(min(MAX_COAST * nominal, 2**62))
    for index in range(len(time)):
        what = kind[np.uint64(index)]
        if what != SYNC:
            if what >= GAP:
                spoilt, losing = 1, losing if what == GAP else what == LOSS_BEGIN
            continue
        now = time[np.uint64(index)]
        apart = (now - start) * rate
        periods = int(apart + 0.5)
        if first < 0:
            periods = 1
        elif periods < 1:  # A glitch on the sync's input.
            unsteady += 1
            continue
        elif spoilt or apart > longest or now - time[np.uint64(used)] > coast:
            marked = _mark(marks, marked, first, first + periods, 0)
        elif abs(apart - periods) > 0.02 + 1e-3 * periods:
            marked, unsteady = _mark(marks, marked, first, first + periods, 0), unsteady + 1
        else:
            steady += 1
            length = (now - start) / periods
            while used < index:
                tag, used = np.uint64(used), used + 1
                since, detector = time[tag] - start + 0.5, detectors[kind[tag]]
                turns = np.floor(since / length) if periods > 1 or since < 0 else 0.0
                since, whole = since - turns * length, int(turns)
                if detector <= BLINDING:
                    out, tick = np.uint64(count), min(int(since * ticks_per_count), ticks - 1)
                    time[out], fine[out], kind[out] = first + whole, tick, detector
                    count += 1
                elif kind[tag] == MARKER:
                    marked = _mark(marks, marked, first + whole, first + whole, fine[tag])
                else:
                    strays += detector == STRAY
        start, first, spoilt, used = now, first + periods, losing, index + 1
    state[_TIME], state[_PERIOD], state[_LOSING], state[_SPOILT] = start, first, losing, spoilt
    state[_STEADY] += steady
    state[_UNSTEADY] += unsteady
    return used, count, marked, strays
