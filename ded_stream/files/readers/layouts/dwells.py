"""What cells and histograms share: each pixel is a dwell, and no photon's period is known."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts.names import Neighbours
from ded_stream.files.readers.layouts.stated import stated_pulses, stated_rig
from ded_stream.files.readers.layouts.times.ticks import fold
from ded_stream.files.recording import Contents, gate_from_origin, with_doubts
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Doubt, Rig
from ded_stream.units import format_time

MAX_SPAN = 2**32 - 1

_SHARP_EDGE_PHOTONS = 10
_BIN_WIDTH = {"binsize", "binwidth", "binresolution"}
_PILE_UP = 0.1  # Photons per period, from which the first of them hides about 5 % of the rest.


@dataclass(frozen=True)
class Extent:
    """The ticks [start, end) in which a file has photons, and how many lie near each limit."""

    start: int
    end: int
    near_start: int
    near_end: int

    @classmethod
    def of(cls, ticks: Array, counts: Array | None = None, scale: float = 1.0) -> "Extent":
        """`ticks` × `scale` are times in ticks, each of one photon or of `counts`."""
        if counts is not None:
            ticks, counts = ticks[counts > 0], counts[counts > 0]
        if not len(ticks):
            return cls(0, 0, 0, 0)
        first, last = float(ticks.min()), float(ticks.max())
        margin = (last - first) / 64
        near = (ticks <= first + margin, ticks >= last - margin)
        early, late = (np.count_nonzero(at) if counts is None else counts[at].sum() for at in near)
        return cls(int(first * scale), int(last * scale + 0.01) + 1, int(early), int(late))


@dataclass
class Dwells:
    """Completes the rig of such a file, and lists what is missing or assumed."""

    rig: dict[str, Any]
    options: ReadOptions
    pulses: int | None
    needs: dict[str, str] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    derived: dict[str, Any] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)
    armed_share: Floats | None = None
    """For each dwell, where the pixel was armed for only a part of it."""
    recorded_s: tuple[float, float] | None = None
    """From tick 0: limits that no range gate may exceed."""

    @classmethod
    def of(cls, near: Neighbours, options: ReadOptions) -> "Dwells":
        return cls(stated_rig(near, options), options, stated_pulses(near, options))

    @classmethod
    def of_histograms(cls, near: Neighbours, options: ReadOptions) -> "Dwells":
        dwells = cls.of(near, options)
        if "tick_s" not in dwells.rig and (width_s := near.time(_BIN_WIDTH, 1e-6)):
            dwells.rig["tick_s"] = width_s
        return dwells

    @property
    def tick_s(self) -> float | None:
        tick_s: float | None = self.derived.get("tick_s") or self.setting(
            "tick_s", self.options.tick
        )
        return tick_s

    @property
    def period_s(self) -> float | None:
        period_s: float | None = self.setting("period_s", self.options.period)
        return period_s

    @property
    def sigma_s(self) -> float:
        """A Gaussian pulse's σ, or 0 if none is given."""
        return float(self.setting("pulse_sigma_s", self.options.pulse_sigma) or 0.0)

    def start_at(self, origin_s: float) -> None:
        """Let tick 0 start at this time of flight."""
        if origin_s:
            self.rig["origin_s"] = origin_s
            if isinstance(gate := self.rig.get("range_gate_s"), tuple):
                self.rig["range_gate_s"] = gate_from_origin(gate, origin_s, self.period_s)

    def contents(
        self,
        packets: Callable[[Rig], Iterator[Packet]],
        facts: dict[str, str],
        review: Callable[[Rig], Rig] = lambda rig: rig,
    ) -> Contents:
        if self.pulses and "nominal_dwell" not in self.rig:
            facts = facts | {"pulses": f"{self.pulses:,} per pixel"}
        return Contents(
            "",
            self.rig,
            packets,
            self.periods,
            facts,
            self.derived,
            self.needs,
            self.assumptions,
            review=lambda rig: review(with_doubts(self._within_recorded(rig), *self.doubts)),
        )

    def _within_recorded(self, rig: Rig) -> Rig:
        if self.recorded_s is None:
            return rig
        start, end = rig.range_gate_s or (0.0, rig.cycle_s)
        first, last = self.recorded_s
        if first <= start and end <= last + rig.tick_s / 2:
            return rig
        return rig.replace(range_gate_s=(max(start, first), min(end, last)))

    def setting(self, name: str, flag: Any) -> Any:
        return self.rig.get(name) if flag is None else flag

    def lay_out(self, shape: tuple[int, ...], *, brightest: int, exact: bool = False) -> None:
        """`brightest` is the most photons in a pixel. `exact`: the file also counts N_r."""
        self.rig |= {"shape": shape, "scan": True, "period_index": False}
        if self.pulses is not None and self.pulses > MAX_SPAN:
            raise DedStreamError(f"--pulses is over the limit of {MAX_SPAN:,} for each pixel")
        if self._corrects_dead_time and not exact:
            self.rig.setdefault("dead_time_s", 0.0)
            if self.pulses is None:
                self.needs["--pulses"] = "the periods for each pixel, to correct the dead time"
            else:
                self._check_electronics(brightest / self.pulses)
            return
        if not exact and self.setting("dead_time_s", self.options.dead_time) is None:
            self.assumptions.append(
                "No dead time is known, so the flux is taken to be low. "
                "To correct pile-up, give --dead-time, --period and --pulses."
            )
            if self.pulses and brightest > _PILE_UP * self.pulses:
                self.assumptions.append(
                    f"The brightest pixel has {brightest / self.pulses:.2g} photons per period: "
                    "at that flux, dead time biases depth and reflectivity."
                )
        self.rig.setdefault("dead_time_s", 0.0)
        if self.period_s is None:
            self.rig["period_s"] = None
        if self.pulses is None:
            # Far more periods than photons, so that the counts are Poisson.
            self.pulses = min(2 ** max(20, (256 * brightest).bit_length()), 2**31)
            self.rig["nominal_dwell"] = self.pulses
            self.assumptions.append("Without --pulses, rates are photons for each pixel's dwell.")

    def _check_electronics(self, flux: float) -> None:
        """Behind slower electronics the detector fires unseen, at about the square of the flux."""
        dead_s = self.setting("dead_time_s", self.options.dead_time)
        slow_s = self.setting("electronics_dead_time_s", self.options.electronics_dead_time) or 0.0
        if 0 < dead_s < slow_s and flux * max(1, slow_s / (self.period_s or slow_s)) > _PILE_UP:
            raise DedStreamError(
                f"the electronics' dead time of {format_time(slow_s)} is longer than the "
                f"detector's, and at {flux:.2g} photons per period only time tags can correct "
                "that: record those. For an approximation that underestimates the flux, give "
                f"--dead-time {format_time(slow_s).replace(' ', '')} --electronics-dead-time 0"
            )

    def gate(self, extent: Extent, tick_s: float | None, *, length: int | None = None) -> None:
        """Choose the range gate, if none is given. A histogram's `length` is its number of bins.

        Photons that stop short at a limit were gated there. If they fade out, they were not.
        """
        if self.setting("range_gate_s", self.options.range_gate) is not None or tick_s is None:
            return
        period_s = self.period_s
        sigma = self.sigma_s / tick_s
        width = extent.end - extent.start
        limits: list[float] = [length] if length else []
        limits += [period_s / tick_s] if period_s else []
        margin = math.ceil(max(10 * sigma, width / 8, 16))
        start, end = (0, min(limits)) if limits else (extent.start - margin, extent.end + margin)
        if width >= max(32, 16 * sigma) and not self._corrects_dead_time:
            slack = 0.01 * end if limits else 0
            if (
                extent.near_start >= _SHARP_EDGE_PHOTONS
                and slack < extent.start < extent.end <= end
            ):
                start = extent.start
            if extent.near_end >= _SHARP_EDGE_PHOTONS and extent.end < end - slack:
                end = extent.end
        start = max(start, 0)
        if period_s is None or start > 0 or end < period_s / tick_s - 1:
            if end > 2**32:
                raise DedStreamError(
                    "the photons' times span over 2**32 ticks: give --period to fold them"
                )
            self.rig["range_gate_s"] = start * tick_s, end * tick_s
            first, last = (self.rig.get("origin_s", 0) + tick * tick_s for tick in (start, end))
            self.assumptions.append(
                f"Going by the data, {format_time(first)} to {format_time(last)} "
                "of each period was recorded. --range-gate overrides that."
            )
        if period_s and extent.end > 1.02 * period_s / tick_s + 2:
            self.assumptions.append(
                f"Photons come as late as {format_time(extent.end * tick_s)}, and are folded into "
                "the period. Check --period and --tick."
            )

    @property
    def _corrects_dead_time(self) -> bool:
        return bool(
            self.setting("dead_time_s", self.options.dead_time)
            or self.setting("electronics_dead_time_s", self.options.electronics_dead_time)
            or self.setting("gating", self.options.gating) == "synchronous"
        )

    def periods(self, rig: Rig) -> int:
        return rig.pixels * (self.pulses or 1)

    def batches(self, first: int, end: int, most: int) -> Iterator[tuple[int, int]]:
        """Cut a range of dwells into ranges that fit a packet's span."""
        step = max(1, min(most, MAX_SPAN // (self.pulses or 1)))
        return ((start, min(start + step, end)) for start in range(first, end, step))

    def packet(self, rig: Rig, first: int, pixels: Array, **columns: Any) -> Packet:
        """The packet of the dwells on `pixels`, which are the run's from number `first`."""
        pulses = self.pulses or 1
        edges = np.arange(len(pixels) + 1, dtype=np.uint64) * np.uint64(pulses)
        dwells = np.column_stack([pixels.astype(np.uint64), edges[:-1], edges[1:]])
        if self.armed_share is not None:
            share = self.armed_share[first : first + len(pixels)]
            dwells[:, 2] = edges[:-1] + np.ceil(pulses * share).astype(np.uint64)
        span = first * pulses, (first + len(pixels)) * pulses
        return Packet(rig, span, dwells=dwells, **columns)


def within_period(ticks: Integers, rig: Rig) -> Integers:
    """Late ticks, folded. Without a period they lie beyond the range gate, and are -1."""
    if rig.period_s is None:
        return np.where(ticks < rig.ticks, ticks, -1)
    return fold(ticks, rig)[1]
