"""A slow count, bin by bin in exact arithmetic, that shares nothing with the kernels."""

from fractions import Fraction

import numpy as np

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.model.packet import EVERY_PIXEL, as_run


def count_with_kernels(packets, **settings):
    streams = PhotonCounter(CountSettings(**settings))
    named = as_run(packets, "rig", "run")
    windows = [window.take() for packet in named for window in streams.add(packet)]
    return windows + [window.take() for window in streams.close_all()]


def count_by_hand(packets, bins, span=(0, 2**60)):
    """(N_r, S_r, photons) in `span`, for a rig whose tick is one second."""
    rig = bins.rig
    armed, detected = np.zeros((2, rig.pixels, bins.count), int)
    photons = np.zeros(rig.pixels, int)
    for owner in range(1 if rig.scan else rig.pixels):
        for channel in range(rig.channels):
            ready, watched_until = 0, None
            for packet in packets:
                first, end = packet.span
                if first < end and first != watched_until:
                    ready = max(ready, _recovery(rig, first * Fraction(rig.period_s)))
                watched_until = end if first < end else watched_until
                for period in range(first, end):
                    counts = np.zeros((3, bins.count), int)
                    pixel = _pixel_in_view(packet, period - first, owner)
                    ready = _one_period(packet, bins, owner, channel, period, ready, counts)
                    if pixel is not None and span[0] <= period < span[1]:
                        armed[pixel] += counts[0]
                        detected[pixel] += counts[1]
                        photons[pixel] += counts[2, 0]
    return armed, detected, photons


def _one_period(packet, bins, owner, channel, period, ready, counts):
    rig, offset = bins.rig, period - packet.span[0]
    mine = packet.period == offset
    if len(packet.pixel) and not rig.scan:
        mine &= packet.pixel == owner
    if len(packet.channel):
        mine &= packet.channel == channel
    ticks = sorted(packet.tick[mine].tolist())
    gates = _gates(packet, owner, offset)
    counts[2, 0] = sum(not rig.scan or any(a <= t < b for a, b in gates) for t in ticks)
    start = period * Fraction(rig.period_s)
    for tick in ticks:
        if tick < bins.first_tick:
            ready = max(ready, _recovery(rig, start + tick + 1))
    for r in range(bins.count):
        low = bins.first_tick + r * bins.width
        high = low + bins.width
        inside = [tick for tick in ticks if low <= tick < high]
        is_on = any(a <= low and (high <= b or b - 1 in inside[:1]) for a, b in gates)
        if is_on and start + low >= ready:
            counts[0, r] += 1
            counts[1, r] += bool(inside)
        if inside:
            ready = max(ready, _recovery(rig, start + high))
    for tick in ticks:
        if tick >= bins.first_tick + bins.count * bins.width:
            ready = max(ready, _recovery(rig, start + tick + 1))
    return ready


def _recovery(rig, detected_before):
    ready, period = detected_before + Fraction(rig.mask_s), Fraction(rig.period_s)
    if rig.frame_periods:
        period *= rig.frame_periods
    elif rig.gating == "free-running":
        return ready
    return -(-ready // period) * period


def _pixel_in_view(packet, offset, owner):
    if packet.dwells is None:
        return owner
    return next((int(p) for p, first, end in packet.dwells if first <= offset < end), None)


def _gates(packet, owner, offset):
    """The ranges of ticks in which the detector is on, in one period."""
    if packet.gates is None:
        return [(0, 2**32)]
    return [
        (opens if first == offset else 0, closes if last == offset else 2**32)
        for pixel, first, opens, last, closes in packet.gates.tolist()
        if pixel in (owner, EVERY_PIXEL) and first <= offset <= last
    ]
