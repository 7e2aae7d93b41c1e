"""Notices when a live tagger's records contradict the rig that its script declares."""

import logging
from collections.abc import Sequence

import numpy as np

from ded_stream.model.rig import Rig
from ded_stream.taggers.values import INPUTS, Tags
from ded_stream.units import rough_time

log = logging.getLogger(__name__)

_SAMPLE = 2**12  # Tags from each block.
_CELLS = 200
_MARGIN = 4  # Cells. Photons do come a little after the next sync.
_FEWEST_PHOTONS = 20


class RecordCheck:
    """Warns once of each input that is not listed, and once of a period that the ticks deny.

    `sync_divider` is None in T2 mode, where the syncs themselves check the period.
    """

    def __init__(self, rig: Rig, channels: Sequence[int], sync_divider: int | None) -> None:
        self._rig = rig
        self._known = set(channels)
        self._divider = sync_divider
        self._phases = np.zeros(_CELLS + _MARGIN + 1, np.int64)
        self._latest = 0

    def observe(self, tags: Tags) -> None:
        step = len(tags.kind) // _SAMPLE + 1 | 1  # Odd, since syncs and photons may alternate.
        kind = tags.kind[::step]
        for channel in sorted(set(np.unique(kind[kind < INPUTS]).tolist()) - self._known):
            self._known.add(channel)
            log.warning("Photons on channel %d are left out, since `channels` lacks it.", channel)
        if self._divider is not None:
            ticks = tags.fine[::step][kind < INPUTS]
            cells = ticks * (_CELLS * self._rig.tick_s / (self._divider * self._rig.cycle_s))
            last = len(self._phases) - 1
            self._phases += np.bincount(np.minimum(cells, last).astype(int), minlength=last + 1)
            self._latest = max(self._latest, int(ticks.max(initial=0)))
            self._judge(self._divider * self._rig.cycle_s)

    def _judge(self, between_syncs_s: float) -> None:
        phases = self._phases
        latest_s = self._latest * self._rig.tick_s
        end = int(np.flatnonzero(phases).max(initial=0))
        is_late = phases[-1] >= max(_FEWEST_PHOTONS, phases.sum() / 500)
        # Background reaches every phase, so it cannot stop short unless a gate stops it.
        gate_end_s = (self._rig.range_gate_s or (0, between_syncs_s))[1]
        stops_short = latest_s < 0.95 * gate_end_s and end >= 8
        stops_short = stops_short and phases[end // 2 : end].min() >= _FEWEST_PHOTONS / 4
        if is_late or (stops_short and phases[end - 1] > np.median(phases[:end]) / 2):
            log.warning(
                "The rig has syncs %s apart, but photons come %s %s after one. Check period_s, "
                "tick_s and sync_divider: depth and the correction for dead time depend on them.",
                rough_time(between_syncs_s),
                "as late as" if is_late else "only up to",
                rough_time(latest_s),
            )
            self._divider = None
