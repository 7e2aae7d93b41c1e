"""When each detector was on, from a packet's dwells and gates."""

import numpy as np

from ded_stream.counting.kernels import Exposure
from ded_stream.model.arrays import Array
from ded_stream.model.packet import EVERY_PIXEL, Packet
from ded_stream.packets.validation import time_keys


def exposure_of(packet: Packet, detectors: int) -> Exposure:
    """For a packet that has dwells, gates or both."""
    rig = packet.rig
    gates = np.empty((0, 5), np.uint32) if packet.gates is None else packet.gates
    shared = rig.scan or len(gates) == 0 or gates[0, 0] == EVERY_PIXEL
    if not shared:
        gates = gates[np.argsort(gates[:, 0], kind="stable")]
    pixel = np.full(len(gates), -1, np.int64)
    opens, closes = time_keys(gates[:, 1], gates[:, 2]), time_keys(gates[:, 3], gates[:, 4])
    if packet.dwells is not None:
        pixel = packet.dwells[:, 0].astype(np.int64)
        starts, ends = (packet.dwells[:, column] << np.uint64(32) for column in (1, 2))
        if packet.gates is None:
            opens, closes = starts, ends
        else:
            dwell, gate = _overlaps(starts, ends, opens, closes)
            pixel = pixel[dwell]
            opens = np.maximum(starts[dwell], opens[gate])
            closes = np.minimum(ends[dwell], closes[gate])
    if shared:
        first, end = np.zeros(detectors, np.int64), np.full(detectors, len(pixel), np.int64)
    else:
        edges = np.searchsorted(gates[:, 0], np.arange(rig.pixels + 1)).astype(np.int64)
        first, end = edges[:-1].repeat(rig.channels), edges[1:].repeat(rig.channels)
    return Exposure(rig.scan, pixel, opens, closes, first, end)


def _overlaps(starts: Array, ends: Array, opens: Array, closes: Array) -> tuple[Array, Array]:
    """The indices of each pair of intervals, one from each sorted list, that overlap."""
    first = np.searchsorted(closes, starts, side="right")
    number = np.maximum(np.searchsorted(opens, ends) - first, 0)
    left = np.arange(len(starts)).repeat(number)
    return left, np.arange(len(left)) - (np.cumsum(number) - number - first)[left]
