"""Checking a packet's events, and putting them in the order that the kernels rely on."""

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.model.arrays import Array, Column, read_only
from ded_stream.model.packet import Packet
from ded_stream.packets.split_by_time import select_events
from ded_stream.packets.validation import check_packet, time_keys


def admit(packet: Packet) -> Packet:
    """The packet with ticks that run forward and each detector's events in time order.

    Raises RefusedPacket. Nothing that has not passed through here may reach a counting kernel.
    """
    rig = packet.rig
    period, tick, pixel, channel = packet.period, packet.tick, packet.pixel, packet.channel
    if not (_fit(period) and _fit(tick) and _fit(pixel) and _fit(channel)):
        period, tick, pixel, channel = (
            read_only(np.require(column, np.uint32, ["C", "A"]))
            for column in (period, tick, pixel, channel)
        )
        packet = packet._replace(period=period, tick=tick, pixel=pixel, channel=channel)
    largest, in_order = _survey(period, tick, pixel, channel)
    check_packet(packet, largest)
    if rig.reversed:
        tick = read_only(np.uint32(rig.ticks - 1) - tick)
        packet, in_order = packet._replace(tick=tick), False
    if in_order or not rig.period_index:
        return packet
    latest = np.zeros(0 if rig.scan else largest[2] + 1, np.uint64)
    if len(latest) and _pixels_in_order(period, tick, pixel, latest):
        return packet
    return select_events(packet, np.argsort(time_keys(period, tick), kind="stable"))


def _fit(column: Array) -> bool:
    """Whether kernels take this as it is. A second type would mean a second compilation."""
    flags = column.flags
    return not flags.writeable and flags.c_contiguous and flags.aligned and column.dtype == _UINT32


_UINT32 = np.dtype(np.uint32)


@inlined
def _largest(column: Column) -> int:
    most = np.uint32(0)
    for i in range(len(column)):
        most = max(most, column[i])
    return int(np.int64(most)) if len(column) else -1


@inlined
def time_key(period: Column, tick: Column, i: int) -> np.uint64:
    return np.uint64(period[i]) << np.uint64(32) | np.uint64(tick[i])


@kernel
def _survey(
    period: Column, tick: Column, pixel: Column, channel: Column
) -> tuple[tuple[int, int, int, int], bool]:
    """The largest value of each column, and whether all the events are in time order."""
    backward = False
    later_period, later_tick = period[1:], tick[1:]
    for i in range(min(len(later_period), len(later_tick))):
        backward |= (later_period[i] < period[i]) | (
            (later_period[i] == period[i]) & (later_tick[i] < tick[i])
        )
    return (_largest(period), _largest(tick), _largest(pixel), _largest(channel)), not backward


@kernel
def _pixels_in_order(period: Column, tick: Column, pixel: Column, latest: Array) -> bool:
    backward = False
    for i in range(len(tick)):
        key = time_key(period, tick, i)
        backward |= key < latest[pixel[i]]
        latest[pixel[i]] = key
    return not backward
