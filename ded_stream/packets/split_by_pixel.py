"""Dividing a rig's pixels among shards, so that each counts exactly what one counter would.

A shard's part is a rig of its own: one row of pixels, that remembers where it came from.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ded_stream.compiled import kernel
from ded_stream.errors import RefusedPacket
from ded_stream.model.arrays import Array, Column, Integers, read_only
from ded_stream.model.packet import EVERY_PIXEL, NO_EVENTS, Packet
from ded_stream.model.rig import Rig
from ded_stream.packets.split_by_time import select_events


def edges_of(pixels: int, shards: int) -> list[int]:
    """Shard i owns pixels [edges[i], edges[i + 1]). Shards beyond the pixels own none."""
    owners = min(shards, pixels)
    return [pixels * index // owners for index in range(owners + 1)]


@lru_cache(maxsize=128)
def divide_rig(rig: Rig, shards: int) -> tuple[Rig, ...]:
    if rig.whole_shape is not None:
        raise RefusedPacket("rig", "a rig with whole_shape is a part: send it to its shard")
    return tuple(
        rig.replace(shape=(1, end - first), whole_shape=rig.shape, first_pixel=first)
        for first, end in pairwise(edges_of(rig.pixels, shards))
    )


class Divider:
    """Divides checked packets. Its pieces hold only until the next call: it reuses their memory."""

    def __init__(self, shards: int) -> None:
        self.shards = shards
        self._room = np.empty((4, 0), np.uint32)

    def divide(self, packet: Packet) -> list[Packet]:
        """A piece for each shard that owns pixels, each with the packet's names and span."""
        rigs = divide_rig(packet.rig, self.shards)
        if len(rigs) == 1:
            return [packet._replace(rig=rigs[0])]
        if packet.dwells is not None and packet.rig.period_index:
            return list(_divide_scan(packet, packet.dwells, rigs))
        if np.any(packet.pixel[1:] < packet.pixel[:-1]):
            return self._sort(packet, rigs)
        stops = np.searchsorted(packet.pixel, _owners(packet.rig.pixels, self.shards)[1])
        pieces = []
        for rig, own in zip(rigs, pairwise(stops.tolist()), strict=True):
            piece = select_events(_tables_of(packet, rig), slice(*own))
            pieces.append(piece._replace(pixel=piece.pixel - np.uint32(rig.first_pixel)))
        return pieces

    def _sort(self, packet: Packet, rigs: tuple[Rig, ...]) -> list[Packet]:
        if self._room.shape[1] < len(packet.tick):
            self._room = np.empty((4, len(packet.tick) * 5 // 4), np.uint32)
        given = packet.period, packet.tick, packet.pixel, packet.channel
        period, tick, pixel, channel = (
            read_only(np.require(c, np.uint32, ["C", "A"])) for c in given
        )
        owner, firsts = _owners(packet.rig.pixels, self.shards)
        stops = np.zeros(len(rigs) + 1, np.int64)
        _sort_by_owner(period, tick, pixel, channel, owner, firsts, stops, self._room)
        pieces = []
        for rig, (start, end) in zip(rigs, pairwise(stops.tolist()), strict=True):
            period, tick, pixel, channel = (
                row[start:end] if len(column) else NO_EVENTS
                for row, column in zip(read_only(self._room), given, strict=True)
            )
            own = _tables_of(packet, rig)
            pieces.append(own._replace(period=period, tick=tick, pixel=pixel, channel=channel))
        return pieces


def warm_up() -> None:
    """Load the kernel, so that it is not compiled in the middle of a stream."""
    rig = Rig(
        shape=(1, 2), period_s=1, tick_s=1, dead_time_s=0, gating="synchronous", pulse_sigma_s=1
    )
    zeros = np.zeros(2, np.uint32)
    Divider(2).divide(Packet(rig, (0, 1), zeros, zeros, np.array([1, 0], np.uint32)))


def _tables_of(packet: Packet, rig: Rig) -> Packet:
    """The packet with only this part's dwells, gates and histograms."""
    dwells, gates = packet.dwells, packet.gates
    rows: Array | slice = slice(rig.first_pixel, rig.first_pixel + rig.pixels)
    if dwells is not None:
        rows, dwells = _own_rows(dwells, rig)
    if gates is not None and len(gates) and not rig.scan and gates[0, 0] != EVERY_PIXEL:
        _, gates = _own_rows(gates, rig)
    detected, armed = (None if t is None else t[rows] for t in (packet.detected, packet.armed))
    return packet._replace(rig=rig, dwells=dwells, gates=gates, detected=detected, armed=armed)


def _own_rows(table: Array, rig: Rig) -> tuple[Array, Array]:
    rows = (table[:, 0] >= rig.first_pixel) & (table[:, 0] < rig.first_pixel + rig.pixels)
    own = table[rows]
    own[:, 0] -= rig.first_pixel
    return rows, own


def _divide_scan(packet: Packet, dwells: Array, rigs: tuple[Rig, ...]) -> Iterator[Packet]:
    """Dead time crosses pixels, so a piece borrows the other events that can blind its dwells.

    Those at the packet's end can blind the next packet's. An event between dwells is accounted
    for by the shard of the next dwell, or by the first shard if none follows.
    """
    whole, length = packet.rig, packet.span[1] - packet.span[0]
    reach = math.ceil(whole.mask_s / whole.cycle_s) + (whole.frame_periods or 0) + 2
    pixels, starts, ends = np.vstack([dwells.astype(np.int64), [0, length, length]]).T
    packet = packet._replace(pixel=NO_EVENTS)
    if np.any(packet.period[1:] < packet.period[:-1]):
        packet = select_events(packet, np.argsort(packet.period, kind="stable"))
    # Row i stands for dwell i and the gap before it. The last is the gap at the end.
    stops = np.searchsorted(packet.period, ends.astype(np.uint32))
    firsts = np.append(0, stops[:-1])
    near = np.searchsorted(packet.period, np.maximum(starts - reach, 0).astype(np.uint32))
    for rig in rigs:
        is_own = (pixels >= rig.first_pixel) & (pixels < rig.first_pixel + rig.pixels)
        rows = np.append(np.flatnonzero(is_own[:-1]), len(is_own) - 1)
        begins = np.where(is_own, np.minimum(firsts, near), near)[rows]
        begins[1:] = np.maximum(begins[1:], stops[rows[:-1]])
        sizes = stops[rows] - begins
        kept = np.arange(sizes.sum()) + (stops[rows] - np.cumsum(sizes)).repeat(sizes)
        borrowed = len(kept) - int((stops - firsts)[is_own].sum())
        yield select_events(_tables_of(packet, rig), kept)._replace(borrowed=borrowed)


@lru_cache(maxsize=8)
def _owners(pixels: int, shards: int) -> tuple[Array, Array]:
    """Each pixel's shard, and each shard's first pixel."""
    edges = np.array(edges_of(pixels, shards), np.uint32)
    return np.arange(len(edges) - 1, dtype=np.uint16).repeat(np.diff(edges)), edges


@kernel
def _sort_by_owner(
    period: Column,
    tick: Column,
    pixel: Column,
    channel: Column,
    owner: Array,
    firsts: Column,
    stops: Integers,
    room: Column,
) -> None:
    """A stable counting sort into the rows of `room`. Shard i gets [stops[i], stops[i + 1])."""
    cursor = stops[1:]
    for i in range(len(pixel)):
        cursor[owner[pixel[i]]] += 1
    start = 0
    for shard in range(len(cursor)):
        cursor[shard], start = start, start + cursor[shard]
    for i in range(len(pixel)):
        shard = owner[pixel[i]]
        place = np.uint64(cursor[shard])
        cursor[shard] += 1
        room[1, place], room[2, place] = tick[i], pixel[i] - firsts[shard]
        if len(period):
            room[0, place] = period[i]
        if len(channel):
            room[3, place] = channel[i]
