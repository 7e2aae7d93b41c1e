"""Three ways to place a tag in a laser period."""

import logging
import math
from typing import Protocol

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Integers
from ded_stream.model.rig import Rig
from ded_stream.taggers.values import (
    BLINDING,
    GAP,
    LOSS_BEGIN,
    MARKER,
    STRAY,
    SYNC,
    Bytes,
    Columns,
    Events,
    Tags,
    joined,
    new_columns,
    part_of,
    with_room,
)
from ded_stream.units import format_time

log = logging.getLogger(__name__)

MAX_COAST = 2**16
"""A photon that waits more periods than this for a sync shows that the sync has stopped."""

_MAX_WAITING = 2**23
_LONGEST_SILENCE_S = 60  # Between syncs. Even a filtered sync comes with each dark count.
_RUN = 256
_TIME, _PERIOD, _LOSING, _SPOILT, _STEADY, _UNSTEADY = range(6)


class Timing(Protocol):
    def place(self, tags: Tags, detectors: Bytes, held: Columns) -> Events:
        """The events that are `held`, and those among the next tags, in new arrays.

        `detectors` has an entry for each kind of tag.
        """


class CountedSyncs:
    """T3 mode: the tagger counts syncs, each `periods` laser periods after the last."""

    def __init__(self, rig: Rig, periods: float = 1.0) -> None:
        self._periods = float(periods)
        self._period_ticks, self._ticks = rig.cycle_s / rig.tick_s, rig.ticks
        self._until = 0

    def place(self, tags: Tags, detectors: Bytes, held: Columns) -> Events:
        events = with_room(held, len(tags.time))
        marks = np.empty((len(tags.time), 3), np.int64)
        geometry = self._periods, self._period_ticks, self._ticks
        count, marked, strays = _fold(
            tags[:3], detectors, events, len(held[0]), marks, self._until, *geometry
        )
        self._until = max(self._until, int(tags.until * self._periods))
        return Events(*part_of(events, 0, count), marks[:marked], self._until, strays)


