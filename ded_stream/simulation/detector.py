"""A detector in continuous time. It knows nothing of bins or masks, so it can judge the counter."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.packet import NO_EVENTS, Packet
from ded_stream.model.rig import Rig
from ded_stream.simulation.arrivals import PulseTables
from ded_stream.simulation.detection import FAINTEST, DetectorState, detect, rules_of, tick_edges
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.light import Light, Optics
from ded_stream.simulation.scenes import MovingScene, Scene

PACKET_EVENTS = 2**18
PACKET_S = 0.02
_EXACT_TICKS = 2**42  # In a packet: a double then resolves a thousandth of a tick.


def simulate(
    rig: Rig,
    scene: Scene | MovingScene,
    *,
    periods: int | None,
    seed: int | np.random.Generator | None,
    packet_periods: int | None = None,
    dwell: int | None = None,
    effects: Effects | None = None,
) -> Iterator[Packet]:
    """Return the packets of a rig that observes a scene.

    Args:
        rig: The true rig. Its `jitter_s` is added after detection, and its pulse includes that.
        scene: The light in each pixel, or a function from seconds to that. Such a scene stands
            still for each packet, as it is at the packet's middle.
        periods: The run's length, in laser periods. None never ends.
        seed: The same seed and packet length give the same events.
        packet_periods: A packet's length, in periods. By default it lasts 20 ms, or less to hold
            about 250,000 events.
        dwell: For a scan, the periods for each pixel. It visits the pixels row by row, again and
            again. By default it sweeps them once.
        effects: How the rig departs from the ideal model.

    Returns:
        Packets with no stream or run name. `ded_stream.model.packet.as_run` names them.

    Raises:
        DedStreamError: If the scene, the effects or a length do not fit the rig.
    """
    if min(count for count in (periods, packet_periods, dwell, 1) if count is not None) < 1:
        raise DedStreamError("periods, packet_periods and dwell must each be at least 1")
    if dwell is not None and not rig.scan:
        raise DedStreamError("only a scan has dwells: set the rig's `scan`")
    if rig.scan and dwell is None:
        if periods is None:
            raise DedStreamError("an endless scan needs the periods for each pixel (--pulses)")
        dwell = max(1, periods // rig.pixels)
    effects = effects or Effects()
    optics = Optics(rig, effects)
    detectors = _Detectors(rig, effects, optics.tables, np.random.default_rng(seed))
    light = optics.light(scene if isinstance(scene, Scene) else scene(0.0))
    length = min(packet_periods or _packet_periods(rig, light), _EXACT_TICKS // rig.ticks, 2**31)

    def packets(light: Light) -> Iterator[Packet]:
        first = 0
        while first != periods:
            end = first + length if periods is None else min(first + length, periods)
            if not isinstance(scene, Scene):
                light = optics.light(scene((first + end) / 2 * rig.cycle_s))
            yield detectors.observe(light, (first, end), _visits(rig.pixels, first, end, dwell))
            first = end

    return packets(light)


class _Detectors:
    """A rig's detectors, and the dead time that they carry from one packet to the next."""

    def __init__(
        self, rig: Rig, effects: Effects, tables: PulseTables, rng: np.random.Generator
    ) -> None:
        self._rig = rig
        self._stated_rig = _as_stated(rig, effects)
        self._rules = rules_of(rig, effects)
        self._tick_edges = tick_edges(effects.uneven_bins)
        self._tables = tables
        self._rng = rng
        self._state = DetectorState(*np.zeros((3, 1 if rig.scan else rig.pixels, rig.channels)))

    def observe(self, light: Light, span: tuple[int, int], visits: Integers) -> Packet:
        rig = self._rig
        columns = np.empty((4, self._most_events(light, visits)), np.uint32)
        events = detect(
            self._rng,
            self._rules,
            self._tick_edges,
            self._tables,
            light.from_period(span[0]),
            visits,
            float(span[0] % (rig.frame_periods or 1)),
            self._state,
            columns,
        )
        for times in self._state:
            times -= span[1] - span[0]
        period, tick, pixel, channel = columns[:, :events]
        pixel_is_known = rig.pixels == 1 or (rig.scan and rig.period_index)
        return Packet(
            self._stated_rig,
            span,
            period=period.copy() if rig.period_index else NO_EVENTS,
            tick=tick.copy(),
            pixel=NO_EVENTS if pixel_is_known else pixel.copy(),
            channel=channel.copy() if rig.channels > 1 else NO_EVENTS,
            dwells=visits.astype(np.uint64) if rig.scan else None,
        )

    def _most_events(self, light: Light, visits: Integers) -> int:
        lengths = visits[:, 2] - visits[:, 1]
        mean = float(np.sum(_event_rates(self._rig, light)[visits[:, 0]] * lengths))
        mean *= 1 + 2 * self._rules.afterpulsing
        variance = mean * (1 + float(np.max(light.signal * light.speckle)))
        return math.ceil(mean + 12 * math.sqrt(variance)) + len(visits) * self._rig.channels + 64


def _as_stated(rig: Rig, effects: Effects) -> Rig:
    changes: dict[str, Any] = {}
    if effects.stated_dead_time is not None:
        changes["dead_time_s"] = effects.stated_dead_time
    if effects.stated_pulse_sigma is not None:
        changes |= {"pulse_sigma_s": effects.stated_pulse_sigma, "pulse": None}
    if effects.stated_jitter is not None:
        changes["jitter_s"] = effects.stated_jitter or None
    return rig.replace(**changes) if changes else rig


def _event_rates(rig: Rig, light: Light) -> Floats:
    """For each pixel, a ceiling on the mean number of photons that it records per period."""
    gap = max(rig.dead_time_s, rig.electronics_dead_time_s or 0.0) / rig.cycle_s
    most = 1.0 if rig.gating == "synchronous" or rig.frame_periods else math.inf
    photons = (light.signal / light.spacing).sum(axis=1) + light.background
    return np.asarray(np.minimum(photons, rig.channels * (min(most, 1 / gap) if gap else most)))


def _packet_periods(rig: Rig, light: Light) -> int:
    rates = _event_rates(rig, light)
    events = max(float(rates.mean() if rig.scan else rates.sum()), FAINTEST)
    return max(1, round(min(PACKET_EVENTS / events, PACKET_S / rig.cycle_s)))


def _visits(pixels: int, first: int, end: int, dwell: int | None) -> Integers:
    """Rows of (pixel, first period, end period), counted from `first`."""
    if dwell is None:
        visits = np.zeros((pixels, 3), np.int64)
        visits[:, 0] = np.arange(pixels)
        visits[:, 2] = end - first
        return visits
    numbers = np.arange(first // dwell, (end - 1) // dwell + 2)
    edges = np.clip(numbers * dwell, first, end) - first
    return np.stack([numbers[:-1] % pixels, edges[:-1], edges[1:]], axis=1)
