"""Notices when a stream contradicts its rig's dead time."""

import math

import numpy as np

from ded_stream.calibration.gaps import Gaps, gaps_in, surprise
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.units import format_time

_EVENTS = 2**16  # Of each packet.
_TOLERANCE = 0.02  # Real dead times have soft edges.
_MIN_EARLY = 20
_SURPRISE = 25  # Chance alone reaches this once in 1e11 tests.
_LATER = np.array([1, 4, 16])  # How many later stretches stand in for the first.
_WIDTHS = 20
_MIN_OWN_GAPS = 200  # With fewer, the packet's end cuts off too many of the long ones.


class DeadTimeCheck:
    """Shown any of a rig's packets, in any order, it gathers evidence on the declared dead time.

    Too long: detections come while the detector should be dead. Too short: after its dead time it
    is silent, or dim, at phases where it does see light a period later.
    """

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._soonest_s = max(rig.dead_time_s, rig.electronics_dead_time_s or 0.0)
        self._frame = rig.frame_periods or int(rig.gating == "synchronous")
        self._early = self._prompt = 0
        self._shortest_s = math.inf
        # Windows that open when the detector should be ready, each twice as wide as the last.
        # Their ends avoid whole ticks, where rounding would decide.
        narrowest = max(_TOLERANCE * rig.mask_s, 4 * rig.tick_s, 2.5e-10)
        self._widths = (
            np.floor(narrowest / rig.tick_s * 2 ** np.arange(_WIDTHS)) + 0.2
        ) * rig.tick_s
        strides = np.ceil(self._widths / rig.cycle_s) * rig.cycle_s
        starts = strides[:, None] * np.arange(_LATER[-1] + 1)
        self._windows = np.stack([starts, starts + self._widths[:, None]])
        self._waits = np.zeros(starts.shape, np.int64)
        # In each window: detections at once, those a period later, and how many were due at once.
        self._rates = np.zeros((3, _WIDTHS))

    def observe(self, packet: Packet) -> None:
        """Take the evidence in a packet that has passed the wire's checks."""
        rig, gaps = self._rig, gaps_in(packet, most=_EVENTS, within_dwells=True)
        slack_s = _TOLERANCE * self._soonest_s + 2 * rig.tick_s
        soonest_s = np.maximum(self._ready(gaps, rig.dead_time_s - slack_s), self._soonest_s)
        self._early += int(np.count_nonzero(gaps.length_s < soonest_s - slack_s))
        self._prompt += int(np.count_nonzero(gaps.length_s < 2 * soonest_s + rig.cycle_s))
        self._shortest_s = float(gaps.length_s.min(initial=self._shortest_s))
        if packet.gates is not None:  # They can keep the detector off for any time.
            return
        ready_s = self._ready(gaps, rig.mask_s + rig.tick_s)
        waits = gaps.length_s - ready_s
        if self._frame:
            # A longer dead time costs a whole frame, but only after detections that were nearly
            # too late for it. So here each width picks detections, by the time they had to spare.
            frames = ((waits + rig.tick_s) // (self._frame * rig.cycle_s)).astype(np.int64)
            spare = np.searchsorted(self._widths, ready_s - rig.mask_s)
            kept = (frames >= 0) & (frames <= _LATER[-1]) & (spare < _WIDTHS)
            found = np.zeros_like(self._waits)
            np.add.at(found, (spare[kept], frames[kept]), 1)
            self._waits += found.cumsum(axis=0)
        else:
            before, through = np.searchsorted(np.sort(waits), self._windows + 0.37 * rig.tick_s)
            self._waits += through - before
            self._compare_rates(waits - 0.37 * rig.tick_s, gaps.owner)

    def verdict(self) -> str | None:
        """What is wrong and what to do about it, or None while nothing contradicts the rig."""
        declared = format_time(self._soonest_s)
        shortest = format_time(float(f"{min(self._shortest_s, 1e6):.3g}"))
        if self._early >= max(_MIN_EARLY, 0.002 * self._prompt):
            return (
                f"the declared dead time of {declared} ({self._rig.gating}) is too long: "
                f"detections come sooner, as little as {shortest} apart. That costs photons, and "
                "is harmless if meant to mask afterpulses. `ded-stream calibrate` measures it"
            )
        if self._is_silent() or self._is_dim():
            return (
                f"the declared dead time of {declared} ({self._rig.gating}) is too short: the "
                f"detector stays blind for longer; its shortest gap is {shortest}. That biases "
                "depth and reflectivity. `ded-stream calibrate` measures it"
            )
        return None

    def _is_silent(self) -> bool:
        first = self._waits[:, :1].repeat(len(_LATER), axis=1)
        later = np.cumsum(self._waits[:, 1:], axis=1)[:, _LATER - 1]
        sure = surprise(first, later, 1 / (1 + _LATER)) > _SURPRISE
        return bool(np.any(sure & (first < 0.25 * later / _LATER)))

    def _is_dim(self) -> bool:
        first, later, due = self._rates
        sure = surprise(first, later, due / np.maximum(first + later, 1)) > _SURPRISE
        return bool(np.any(sure & (first * (first + later - due) < 0.8 * later * due)))

    def _compare_rates(self, waits: Floats, owner: Integers) -> None:
        """A detector that fired unseen, behind slower electronics, is blind only some of the time.

        Counts cannot show that in bright light, but one detector's chance of firing can.
        """
        _, sizes = np.unique(owner, return_counts=True)
        busy = sizes >= _MIN_OWN_GAPS
        waits, row = waits[busy.repeat(sizes)], np.arange(busy.sum()).repeat(sizes[busy])
        widths = self._widths[self._widths < self._rig.cycle_s]
        fired = []
        for since in (waits, waits - self._rig.cycle_s):
            cell = (row * (len(widths) + 1) + np.searchsorted(widths, since))[since >= 0]
            counts = np.bincount(cell, minlength=int(busy.sum()) * (len(widths) + 1))
            fired.append(counts.reshape(-1, len(widths) + 1).cumsum(axis=1))
        first, later = fired  # Their last columns count all that were waiting.
        due = (first + later) * first[:, -1:] / np.maximum(first + later, 1)[:, -1:]
        self._rates[:, : len(widths)] += np.sum([first, later, due], axis=1)[:, :-1]

    def _ready(self, gaps: Gaps, dead_s: float) -> Floats:
        """How long after each detection a detector with this dead time is armed again."""
        rig = self._rig
        ready = (gaps.phase_s + max(dead_s, 0.0)) / rig.cycle_s
        if frame := self._frame:
            into = gaps.period % frame
            ready = ((ready + into) // frame + 1) * frame - into
        return ready * rig.cycle_s - gaps.phase_s
