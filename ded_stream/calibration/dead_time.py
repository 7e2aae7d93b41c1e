"""The dead time and the afterpulsing, from the gaps between detections."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ded_stream.calibration.edge import blurred_edge
from ded_stream.calibration.gaps import gaps_in, surprise
from ded_stream.model.arrays import Floats
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig

MAX_GAPS = 2**22
MIN_GAPS = 100

_OUTLIERS = 2  # So many shorter gaps may not set the dead time.
_SAME_EDGE = 0.02
_CELLS = 24
_MIN_QUIET_GAPS = 300


@dataclass(frozen=True)
class Recovery:
    """How the detector behaves once its dead time is over."""

    afterpulsing: float
    """The share of detections that cause another."""
    slow: bool
    """Whether it stays partly blind for a while."""
    mask_s: float
    """A dead time to declare, after which neither effect shows."""
    lags_s: Floats
    """The edges of the cells in `ratio`."""
    ratio: Floats
    """Gaps seen ÷ gaps that an ideal detector would give."""


@dataclass(frozen=True)
class DeadTime:
    seconds: float
    """The longest of the channels'. It can be too long, if light is scarce, but not too short."""
    at_least_s: float
    """Were it shorter than this, shorter gaps would have been seen."""
    by_channel_s: tuple[float, ...]
    """NaN for a channel with too few gaps."""
    gaps_s: Floats
    recovery: Recovery | None
    """None where the light is too bright or too scarce to tell."""
    jitter_s: float | None = None
    """The jitter that would explain a blurred edge."""

    @property
    def is_sharp(self) -> bool:
        """Whether there was enough light just at the dead time's end to place it."""
        return self.at_least_s >= 0.9 * self.seconds

    @property
    def to_declare_s(self) -> float:
        """The dead time, or the end of a slow recovery, since less would bias the estimates."""
        recovery = self.recovery
        return round(recovery.mask_s if recovery and recovery.slow else self.seconds, 10)

    def with_edge_fitted(self, rig: Rig) -> "DeadTime":
        """Where the edge is blurred, the shortest gaps fall short of it: use its middle."""
        edge = blurred_edge(self.gaps_s, self.seconds, rig) if self.is_sharp else None
        if edge is None:
            return self
        return replace(
            self,
            seconds=edge.middle_s,
            at_least_s=self.at_least_s + edge.middle_s - self.seconds,
            recovery=_recovery(self.gaps_s, edge.middle_s, rig),
            jitter_s=edge.jitter_s,
        )


def measure_dead_time(rig: Rig, packets: Iterable[Packet]) -> DeadTime | str:
    """From the first few million gaps. Where that is impossible, the reason."""
    if not rig.period_index:
        return "the recording does not say in which period each photon came"
    lengths = [np.empty(0)]
    channels = [np.empty(0, np.uint8)]
    count = 0
    for packet in packets:
        found = gaps_in(packet)
        lengths.append(found.length_s)
        channels.append((found.owner % rig.channels).astype(np.uint8))
        if (count := count + len(found.length_s)) >= MAX_GAPS:
            break
    gaps = np.concatenate(lengths)
    channel = np.concatenate(channels)
    each = [gaps[channel == number] for number in range(rig.channels)]
    if max(map(len, each)) < MIN_GAPS:
        return f"{count} gaps between detections are too few to measure it"
    edges = [_edge(own) if len(own) >= MIN_GAPS else math.nan for own in each]
    floors = [
        _at_least(own, edge, rig.cycle_s) if edge >= 0 else 0.0
        for own, edge in zip(each, edges, strict=True)
    ]
    # A dim channel's shortest gap is long for want of light. It counts only if it surely differs.
    usual = float(np.nanmin(edges))
    # Nor does it differ if even one of its gaps lies at the others' edge, which may be gradual.
    floors = [
        min(floor, usual) if np.any(np.abs(own - usual) < _SAME_EDGE * usual) else floor
        for own, floor in zip(each, floors, strict=True)
    ]
    seconds = max(usual, *(e for e, floor in zip(edges, floors, strict=True) if floor > usual), 0.0)
    return DeadTime(seconds, max(floors), tuple(edges), gaps, _recovery(gaps, seconds, rig))


def _edge(gaps: Floats) -> float:
    return float(np.partition(gaps, _OUTLIERS)[_OUTLIERS])


def _at_least(gaps: Floats, edge: float, period: float) -> float:
    """Step back from the edge until the same phases, a period on, hold enough light."""
    first = np.count_nonzero(gaps < edge + period)
    second = np.count_nonzero(gaps < edge + 2 * period) - first
    needed = math.ceil((_OUTLIERS + 6) * min(1, (second + 1) / first)) + 2
    periods, behind = np.divmod(edge - gaps[gaps > edge], period)
    behind = np.sort(behind[periods == -1])
    return max(0.0, edge - behind[needed]) if len(behind) > needed else 0.0


def _recovery(gaps: Floats, dead_s: float, rig: Rig) -> Recovery | None:
    """Compare the stretch after the dead time with the next two, each whole periods later."""
    if rig.frame_periods:
        return None
    start = dead_s + (rig.cycle_s if rig.gating == "synchronous" else 0) + 0.37 * rig.tick_s
    reach = max(8 * dead_s, 5e-7)
    stretch = math.ceil(reach / rig.cycle_s) * rig.cycle_s
    # Bright pixels and bursts also give short gaps. A long gap just before rules them out.
    quiet = gaps[1:][gaps[:-1] > start + 4 * stretch]
    offsets = np.unique(np.rint(reach / rig.tick_s * np.linspace(0, 1, _CELLS + 1) ** 2))
    lags = start + offsets * rig.tick_s
    seen, second, third = (np.histogram(quiet, lags + turn * stretch)[0] for turn in range(3))
    if second.sum() + third.sum() < _MIN_QUIET_GAPS or not third.sum():
        return None
    fading = min(1.0, third.sum() / max(1, second.sum()))
    later = second + third
    weight = fading + fading**2
    expected = later / weight
    # The fading is itself measured, which blurs every cell alike.
    blur = 0.2 + 6 * math.sqrt(1 / third.sum())
    odd = (surprise(seen, later, 1 / (1 + weight)) > 9) & (abs(seen - expected) > blur * expected)
    cells = int(np.flatnonzero(odd)[-1]) + 1 if odd.any() else 0
    excess = (seen - expected)[:cells].sum() if np.any(odd & (seen > expected)) else 0.0
    return Recovery(
        afterpulsing=max(0.0, float(excess)) / len(quiet),
        slow=bool(np.any(odd & (seen < expected))),
        mask_s=float(lags[cells]) if cells else dead_s,
        lags_s=lags,
        ratio=np.where(later > 0, seen / np.maximum(expected, 1e-9), np.nan),
    )
