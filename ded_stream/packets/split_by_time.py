"""Cutting a packet into shorter ones that hold the same events and exposure."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array, read_only
from ded_stream.model.packet import Packet
from ded_stream.packets.validation import time_keys


def split_packet(packet: Packet, cuts: Sequence[int]) -> Iterator[Packet]:
    """One piece more than `cuts`, which are rising periods within the span.

    Without a period index a dwell cannot be divided, nor an array's packet: each goes whole to
    the piece in which it ends, and the pieces' spans move to match.
    """
    first, end = packet.span
    edges = np.array([0, *(cut - first for cut in cuts), end - first], np.int64)
    pieces = _timed(packet, edges) if packet.rig.period_index else _untimed(packet, edges)
    for piece in pieces:
        yield piece._replace(span=(first + piece.span[0], first + piece.span[1]))


def split_to_fit(packet: Packet, most_bytes: int) -> list[Packet]:
    """Pieces whose arrays take at most `most_bytes` each. Raises DedStreamError if none can."""
    size = packet.nbytes
    if size <= most_bytes:
        return [packet]
    first, end = packet.span
    cut = (first + end) // 2
    if packet.dwells is not None and len(packet.dwells) > 1 and not packet.rig.period_index:
        cut = first + int(packet.dwells[len(packet.dwells) // 2 - 1, 2])
    halves = list(split_packet(packet, [cut]))
    if all(half.span != packet.span for half in halves):
        return [piece for half in halves for piece in split_to_fit(half, most_bytes)]
    raise DedStreamError(
        f"span {[first, end]} holds {size / 2**20:,.0f} MiB that cannot be divided in time, and a "
        "packet takes 128 MiB: send shorter spans, or histograms with fewer ticks"
    )


def _timed(packet: Packet, edges: Array) -> Iterator[Packet]:
    groups = _group_events(packet, packet.period, edges[1:-1])
    for (start, end), piece in zip(pairwise(edges.tolist()), groups, strict=True):
        period = piece.period - np.uint32(start) if len(piece.period) else piece.period
        yield piece._replace(
            span=(start, end),
            period=read_only(period),
            dwells=None if packet.dwells is None else _clip_dwells(packet.dwells, start, end),
            gates=None if packet.gates is None else _clip_gates(packet.gates, start, end),
        )


def _untimed(packet: Packet, edges: Array) -> Iterator[Packet]:
    if packet.dwells is None:
        length = int(edges[-1])
        last = int(np.searchsorted(edges[1:], length))
        for index in range(len(edges) - 1):
            moment = 0 if index < last else length
            empty = Packet(packet.rig, (moment, moment))
            yield packet._replace(span=(0, length)) if index == last else empty
        return
    pixels, starts, ends = packet.dwells.astype(np.int64).T
    rows = np.searchsorted(ends, edges, side="right")
    rows[0] = 0
    edges = np.minimum(edges, np.append(starts, edges[-1])[rows])
    dwell_of = np.zeros(packet.rig.pixels, np.int64)
    dwell_of[pixels] = np.arange(len(pixels))
    event_rows = dwell_of[packet.pixel] if len(packet.pixel) else np.zeros(len(packet.tick), int)
    for index, piece in enumerate(_group_events(packet, event_rows, rows[1:-1])):
        own = slice(rows[index], rows[index + 1])
        start = int(edges[index])
        yield piece._replace(
            span=(start, int(edges[index + 1])),
            period=piece.period[:0],
            dwells=packet.dwells[own] - np.array([0, start, start], np.uint64),
            detected=None if packet.detected is None else packet.detected[own],
            armed=None if packet.armed is None else packet.armed[own],
        )


def _group_events(packet: Packet, keys: Array, cuts: Array) -> Iterator[Packet]:
    """Divide the events where `keys` reaches each of `cuts`, keeping their order."""
    if np.any(keys[1:] < keys[:-1]):
        group = np.searchsorted(cuts, keys, side="right").astype(np.min_scalar_type(len(cuts)))
        packet = select_events(packet, np.argsort(group, kind="stable"))
        stops = np.cumsum(np.bincount(group, minlength=len(cuts) + 1))[:-1]
    else:
        stops = np.searchsorted(keys, cuts)
    for start, end in pairwise([0, *stops.tolist(), len(keys)]):
        yield select_events(packet, slice(start, end))


def select_events(packet: Packet, which: Array | slice) -> Packet:
    """The packet with only some of its events, or with them in another order."""
    period, tick, pixel, channel = (
        read_only(column[which]) if len(column) else column
        for column in (packet.period, packet.tick, packet.pixel, packet.channel)
    )
    return packet._replace(period=period, tick=tick, pixel=pixel, channel=channel)


def _clip_dwells(dwells: Array, start: int, end: int) -> Array:
    first = np.searchsorted(dwells[:, 2], np.uint64(start), side="right")
    clipped = dwells[first : np.searchsorted(dwells[:, 1], np.uint64(end))].copy()
    clipped[:, 1:] = np.clip(clipped[:, 1:], start, end) - np.uint64(start)
    return clipped


def _clip_gates(gates: Array, start: int, end: int) -> Array:
    times = np.clip(time_keys(gates[:, 1::2], gates[:, 2::2]), start << 32, end << 32)
    kept = times[:, 0] < times[:, 1]
    clipped: Array = gates[kept]
    clipped[:, 1::2] = (times[kept] >> np.uint64(32)) - np.uint64(start)
    clipped[:, 2::2] = times[kept] & np.uint64(2**32 - 1)
    return clipped
