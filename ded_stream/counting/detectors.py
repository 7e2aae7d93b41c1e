"""The state of a rig's detectors, carried from packet to packet."""

import numpy as np

from ded_stream.counting import hits, kernels
from ded_stream.counting.exposure import exposure_of
from ded_stream.counting.histograms import rebin, steps_for
from ded_stream.counting.storage.accumulator import Accumulator
from ded_stream.model.arrays import Integers
from ded_stream.model.bins import Bins
from ded_stream.model.counts import STEP_DOWN, STEP_UP
from ded_stream.model.packet import NO_EVENTS, Packet


class Detectors:
    """Counts admitted packets, in time order, into accumulators."""

    def __init__(self, bins: Bins) -> None:
        rig = bins.rig
        self.bins = bins
        self.ready = np.zeros((1 if rig.scan else rig.pixels) * rig.channels, np.int64)
        self.watched_until = -1
        """The period up to which `ready` is known."""
        self.is_watching = False
        """An array stays on from packet to packet, so that a packet costs only its events."""
        self._scratch = np.empty(0, np.int64)

    def count(self, packet: Packet, accumulator: Accumulator) -> int:
        """Add a packet to `accumulator`, and return how many of its detections entered S_r."""
        first, end = packet.span
        if not packet.rig.period_index:
            return self._count_untimed(packet, accumulator)
        if first == end:
            return 0
        grid = self.bins.grid
        always_on = packet.dwells is None and packet.gates is None
        if first != self.watched_until or not always_on:
            self.pause(accumulator)
        if first != self.watched_until:
            kernels.forget(first, grid, self.ready)
        if always_on and not self.is_watching:
            self._mark_edge(first, STEP_UP, accumulator)
        self.watched_until = end
        pixel = NO_EVENTS if packet.rig.scan else packet.pixel
        events = (packet.period, packet.tick, pixel, packet.channel, first)
        state = (grid, self.bins.rearm, self.ready, accumulator.base, accumulator.photons)
        room = kernels.ENTRIES_AN_EVENT * len(packet.tick)
        if always_on:
            log = self._log(room + hits.ROOM)
            entries, counted = kernels.count_array(*events, *state, log, *accumulator.hit_stores())
        else:
            exposure = exposure_of(packet, len(self.ready))
            log = self._log(room + 2 * int((exposure.end - exposure.first).sum()))
            is_open = np.zeros(len(self.ready), np.bool_)
            entries, counted = kernels.count_watched(*events, *state, log, exposure, is_open)
        accumulator.add(log[:entries])
        return counted

    def pause(self, accumulator: Accumulator) -> None:
        """Close `accumulator`'s edge, which makes it exact. The next packet may go to another."""
        if self.is_watching:
            self._mark_edge(self.watched_until, STEP_DOWN, accumulator)

    def _mark_edge(self, period: int, kind: int, accumulator: Accumulator) -> None:
        log = self._log(len(self.ready))
        entries = kernels.mark_edge(period, kind, self.bins.grid, self.ready, accumulator.base, log)
        accumulator.add(log[:entries])
        self.is_watching = kind == STEP_UP

    def _count_untimed(self, packet: Packet, accumulator: Accumulator) -> int:
        rig, log = packet.rig, self._log(len(packet.tick))
        counted = kernels.count_untimed(
            packet.tick, packet.pixel, self.bins.grid, accumulator.photons, log
        )
        accumulator.add(log[:counted])
        if packet.dwells is None:
            pixels = np.arange(rig.pixels)
            base = np.full(rig.pixels, (packet.span[1] - packet.span[0]) * rig.channels)
        else:
            pixels, starts, ends = packet.dwells.astype(np.int64).T
            base = (ends - starts) * rig.channels
        if packet.detected is not None:
            detected, steps = rebin(packet.detected, self.bins), None
            if packet.armed is not None:
                base, steps = steps_for(packet.armed, detected, self.bins)
            accumulator.add_rows(pixels, detected, steps)
            np.add.at(accumulator.photons, pixels, packet.detected.sum(axis=1, dtype=np.int64))
            counted += int(detected.sum())
        np.add.at(accumulator.base, pixels, base)
        return counted

    def _log(self, entries: int) -> Integers:
        if len(self._scratch) < entries:
            self._scratch = np.empty(entries, np.int64)
        return self._scratch
