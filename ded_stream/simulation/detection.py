"""The loop that follows detectors from photon to photon. Times are in periods."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import allocating_kernel, inlined
from ded_stream.model.arrays import Column, Floats, Integers
from ded_stream.model.rig import Rig
from ded_stream.simulation.arrivals import PulseTables, place_in_train, time_in_train
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.light import Light

FAINTEST = 1e-30
"""Photons per period. Below this, the wait for one could overflow."""

_PATTERN_TICKS = 32


class Rules(NamedTuple):
    """What the loop needs of a rig and its effects."""

    dead: float
    electronics_dead: float
    frame: float
    """The detector is armed only at multiples of this: 1 if synchronous. Zero if free-running."""
    gate_opens: float
    gate_closes: float
    reversed: bool
    ticks_per_period: float
    last_tick: int
    scan: bool
    jitter: float
    paralyzable: bool
    afterpulsing: float
    afterpulse_decay: float


class DetectorState(NamedTuple):
    """Times from the packet's start, shaped (detectors, channels)."""

    armed: Floats
    """When the detector is next ready."""
    listening: Floats
    """When its electronics are."""
    afterpulse: Floats
    """When it next fires by itself, if it is armed then."""


def rules_of(rig: Rig, effects: Effects) -> Rules:
    opens_s, closes_s = rig.range_gate_s or (0.0, rig.cycle_s)
    return Rules(
        dead=rig.dead_time_s / rig.cycle_s,
        electronics_dead=(rig.electronics_dead_time_s or 0.0) / rig.cycle_s,
        frame=float(rig.frame_periods or rig.gating == "synchronous"),
        gate_opens=opens_s / rig.cycle_s,
        gate_closes=closes_s / rig.cycle_s,
        reversed=rig.reversed,
        ticks_per_period=rig.cycle_s / rig.tick_s,
        last_tick=rig.ticks - 1,
        scan=rig.scan,
        jitter=(rig.jitter_s or 0.0) / rig.cycle_s,
        paralyzable=bool(effects.paralyzable),
        afterpulsing=float(effects.afterpulsing),
        afterpulse_decay=effects.afterpulse_decay / rig.cycle_s,
    )


def tick_edges(unevenness: float) -> Floats:
    """Where each tick of the repeating pattern ends, in nominal ticks. Empty if they are even."""
    if not unevenness:
        return np.empty(0)
    draws = np.random.default_rng(0).standard_normal(_PATTERN_TICKS)
    edges = np.cumsum(np.maximum(1 + unevenness * (draws - draws.mean()) / draws.std(), 0.0))
    return np.asarray(edges * (_PATTERN_TICKS / edges[-1]))


@inlined
def _armed_again(rules: Rules, fired: float, into_frame: float) -> float:
    armed = fired + rules.dead
    if rules.frame:
        frame = np.floor((np.floor(armed) + into_frame + 0.5) / rules.frame)
        return float((frame + 1) * rules.frame - into_frame)
    return armed


@inlined
def _first_armed(armed: Floats, detector: int, now: float) -> float:
    """The first moment from `now` at which any of a detector's channels is armed."""
    first = math.inf
    for channel in range(armed.shape[1]):
        first = min(first, armed[detector, channel])
    return max(first, now)


@inlined
def _tick(rules: Rules, edges: Floats, phase: float) -> int:
    ticks = (1 - phase if rules.reversed else phase) * rules.ticks_per_period
    tick = int(ticks)
    if len(edges):
        tick -= tick % len(edges)
        into_pattern = ticks - tick
        for edge in range(len(edges) - 1):
            tick += edges[edge] <= into_pattern
    return min(tick, rules.last_tick)


@allocating_kernel
def detect(
    rng: np.random.Generator,
    rules: Rules,
    edges: Floats,
    tables: PulseTables,
    light: Light,
    visits: Integers,
    into_frame: float,
    state: DetectorState,
    columns: Column,
) -> int:
    """Fill `columns` with each event's period, tick, pixel and channel. Returns their number."""
    armed, listening, afterpulse = state
    trains = light.signal.shape[1]
    channels = armed.shape[1]
    due = np.empty(trains)  # Each train's next photon. It stands until the clock passes it.
    speckled = np.empty(trains)  # The last pulse whose energy was drawn,
    energy = np.empty(trains)  # and that energy, in photons.
    events = 0
    for visit in range(len(visits)):
        pixel = visits[visit, 0]
        start = float(visits[visit, 1])
        end = float(visits[visit, 2])
        detector = 0 if rules.scan else pixel
        background = light.background[pixel]
        stray = -1.0 if background > FAINTEST else math.inf
        for train in range(trains):
            due[train] = -1.0 if light.signal[pixel, train] > FAINTEST else math.inf
            speckled[train] = -math.inf
        now = start
        while events < columns.shape[1]:
            if not rules.paralyzable:
                now = _first_armed(armed, detector, now)
            if stray <= now:
                stray = now + rng.standard_exponential() / background
            arrival = stray
            for train in range(trains):
                if due[train] <= now:
                    table = light.table[pixel, train]
                    delay = light.delay[pixel, train]
                    signal = light.signal[pixel, train]
                    spacing = light.spacing[pixel, train]
                    variance = light.speckle[pixel, train]
                    pulse, share = place_in_train(tables, table, delay, now / spacing)
                    wait = rng.standard_exponential()
                    while variance and (delay + tables.start[table] + pulse) * spacing < end:
                        if speckled[train] != pulse:
                            speckled[train] = pulse
                            energy[train] = signal * rng.gamma(1 / variance, variance)
                        if wait < energy[train] * (1 - share):
                            signal = energy[train]
                            break
                        wait -= energy[train] * (1 - share)
                        pulse += 1
                        share = 0.0
                    time = time_in_train(tables, table, delay, pulse, wait / signal + share)
                    due[train] = max(now, time * spacing)
                arrival = min(arrival, due[train])
            channel = -1
            if rules.afterpulsing:
                for each in range(channels):
                    if now < afterpulse[detector, each] < arrival:
                        arrival = afterpulse[detector, each]
                        channel = each
            if arrival >= end:
                break

            now = arrival
            period = np.floor(now)
            phase = now - period
            if not rules.gate_opens <= phase < rules.gate_closes:
                now = period + rules.gate_opens + (phase >= rules.gate_closes)
                continue
            if channel < 0:
                channel = int(rng.random() * channels) if channels > 1 else 0
            is_dead = now < armed[detector, channel]
            if rules.paralyzable or not is_dead:
                armed[detector, channel] = _armed_again(rules, now, into_frame)
            if is_dead:
                continue
            if rules.afterpulsing and rng.random() < rules.afterpulsing:
                wait = rules.afterpulse_decay * rng.standard_exponential()
                afterpulse[detector, channel] = now + rules.dead + wait
            if now < listening[detector, channel]:
                continue
            listening[detector, channel] = now + rules.electronics_dead

            if rules.jitter:
                # An event stays in its packet and its dwell.
                stamp = max(start, min(now + rules.jitter * rng.standard_normal(), end))
                period = min(np.floor(stamp), end - 1)
                phase = stamp - period
            columns[0, events] = int(period)
            columns[1, events] = _tick(rules, edges, phase)
            columns[2, events] = pixel
            columns[3, events] = channel
            events += 1
    return events
