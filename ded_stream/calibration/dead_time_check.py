"""Notices when a stream contradicts its rig's dead time."""

import logging
import math

import numpy as np

from ded_stream.calibration.gaps import Gaps, gaps_in, surprise
from ded_stream.calibration.log_rank import early_detections
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.units import rough_time

log = logging.getLogger(__name__)

EVENTS_PER_PACKET = 2**15
"""By default the check looks at no more."""

_TOLERANCE = 0.02  # Real dead times have soft edges.
_JITTER_REACH = 4 * math.sqrt(2)  # Both ends of a gap are blurred.
_MIN_EARLY = 20
_SURPRISE = 25  # Chance alone reaches this once in 1e11 tests.
_SUSPICIOUS = 3
_LATER = np.array([1, 4, 16])  # How many later stretches stand in for the first.
_WIDTHS = 20
_DIM = 0.92
_NEGLIGIBLE_PILE_UP = 0.05  # The customary share of detections that may cost another.


class DeadTimeCheck:
    """Collects evidence on the declared dead time from any of a rig's packets, in any order.

    Too long: detections come while the detector should be dead. Too short: after its dead time it
    is silent, or dim, at phases where it otherwise sees light.
    """

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._has_failed = False
        self._soonest_s = max(rig.dead_time_s, rig.electronics_dead_time_s or 0.0)
        self._blur_s = _JITTER_REACH * (rig.jitter_s or 0.0)
        self._frame = rig.frame_periods or int(rig.gating == "synchronous")
        self._gaps = 0
        self._early = 0
        self._prompt = 0
        self._shortest_s = math.inf
        # Windows that open when the detector should be ready, each twice as wide as the last.
        # Their ends avoid whole ticks, where rounding would decide.
        narrowest = max(_TOLERANCE * rig.mask_s, 4 * rig.tick_s, 2.5e-10, self._blur_s)
        self._widths = (
            np.floor(narrowest / rig.tick_s * 2 ** np.arange(_WIDTHS)) + 0.2
        ) * rig.tick_s
        strides = np.ceil(self._widths / rig.cycle_s) * rig.cycle_s
        starts = strides[:, None] * np.arange(_LATER[-1] + 1)
        self._windows = np.stack([starts, starts + self._widths[:, None]])
        self._waits = np.zeros(starts.shape, np.int64)
        self._seen = np.zeros(_WIDTHS)
        self._expected = np.zeros(_WIDTHS)

    def observe(self, packet: Packet, most: int = EVENTS_PER_PACKET) -> None:
        """Look at `most` events of a valid packet. A failure is logged, and ends the check."""
        if self._has_failed:
            return
        try:
            self._observe(packet, most)
        except Exception:
            self._has_failed = True
            log.exception("The dead-time check failed, and is skipped for this run.")

    def verdict(self) -> str | None:
        """What is wrong and what to do about it, or None while nothing contradicts the rig."""
        if self._has_failed or self._is_rightly_ignored():
            return None
        declared = f"The dead time of {rough_time(self._soonest_s)} ({self._rig.gating})"
        shortest = rough_time(min(self._shortest_s, 1e6))
        if self._early >= max(_MIN_EARLY, 0.002 * self._prompt):
            return (
                f"{declared} is too long: detections come sooner, as little as {shortest} apart. "
                "That costs photons, and is harmless if meant to mask afterpulses. Otherwise "
                "correct --dead-time, or give --jitter: `ded-stream calibrate` measures both."
            )
        dim = self._dim_windows(_SURPRISE)
        if not len(dim) and not self._is_silent():
            return None
        if len(dim) and self._shortest_s < self._soonest_s + self._widths[0]:
            window = dim[-1]
            cause = (
                "Its edge is blurred, by jitter or a gradual recovery. Give --jitter, which "
                "`ded-stream calibrate` measures, or a longer --dead-time."
                if self._shortest_s < self._soonest_s - self._blur_s - 2 * self._rig.tick_s
                else "It may be paralyzable, or have slower electronics. Dim the light, or give "
                "--electronics-dead-time or a longer --dead-time."
            )
            return (
                f"{declared} is too short for some detections: in the "
                f"{rough_time(self._widths[window])} after it, the detector sees only "
                f"{100 * self._seen[window] / self._expected[window]:.0f} % of the light, "
                f"which biases depth and reflectivity. {cause}"
            )
        return (
            f"{declared} is too short: the detector stays blind for longer, and its shortest gap "
            f"is {shortest}. That biases depth and reflectivity. Correct --dead-time: "
            "`ded-stream calibrate` measures it."
        )

    def is_undecided(self) -> bool:
        """Whether the detector seems dim after its dead time, but not yet surely."""
        return len(self._dim_windows(_SUSPICIOUS)) > 0 and len(self._dim_windows(_SURPRISE)) == 0

    def _observe(self, packet: Packet, most: int) -> None:
        rig = self._rig
        gaps = gaps_in(packet, most=most, within_dwells=True)
        slack_s = _TOLERANCE * self._soonest_s + 2 * rig.tick_s + self._blur_s
        soonest_s = np.maximum(self._ready(gaps, rig.dead_time_s - slack_s), self._soonest_s)
        self._gaps += len(gaps.length_s)
        self._early += int(np.count_nonzero(gaps.length_s < soonest_s - slack_s))
        self._shortest_s = float(gaps.length_s.min(initial=self._shortest_s))
        prompt_s = 2 * np.maximum(soonest_s, self._shortest_s) + rig.cycle_s
        self._prompt += int(np.count_nonzero(gaps.length_s < prompt_s))
        if packet.gates is not None:  # They can keep the detector off for any time.
            return
        ready_s = self._ready(gaps, rig.mask_s + rig.tick_s + self._blur_s / 2)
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
            waits -= 0.37 * rig.tick_s
            before, through = np.searchsorted(np.sort(waits), self._windows)
            self._waits += through - before
            seen, expected = early_detections(gaps, waits, self._widths, rig.cycle_s)
            self._seen += seen
            self._expected += expected

    def _is_rightly_ignored(self) -> bool:
        """Whether no dead time is declared, and the light is too dim for it to matter."""
        is_dim = self._prompt < _NEGLIGIBLE_PILE_UP * self._gaps
        return self._soonest_s == 0 and not self._frame and is_dim

    def _is_silent(self) -> bool:
        first = self._waits[:, :1].repeat(len(_LATER), axis=1)
        later = np.cumsum(self._waits[:, 1:], axis=1)[:, _LATER - 1]
        sure = surprise(first, later, 1 / (1 + _LATER)) > _SURPRISE
        return bool(np.any(sure & (first < 0.25 * later / _LATER)))

    def _dim_windows(self, least_surprise: float) -> Integers:
        chance = self._expected / max(self._gaps, 1)
        sure = surprise(self._seen, self._gaps - self._seen, chance) > least_surprise
        return np.flatnonzero(sure & (self._seen < _DIM * self._expected))

    def _ready(self, gaps: Gaps, dead_s: float) -> Floats:
        """How long after each detection a detector with this dead time is armed again."""
        rig = self._rig
        ready = (gaps.phase_s + max(dead_s, 0.0)) / rig.cycle_s
        if frame := self._frame:
            into = gaps.period % frame
            ready = ((ready + into) // frame + 1) * frame - into
        return ready * rig.cycle_s - gaps.phase_s
