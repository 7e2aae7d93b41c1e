"""Taggers' records, written from the vendors' layouts, and ways to read packets back."""

import numpy as np

from ded_stream.model.rig import Rig
from ded_stream.packets.validation import Largest, check_packet
from ded_stream.taggers.decoders import SWABIAN_TAG

SYNC, MARKER = -1, -2
MULTIHARP_T3, MULTIHARP_T2, PICOHARP_T3 = 0x00010307, 0x00010207, 0x00010303


def make_rig(**changes):
    fields = {
        "shape": (1, 1),
        "period_s": 100e-9,
        "tick_s": 100e-12,
        "dead_time_s": 50e-9,
        "gating": "free-running",
        "pulse_sigma_s": 1e-9,
    }
    return Rig(**(fields | changes))


def encode(code, rows):
    """Records for rows of (time, fine time or marker bits, channel or SYNC or MARKER)."""
    t3, picoharp = code >> 8 & 0xFF == 3, code & 0xFF == 3
    first_hydraharp = code in (0x00010304, 0x00010204)
    if picoharp:
        wrap, overflow = 65536 if t3 else 210698240, 0xF0000000
    else:
        wrap, overflow = 1024 if t3 else 33552000 if first_hydraharp else 2**25, 0xFE000000
    words, wraps = [], 0
    for time, fine, channel in np.asarray(rows, np.int64).reshape(-1, 3).tolist():
        while (due := time // wrap - wraps) > 0:
            count = 0 if picoharp or first_hydraharp else min(due, 1023)
            words.append(overflow | count)
            wraps += count or 1
        low = time - wraps * wrap
        if picoharp and t3:
            words.append((15 if channel == MARKER else channel + 1) << 28 | fine << 16 | low)
        elif picoharp:
            marker = 15 << 28 | low & ~15 | fine
            words.append(marker if channel == MARKER else max(channel, 0) << 28 | low)
        elif channel < 0:
            words.append(1 << 31 | (fine if channel == MARKER else 0) << 25 | low)
        else:
            words.append(channel << 25 | (fine << 10 if t3 else 0) | low)
    return np.array(words, np.uint32)


def swabian(*parts):
    """A tag array, in time order, from (times in ps, channel[, type])."""
    arrays = []
    for times, channel, *kind in parts:
        tags = np.zeros(len(times), SWABIAN_TAG)
        tags["time"], tags["channel"], tags["type"] = times, channel, kind[0] if kind else 0
        arrays.append(tags)
    tags = np.concatenate(arrays, dtype=SWABIAN_TAG)
    return tags[np.argsort(tags["time"], kind="stable")]


def decode(decoder, block, cuts=()):
    packets = [packet for part in np.split(block, cuts) for packet in decoder.decode(part)]
    return checked(packets + decoder.finish())


def checked(packets):
    packets, horizon = list(packets), 0
    for packet in packets:
        check_packet(packet, Largest.of(packet))
        assert horizon <= packet.span[0] <= packet.span[1] < packet.span[0] + 2**32
        assert packet.period.dtype == packet.tick.dtype == np.uint32
        horizon = packet.span[1]
    return packets


def events(packets):
    """Rows of (period, tick, channel)."""
    rows = [np.empty((0, 3), np.int64)]
    for packet in packets:
        channel = packet.channel if len(packet.channel) else np.zeros(len(packet.tick))
        period = packet.period.astype(np.int64) + packet.span[0]
        rows.append(np.stack([period, packet.tick, channel], axis=1).astype(np.int64))
    return np.concatenate(rows)


def watched(packets):
    """The spans, joined where they touch."""
    spans = []
    for first, end in (packet.span for packet in packets):
        if spans and spans[-1][1] == first:
            first = spans.pop()[0]
        spans.append((first, end))
    return spans


def image(packets):
    """A scan's (photons, periods) for each pixel."""
    rig = packets[0].rig
    photons, periods = np.zeros((2, rig.pixels), np.int64)
    for packet in packets:
        pixel, first, end = packet.dwells.astype(np.int64).T
        inside = np.searchsorted(packet.period, end) - np.searchsorted(packet.period, first)
        np.add.at(photons, pixel, inside)
        np.add.at(periods, pixel, end - first)
    return photons.reshape(rig.shape), periods.reshape(rig.shape)


def scan_rows(counts, lines, *, frame_after=(), start=100):
    """T3 rows for `lines` (rows of `counts`), at 10 periods a pixel, with fly-back between.

    Markers 1, 2 and 3 start a line, stop it, and follow each of the lines in `frame_after`.
    """
    rows, now = [], start
    for number, line in enumerate(lines):
        rows.append((now, 1, MARKER))
        for photons in counts[line]:
            rows += [(now + photon, 7, 0) for photon in range(photons)]
            now += 10
        rows += [(now, 2, MARKER), (now + 3, 9, 0)]
        if number in frame_after:
            rows.append((now + 5, 4, MARKER))
        now += 17
    return rows
