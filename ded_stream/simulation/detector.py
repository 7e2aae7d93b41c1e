"""A detector in continuous time. It knows nothing of bins or masks, so it can judge the counter."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import allocating_kernel, inlined
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Column, Floats, Integers
from ded_stream.model.packet import NO_EVENTS, Packet
from ded_stream.model.rig import Rig
from ded_stream.simulation.arrivals import PulseTable, next_in_train, tabulate
from ded_stream.simulation.scenes import MovingScene, Scene
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

PACKET_EVENTS = 2**18
PACKET_S = 0.02
_EXACT_TICKS = 2**42  # In a packet: a double then resolves a thousandth of a tick.
_FAINTEST = 1e-30  # Photons a period. Below this, the wait for one could overflow.


class _Rules(NamedTuple):
    """What the kernel needs of a rig. Times are in periods."""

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


class _Light(NamedTuple):
    """A scene by pixel number. Delays are in periods, and rates in photons a period."""

    delay: Floats
    signal: Floats
    background: Floats


def simulate(
    rig: Rig,
    scene: Scene | MovingScene,
    *,
    periods: int | None,
    seed: int | np.random.Generator | None,
    packet_periods: int | None = None,
    dwell: int | None = None,
) -> Iterator[Packet]:
    """The packets of a rig that watches `scene` for `periods` periods, or for ever if None.

    The packets are unnamed: see `as_run`. A moving scene stands still for each packet, as it is at
    the packet's middle. By default a packet lasts 20 ms, or less to hold about 250,000 events.
    The same seed and packet length give the same events.

    A scan visits the pixels row by row, again and again, for `dwell` periods each. By default it
    sweeps them once. Raises DedStreamError for a scene or a length that does not fit the rig.
    """
    if min(count for count in (periods, packet_periods, dwell, 1) if count is not None) < 1:
        raise DedStreamError("periods, packet_periods and dwell must each be at least 1")
    if dwell is not None and not rig.scan:
        raise DedStreamError("only a scan has dwells: set the rig's `scan`")
    if rig.scan and dwell is None:
        if periods is None:
            raise DedStreamError("an endless scan needs the periods for each pixel (--pulses)")
        dwell = max(1, periods // rig.pixels)
    light = _light(rig, scene if isinstance(scene, Scene) else scene(0.0))
    length = min(packet_periods or _packet_periods(rig, light), _EXACT_TICKS // rig.ticks, 2**31)
    rng = np.random.default_rng(seed)

    def packets(light: _Light) -> Iterator[Packet]:
        detectors = _Detectors(rig, rng)
        first = 0
        while first != periods:
            end = first + length if periods is None else min(first + length, periods)
            if not isinstance(scene, Scene):
                light = _light(rig, scene((first + end) / 2 * rig.cycle_s))
            yield detectors.watch(light, (first, end), _visits(rig.pixels, first, end, dwell))
            first = end

    return packets(light)


class _Detectors:
    """A rig's detectors, and the dead time that they carry from one packet to the next."""

    def __init__(self, rig: Rig, rng: np.random.Generator) -> None:
        self._rig, self._rng, self._rules = rig, rng, _rules(rig)
        self._table = tabulate(rig.pulse_shape.in_units_of(rig.cycle_s))
        # When each channel, and its electronics, is next ready: periods from the packet's start.
        self._armed, self._listening = np.zeros((2, 1 if rig.scan else rig.pixels, rig.channels))

    def watch(self, light: _Light, span: tuple[int, int], visits: Integers) -> Packet:
        rig = self._rig
        lengths = visits[:, 2] - visits[:, 1]
        mean = float(np.sum(_event_rates(rig, light)[visits[:, 0]] * lengths))
        room = math.ceil(mean + 12 * math.sqrt(mean)) + len(visits) * rig.channels + 64
        columns = np.empty((4, room), np.uint32)
        into_frame = float(span[0] % (rig.frame_periods or 1))
        events = _detect(
            self._rng,
            self._rules,
            self._table,
            light,
            visits,
            into_frame,
            self._armed,
            self._listening,
            columns,
        )
        self._armed -= span[1] - span[0]
        self._listening -= span[1] - span[0]
        period, tick, pixel, channel = columns[:, :events]
        pixel_is_known = rig.pixels == 1 or (rig.scan and rig.period_index)
        return Packet(
            rig,
            span,
            period=period.copy() if rig.period_index else NO_EVENTS,
            tick=tick.copy(),
            pixel=NO_EVENTS if pixel_is_known else pixel.copy(),
            channel=channel.copy() if rig.channels > 1 else NO_EVENTS,
            dwells=visits.astype(np.uint64) if rig.scan else None,
        )