class NoSyncs:
    """T2 mode with no sync: periods are laid over the tagger's own clock, one count a tick."""

    def __init__(self, rig: Rig) -> None:
        self._counted = CountedSyncs(rig)
        self._period = round(rig.cycle_s / rig.tick_s, 9)

    def place(self, tags: Tags, detectors: Bytes, held: Columns) -> Events:
        period, phase = np.divmod(tags.time, self._period)
        fine = np.where(tags.kind == MARKER, tags.fine, phase).astype(np.uint32)
        folded = Tags(period.astype(np.int64), fine, tags.kind, int(tags.until // self._period))
        return self._counted.place(folded, detectors, held)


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

    def place(self, tags: Tags, detectors: Bytes, held: Columns) -> Events:
        state = self._state
        room = len(self._waiting[0]) + len(tags.time)
        events = with_room(held, room)
        marks = np.empty((room, 3), np.int64)
        done = len(held[0]), 0, 0
        geometry = self._longest, *self._geometry
        # Only the tags up to the first sync are copied, to join those that wait for it.
        cut = tags.kind[:_RUN].tobytes().find(SYNC) + 1 or len(tags.kind)
        head = joined(self._waiting, part_of(tags[:3], 0, cut))
        used, done = _between_syncs(head, detectors, events, marks, done, state, *geometry)
        rest = part_of(head, used, len(head[0]))
        if cut < len(tags.kind):
            tail = part_of(tags[:3], cut, len(tags.kind))
            rest = joined(rest, tail) if len(rest[0]) else tail
            used, done = _between_syncs(rest, detectors, events, marks, done, state, *geometry)
            rest = part_of(rest, used, len(rest[0]))
        count, marked, strays = done
        waited = tags.until - int(rest[0][0]) if len(rest[0]) else 0
        if waited > MAX_COAST * self._geometry[0] or len(rest[0]) > _MAX_WAITING:
            if not state[_SPOILT]:
                log.warning("Photons come without a sync, and are left out. Is the laser on?")
            rest = new_columns(0)
            state[_SPOILT] = 1
        self._waiting = with_room(rest, 0)
        if state[_UNSTEADY] > max(16, state[_STEADY]):
            raise DedStreamError(
                f"the syncs are not whole periods of {format_time(self._rig.cycle_s)} apart: "
                "check the period (--period) and the sync's input"
            )
        until = int(state[_PERIOD]) - 1
        return Events(*part_of(events, 0, count), marks[:marked], until, strays)


@inlined
def _mark(marks: Integers, row: int, period: int, end: int, bits: int) -> int:
    marks[row, 0], marks[row, 1], marks[row, 2] = period, end, bits
    return row + 1


@inlined
def _copy_photons(tags: Columns, detectors: Bytes, events: Columns, ticks: int) -> bool:
    """Take every tag for a photon within its period, in loops that vectorise. Say if that held."""
    time, fine, kind = tags
    period, tick, detector = events
    latest = np.uint32(0)
    highest = np.uint8(0)
    for index in range(len(time)):
        detector[index] = detectors[kind[index]]
    for index in range(len(time)):
        highest = max(highest, detector[index])
    if highest > BLINDING:
        return False
    for index in range(len(time)):
        period[index] = time[index]
        tick[index] = fine[index]
        latest = max(latest, fine[index])
    return bool(latest < ticks)


@kernel
def _fold(
    tags: Columns,
    detectors: Bytes,
    events: Columns,
    count: int,
    marks: Integers,
    last: int,
    periods: float,
    period_ticks: float,
    ticks: int,
) -> tuple[int, int, int]:
    """Add to `count` events. Returns the numbers of events, marks and strays."""
    time, fine, kind = tags
    out_period, out_tick, out_detector = events
    marked = strays = 0
    for start in range(0, len(time), _RUN):
        end = min(start + _RUN, len(time))
        run = time[start:end], fine[start:end], kind[start:end]
        room = out_period[count:], out_tick[count:], out_detector[count:]
        if periods == 1 and _copy_photons(run, detectors, room, ticks):
            count += end - start
            last = time[end - 1]
            continue
        for index in range(np.uint64(start), np.uint64(end)):
            period = time[index] if periods == 1 else int(time[index] * periods)
            tick, detector = np.int64(fine[index]), detectors[kind[index]]
            if detector <= BLINDING:
                late = 0
                if tick >= ticks:
                    late = int((tick + 0.5) / period_ticks)
                    tick = np.int64(min(int(tick + 0.5 - late * period_ticks), ticks - 1))
                out = np.uint64(count)
                out_period[out], out_tick[out], out_detector[out] = period + late, tick, detector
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
    tags: Columns,
    detectors: Bytes,
    events: Columns,
    marks: Integers,
    done: tuple[int, int, int],
    state: Integers,
    longest: float,
    nominal: float,
    ticks_per_count: float,
    ticks: int,
) -> tuple[int, tuple[int, int, int]]:
    """Place the tags up to the last sync, adding to the events, marks and strays that are `done`.

    Returns how many tags that used, and the new `done`.
    """
    time, fine, kind = tags
    out_period, out_tick, out_detector = events
    count, marked, strays = done
    start, first, losing, spoilt = state[_TIME], state[_PERIOD], state[_LOSING], state[_SPOILT]
    steady = unsteady = 0
    rate = 1 / nominal
    coast = int(min(MAX_COAST * nominal, 2**62))
    one = np.uint64(1)  # Unsigned indices need no check for counting from the end.
    used = np.uint64(0)
    out = np.uint64(count)
    for index in range(np.uint64(len(time))):
        what = kind[index]
        if what != SYNC:
            if what >= GAP:
                spoilt, losing = 1, losing if what == GAP else what == LOSS_BEGIN
            continue
        now = time[index]
        gap = float(now - start)
        periods = np.floor(gap * rate + 0.5)
        is_whole = abs(gap * rate - periods) <= 0.02 + 1e-3 * periods
        if first < 0:
            periods = 1.0
        elif periods < 1:  # A glitch on the sync's input.
            unsteady += 1
            continue
        elif spoilt or periods > longest or now - time[used] > coast:
            marked = _mark(marks, marked, first, first + int(periods), 0)
        elif not is_whole:
            marked = _mark(marks, marked, first, first + int(periods), 0)
            unsteady += 1
        else:
            steady += 1
            length = gap / periods
            while used < index:
                since = time[used] - start + 0.5
                turns = np.floor(since / length) if periods > 1 or since < 0 else 0.0
                period = first + int(turns)
                detector = detectors[kind[used]]
                if detector <= BLINDING:
                    out_period[out] = period
                    out_tick[out] = min(int((since - turns * length) * ticks_per_count), ticks - 1)
                    out_detector[out] = detector
                    out += one
                elif kind[used] == MARKER:
                    marked = _mark(marks, marked, period, period, fine[used])
                else:
                    strays += detector == STRAY
                used += one
        start, first, spoilt, used = now, first + int(periods), losing, index + one
    state[_TIME], state[_PERIOD], state[_LOSING], state[_SPOILT] = start, first, losing, spoilt
    state[_STEADY] += steady
    state[_UNSTEADY] += unsteady
    return int(np.int64(used)), (int(np.int64(out)), marked, strays)
