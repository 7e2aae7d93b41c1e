"""The gaps between one detector's successive detections, and the law that they keep.

Light repeats each period. So once a detector has recovered, a gap of g plus one period is never
more likely than a gap of g: it needs the same photon, and a period of silence first. This holds for
any scene and any flux, and lets later periods say what the first should have looked like.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.packet import Packet


class Gaps(NamedTuple):
    """One entry for each pair, in time order for each detector."""

    period: Integers
    """Of the earlier detection, from the run's start."""
    phase_s: Floats
    """Of the earlier detection."""
    length_s: Floats
    owner: Integers
    """Rising: (pixel, or dwell) × the rig's channels + channel."""


def gaps_in(packet: Packet, *, most: int | None = None, within_dwells: bool = False) -> Gaps:
    """The gaps within a packet, among at most `most` of its events."""
    rig = packet.rig
    events = _sample(packet, most)
    period = packet.period[events].astype(np.int64)
    tick = packet.tick[events].astype(np.int64)
    if rig.reversed:
        tick = rig.ticks - 1 - tick
    group = np.zeros(len(tick), np.int64)
    if within_dwells and packet.dwells is not None:
        # Even numbers fall between dwells, where the light is unknown.
        edge = np.searchsorted(packet.dwells[:, 1:].ravel().astype(np.int64), period, side="right")
        group = np.where(edge % 2, edge // 2, -1)
    elif len(packet.pixel) and not rig.scan:
        group += packet.pixel[events]
    if len(packet.channel):
        group = group * rig.channels + packet.channel[events]

    narrow = np.int16 if group.max(initial=0) < 2**15 else np.int64  # These sort in linear time.
    order = np.argsort(group.astype(narrow), kind="stable")
    for in_time_order in (False, True):
        if in_time_order:
            order = np.lexsort((tick, period, group))
        owner = group[order]
        paired = (owner[1:] == owner[:-1]) & (owner[1:] >= 0)
        first = order[:-1][paired]
        second = order[1:][paired]
        length_s = (period[second] - period[first]) * rig.cycle_s
        length_s += (tick[second] - tick[first]) * rig.tick_s
        if length_s.min(initial=0) >= 0:
            break
    return Gaps(period[first] + packet.span[0], tick[first] * rig.tick_s, length_s, group[first])


def _sample(packet: Packet, most: int | None) -> slice | Integers:
    """The first events; of an array, those of some pixels, so that each still has gaps."""
    if not packet.rig.period_index:
        return slice(0)
    if most is None or len(packet.pixel) <= most or packet.rig.scan:
        return slice(most)
    stride = min(len(packet.pixel) // most, packet.rig.pixels)
    chosen = np.arange(packet.rig.pixels) % stride == stride // 2
    return np.flatnonzero(chosen[packet.pixel])[:most] if chosen.any() else slice(most)


def surprise(hits: ArrayLike, misses: ArrayLike, chance: ArrayLike) -> Floats:
    """−log of a bound on the probability that a coin strays this far from its `chance`."""
    counts = np.array([hits, misses], np.float64)
    due = counts.sum(axis=0) * np.asarray(chance)
    expected = np.array([due, counts.sum(axis=0) - due])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.where(counts > 0, counts * np.log(counts / expected), 0).sum(axis=0))