def _rules(rig: Rig) -> _Rules:
    opens_s, closes_s = rig.range_gate_s or (0.0, rig.cycle_s)
    return _Rules(
        dead=rig.dead_time_s / rig.cycle_s,
        electronics_dead=(rig.electronics_dead_time_s or 0.0) / rig.cycle_s,
        frame=float(rig.frame_periods or rig.gating == "synchronous"),
        gate_opens=opens_s / rig.cycle_s,
        gate_closes=closes_s / rig.cycle_s,
        reversed=rig.reversed,
        ticks_per_period=rig.cycle_s / rig.tick_s,
        last_tick=rig.ticks - 1,
        scan=rig.scan,
    )


def _light(rig: Rig, scene: Scene) -> _Light:
    depth, signal, background = scene.images(rig.shape)
    delay = np.nan_to_num(depth) / (METRES_PER_SECOND_OF_DELAY * rig.cycle_s)
    delay -= np.floor(delay)
    return _Light(delay.reshape(rig.pixels, -1), signal.reshape(rig.pixels, -1), background.ravel())


def _event_rates(rig: Rig, light: _Light) -> Floats:
    """For each pixel, a ceiling on its mean events a period."""
    gap = max(rig.dead_time_s, rig.electronics_dead_time_s or 0.0) / rig.cycle_s
    most = 1.0 if rig.gating == "synchronous" or rig.frame_periods else math.inf
    photons = light.signal.sum(axis=1) + light.background
    return np.asarray(np.minimum(photons, rig.channels * (min(most, 1 / gap) if gap else most)))


def _packet_periods(rig: Rig, light: _Light) -> int:
    rates = _event_rates(rig, light)
    events = max(float(rates.mean() if rig.scan else rates.sum()), _FAINTEST)
    return max(1, round(min(PACKET_EVENTS / events, PACKET_S / rig.cycle_s)))


def _visits(pixels: int, first: int, end: int, dwell: int | None) -> Integers:
    """Rows of (pixel, first period, end period), counted from `first`."""
    if dwell is None:
        visits = np.zeros((pixels, 3), np.int64)
        visits[:, 0], visits[:, 2] = np.arange(pixels), end - first
        return visits
    numbers = np.arange(first // dwell, (end - 1) // dwell + 2)
    edges = np.clip(numbers * dwell, first, end) - first
    return np.stack([numbers[:-1] % pixels, edges[:-1], edges[1:]], axis=1)


@inlined
def _armed_again(rules: _Rules, fired: float, into_frame: float) -> float:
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


@allocating_kernel
def _detect(
    rng: np.random.Generator,
    rules: _Rules,
    table: PulseTable,
    light: _Light,
    visits: Integers,
    into_frame: float,
    armed: Floats,
    listening: Floats,
    columns: Column,
) -> int:
    """Fill `columns` with each event's period, tick, pixel and channel. Returns their number."""
    surfaces, channels = light.signal.shape[1], armed.shape[1]
    due = np.empty(surfaces)  # Each surface's next photon. It stands until the clock passes it.
    events = 0
    for visit in range(len(visits)):
        pixel, now, end = visits[visit, 0], float(visits[visit, 1]), float(visits[visit, 2])
        detector = 0 if rules.scan else pixel
        background = light.background[pixel]
        stray = -1.0 if background > _FAINTEST else math.inf
        for surface in range(surfaces):
            due[surface] = -1.0 if light.signal[pixel, surface] > _FAINTEST else math.inf
        while events < columns.shape[1]:
            now = _first_armed(armed, detector, now)
            if stray <= now:
                stray = now + rng.standard_exponential() / background
            arrival = stray
            for surface in range(surfaces):
                if due[surface] <= now:
                    pulses = rng.standard_exponential() / light.signal[pixel, surface]
                    due[surface] = next_in_train(table, light.delay[pixel, surface], now, pulses)
                arrival = min(arrival, due[surface])
            if arrival >= end:
                break

            now, period = arrival, np.floor(arrival)
            phase = now - period
            if not rules.gate_opens <= phase < rules.gate_closes:
                now = period + rules.gate_opens + (phase >= rules.gate_closes)
                continue
            channel = int(rng.random() * channels) if channels > 1 else 0
            if now < armed[detector, channel]:
                continue
            armed[detector, channel] = _armed_again(rules, now, into_frame)
            if now < listening[detector, channel]:
                continue
            listening[detector, channel] = now + rules.electronics_dead

            ticks = (1 - phase if rules.reversed else phase) * rules.ticks_per_period
            columns[0, events] = int(period)
            columns[1, events] = min(int(ticks), rules.last_tick)
            columns[2, events] = pixel
            columns[3, events] = channel
            events += 1
    return events
