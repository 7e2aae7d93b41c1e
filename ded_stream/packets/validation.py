"""The rules that a packet must keep. One that breaks any is refused whole."""

from typing import NamedTuple

import numpy as np

from ded_stream.errors import RefusedPacket
from ded_stream.model.arrays import Array
from ded_stream.model.packet import EVERY_PIXEL, Packet

MAX_PERIODS = 2**53
MAX_GATES = 2**24
MAX_HISTOGRAM_COUNT = 2**40


class Largest(NamedTuple):
    """The largest value in each event column, or -1 if it is empty."""

    period: int
    tick: int
    pixel: int
    channel: int

    @classmethod
    def of(cls, packet: Packet) -> "Largest":
        columns = packet.period, packet.tick, packet.pixel, packet.channel
        return cls(*(int(column.max()) if len(column) else -1 for column in columns))


def check_packet(packet: Packet, largest: tuple[int, int, int, int]) -> None:
    """Raise RefusedPacket unless every index is in range and every part fits the rig."""
    rig, (first, end) = packet.rig, packet.span
    if not 0 <= first <= end <= MAX_PERIODS:
        raise RefusedPacket("span", f"span {[first, end]} must rise, from 0 to at most 2**53")
    _check_columns(packet)
    period, tick, pixel, channel = largest
    if period >= end - first:
        raise _out_of_range("period", period, end - first, "periods in its span")
    if tick >= rig.ticks:
        raise _out_of_range("tick", tick, rig.ticks, "ticks in a period (period_s / tick_s)")
    if pixel >= rig.pixels:
        raise _out_of_range("pixel", pixel, rig.pixels, "pixels (shape)")
    if channel >= rig.channels:
        raise _out_of_range("channel", channel, rig.channels, "channels")
    if tick >= 0 and first == end:
        raise RefusedPacket("span", "a packet with events needs a span of at least one period")
    if rig.scan or packet.dwells is not None:
        _check_dwells(packet)
    if packet.gates is not None:
        _check_gates(packet, packet.gates)
    if packet.detected is not None or packet.armed is not None:
        _check_histograms(packet)


def time_keys(period: Array, tick: Array) -> Array:
    """One unsigned number for each time, that sorts as the times do."""
    keys: Array = period.astype(np.uint64) << np.uint64(32) | tick.astype(np.uint64)
    return keys


def _out_of_range(column: str, value: int, limit: int, what: str) -> RefusedPacket:
    return RefusedPacket("range", f"{column} {value} is out of range: there are {limit} {what}")


def _check_columns(packet: Packet) -> None:
    rig, events = packet.rig, len(packet.tick)
    if len(packet.period) != events and (len(packet.period) or rig.period_index):
        raise _ragged("period", packet.period, events)
    if len(packet.pixel) != events and (
        len(packet.pixel) or (rig.pixels > 1 and not (rig.scan and rig.period_index))
    ):
        raise _ragged("pixel", packet.pixel, events)
    if len(packet.channel) != events and (
        len(packet.channel) or (rig.channels > 1 and rig.period_index)
    ):
        raise _ragged("channel", packet.channel, events)


def _ragged(name: str, column: Array, events: int) -> RefusedPacket:
    return RefusedPacket(
        "columns", f"{name} has {len(column)} values and tick has {events}: send one an event"
    )


def _check_dwells(packet: Packet) -> None:
    rig, dwells = packet.rig, packet.dwells
    if not rig.scan or dwells is None:
        raise RefusedPacket("dwells", "a rig with scan = true sends dwells, and no other does")
    pixels, edges = dwells[:, 0], dwells[:, 1:].ravel()
    if np.any(pixels >= rig.pixels):
        raise _out_of_range("a dwell's pixel", int(pixels.max()), rig.pixels, "pixels (shape)")
    length = packet.span[1] - packet.span[0]
    if np.any(edges[1:] < edges[:-1]) or np.any(edges > length):
        raise RefusedPacket("dwells", "dwells must be in order, apart, and within the span")
    if rig.period_index and length >= 2**32:
        raise RefusedPacket("span", "a scan's packet must span fewer than 2**32 periods")
    if not rig.period_index and len(packet.tick):
        lit = packet.pixel if len(packet.pixel) else np.zeros(1, np.uint32)
        if len(np.unique(pixels)) < len(pixels) or not np.isin(lit, pixels.astype(np.uint32)).all():
            raise RefusedPacket(
                "dwells", "without a period index, each event's pixel needs exactly one dwell"
            )


def _check_gates(packet: Packet, gates: Array) -> None:
    rig, length = packet.rig, packet.span[1] - packet.span[0]
    if not rig.period_index or length >= 2**32:
        raise RefusedPacket("gates", "gates need a period index, and a span under 2**32 periods")
    shared = rig.scan or bool(np.all(gates[:, 0] == EVERY_PIXEL))
    if not shared:
        if np.any(gates[:, 0] >= rig.pixels):
            raise _out_of_range("a gate's pixel", int(gates[:, 0].max()), rig.pixels, "pixels")
        gates = gates[np.argsort(gates[:, 0], kind="stable")]
    if len(gates) * rig.channels * (rig.pixels if shared and not rig.scan else 1) > MAX_GATES:
        raise RefusedPacket("size", f"over {MAX_GATES:,} gates × detectors: send shorter packets")
    opens, closes = time_keys(gates[:, 1], gates[:, 2]), time_keys(gates[:, 3], gates[:, 4])
    overlap = (opens[1:] < closes[:-1]) & (shared | (gates[1:, 0] == gates[:-1, 0]))
    outside = (closes > length << 32) | (np.maximum(gates[:, 2], gates[:, 4]) > rig.ticks)
    if overlap.any() or outside.any() or np.any(closes < opens):
        raise RefusedPacket("gates", "a pixel's gates must be in order, apart, and within the span")


def _check_histograms(packet: Packet) -> None:
    rig, detected, armed = packet.rig, packet.detected, packet.armed
    if rig.period_index or detected is None:
        raise RefusedPacket(
            "histograms", "histograms need `detected`, and a rig with period_index = false"
        )
    rows = rig.pixels if packet.dwells is None else len(packet.dwells)
    if detected.ndim != 2 or len(detected) != rows or detected.shape[1] > rig.ticks:
        raise RefusedPacket(
            "histograms", f"histograms need {rows} rows of at most {rig.ticks} ticks each"
        )
    if armed is not None and (armed.shape != detected.shape or np.any(armed < detected)):
        raise RefusedPacket("histograms", "`armed` must match `detected`, and never be less")
    if (detected if armed is None else armed).max(initial=0) > MAX_HISTOGRAM_COUNT:
        raise RefusedPacket("histograms", "a histogram's count is over 2**40")
    if armed is not None and len(packet.tick):
        raise RefusedPacket("histograms", "a packet with `armed` cannot also carry events")
