"""Joining a run's consecutive packets into one that holds the same events and exposure."""

from collections.abc import Sequence

import numpy as np

from ded_stream.errors import RefusedPacket
from ded_stream.model.arrays import read_only
from ded_stream.model.packet import Packet

_LONGEST_SPAN = 2**32


def is_joinable(packet: Packet) -> bool:
    """Whether it is only timed events, with no fault that other packets' columns could hide."""
    events = len(packet.tick)
    return (
        packet.dwells is packet.gates is packet.detected is packet.armed is None
        and packet.rig.period_index
        and not packet.borrowed
        and packet.span[0] < packet.span[1]
        and len(packet.period) == events
        and len(packet.pixel) in (0, events)
        and len(packet.channel) in (0, events)
    )


def follows(earlier: Packet, packet: Packet) -> bool:
    """Whether `packet` is the next of the same run, with no time between them."""
    return (
        packet.seq == earlier.seq + 1
        and packet.span[0] == earlier.span[1]
        and packet.run == earlier.run
        and packet.stream == earlier.stream
        and (packet.rig is earlier.rig or packet.rig == earlier.rig)
        and not earlier.end
    )


def join_packets(packets: Sequence[Packet]) -> Packet:
    """One packet for joinable ones that follow one another. It takes the first one's number.

    If any of them breaks a rule, so does the result, or this raises RefusedPacket.
    """
    first, end = packets[0].span[0], packets[-1].span[1]
    if end - first >= _LONGEST_SPAN:
        raise RefusedPacket("span", "together the packets span 2**32 periods or more")
    columns = zip(*((p.period, p.tick, p.pixel, p.channel) for p in packets), strict=True)
    period, tick, pixel, channel = map(np.concatenate, columns)
    sizes = [len(packet.tick) for packet in packets]
    edges = np.array([packet.span[0] - first for packet in packets] + [end - first], np.uint32)
    if np.any(period >= np.diff(edges).repeat(sizes)):
        raise RefusedPacket("range", "an event's period is outside its packet's span")
    period += edges[:-1].repeat(sizes)
    return packets[0]._replace(
        span=(first, end),
        period=read_only(period),
        tick=read_only(tick),
        pixel=read_only(pixel),
        channel=read_only(channel),
        end=packets[-1].end,
    )
