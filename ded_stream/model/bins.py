"""How a rig's ticks are grouped into phase bins, and when its detector is ready again."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Integers, read_only
from ded_stream.model.pulse import Pulse
from ded_stream.model.rig import Rig

MAX_BINS = 2**22
DEFAULT_WIDTH_IN_SIGMAS = 0.25

_SLACK = 1e-6  # Of a tick: 50 ns / 100 ps must count as 500, however it rounds.


class Grid(NamedTuple):
    """The bins and the detector's timing, as plain numbers for kernels. Times are in ticks."""

    first_tick: int
    width: int
    bins: int
    period: float
    mask: float
    shift: float
    synchronous: bool
    frame_periods: int
    channels: int


@dataclass(frozen=True)
class Bins:
    """`count` bins of `width` whole ticks, from `first_tick`. Other phases are never counted.

    A *position* numbers the bins of all periods in turn: period × `count` + bin.
    """

    rig: Rig
    first_tick: int
    width: int
    count: int

    @property
    def width_s(self) -> float:
        return self.width * self.rig.tick_s

    @property
    def origin_s(self) -> float:
        """The time of the first bin's start, after the period's."""
        return self.rig.origin_s + self.first_tick * self.rig.tick_s + _shift_s(self.rig)

    @property
    def period(self) -> float:
        """The true period in bins, rarely a whole number. Infinite where it is unknown."""
        return math.inf if self.rig.period_s is None else self.rig.period_s / self.width_s

    @cached_property
    def pulse(self) -> Pulse:
        """The rig's pulse, in bins."""
        return self.rig.pulse_shape.in_units_of(self.width_s)

    @cached_property
    def grid(self) -> Grid:
        rig = self.rig
        return Grid(
            self.first_tick,
            self.width,
            self.count,
            rig.cycle_s / rig.tick_s,
            rig.mask_s / rig.tick_s,
            _shift_s(rig) / rig.tick_s,
            rig.gating == "synchronous",
            rig.frame_periods or 0,
            rig.channels,
        )

    @cached_property
    def rearm(self) -> Integers:
        """For each bin of period 0: the first position that a detection in it leaves armed."""
        after = np.arange(1, self.count + 1)
        ends = self.first_tick + self.width * after.astype(np.float64)
        if not self.rig.period_index and self.rig.gating == "free-running":
            # No mask can be applied without periods, so round the dead time and do not pad it.
            ends -= min(self.width, self.grid.mask)
        return read_only(np.maximum(first_armed(ends, self.grid).astype(np.int64), after))


def first_armed(tick: Any, grid: Grid) -> Any:
    """The first position that is surely armed after a detection before `tick` of period 0.

    Takes an array, or, compiled, a number.
    """
    ready = tick + grid.mask + grid.shift - _SLACK
    periods = np.floor(ready / grid.period)
    if grid.synchronous:
        return (periods + 1) * grid.bins
    bins = np.ceil((ready - periods * grid.period - grid.shift - grid.first_tick) / grid.width)
    return periods * grid.bins + np.minimum(np.maximum(bins, 0), grid.bins)


def choose_bins(rig: Rig, width_s: float | None = None) -> Bins:
    """Bins over the rig's range gate, as near `width_s` as whole ticks allow.

    By default they are about a quarter of the pulse's σ. Raises DedStreamError if too many or few.
    """
    start_s, end_s = rig.range_gate_s or (0.0, rig.cycle_s)
    first = max(0, math.ceil((start_s - _shift_s(rig)) / rig.tick_s - _SLACK))
    first = max(first, 1 if _shift_s(rig) else 0)  # Turned round, the short tick comes first.
    ticks = math.floor((min(end_s, rig.cycle_s) - _shift_s(rig)) / rig.tick_s + _SLACK) - first
    width = _default_width(rig, ticks) if width_s is None else max(1, round(width_s / rig.tick_s))
    count = ticks // width
    if count < 1:
        raise DedStreamError(
            "no whole bin fits the period: check --bin-width, --range-gate and --tick"
        )
    if count > MAX_BINS:
        raise DedStreamError(
            f"{count:,} bins a pixel are over the limit of {MAX_BINS:,}: "
            "widen --bin-width or narrow --range-gate"
        )
    return Bins(rig, first, width, count)


def _default_width(rig: Rig, ticks: int) -> int:
    widest = int(DEFAULT_WIDTH_IN_SIGMAS * rig.pulse_shape.sigma / rig.tick_s + _SLACK)
    widest = max(1, min(widest, ticks // 16))
    # A width that divides the period leaves no phase out.
    near = range(widest, max(math.ceil(0.7 * widest), widest - 1000) - 1, -1)
    return next((width for width in near if ticks % width == 0), widest)


def _shift_s(rig: Rig) -> float:
    """Reversed ticks are counted back from the period's end, so their grid starts early."""
    excess = rig.cycle_s / rig.tick_s - rig.ticks
    return excess * rig.tick_s if rig.reversed and excess < -_SLACK else 0.0
