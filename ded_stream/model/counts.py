"""The counts (N_r, S_r) of one window, in the compact form that the counter keeps.

Storing N_r itself would cost a dead time's worth of bins for each detection. Instead,

    N_r = base + the sum of steps[0..r],

where each counted detection in bin r also implies its own mask: a step down at position r + 1
and a step up at position `bins.rearm[r]`. A step at position u falls on bin u % K, and moves
`base` the opposite way by u // K. Explicit steps record all else: edges, gates and masked events.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.model.arrays import Array, Column, Floats, Integers, read_only
from ded_stream.model.bins import Bins
from ded_stream.model.rig import Rig
from ded_stream.model.warnings import FrameWarning
from ded_stream.units import format_time

HIT, STEP_UP, STEP_DOWN = 0, 1, 2
"""The kinds of sparse entry. An entry is bin << 2 | kind."""


class Dense(NamedTuple):
    """Two (pixels, bins) arrays of signed integers, each of 1, 2, 4 or 8 bytes as it needs."""

    detected: Array
    steps: Array


class Sparse(NamedTuple):
    """Pixel p owns `entries[starts[p]:starts[p + 1]]`, in no order. Far fewer than its bins."""

    starts: Integers
    entries: Column


@dataclass(frozen=True)
class Counts:
    """The counts of one window of one stream. The arrays are never written again.

    `armed`, `detected` and `times_s` give them as plain arrays.

    Attributes:
        bins: The phase bins, and the rig.
        stream: The rig's name.
        run: The acquisition's name.
        span: [first period, end period) of the window, from the run's start.
        final: True for a run's last window.
        base: The part of N_r that a pixel's bins share, shaped (pixels,).
        photons: Detections received, the masked ones too, shaped (pixels,).
        cells: S_r and the steps of N_r, in one of two compact forms.
        warnings: What the packets showed that the counts cannot. The frame repeats them.
        time_s: The Unix time of the window's end, in seconds, if it is known.
        window_s: The `window` setting in force, in seconds. None means all so far.
        every_s: The `every` setting in force, in seconds.
    """

    bins: Bins
    stream: str
    run: str
    span: tuple[int, int]
    final: bool
    base: Integers
    photons: Integers
    cells: Dense | Sparse
    warnings: tuple[FrameWarning, ...] = ()
    time_s: float | None = None
    window_s: float | None = None
    every_s: float | None = None

    @property
    def rig(self) -> Rig:
        return self.bins.rig

    @property
    def armed(self) -> Integers:
        """N_r: in how many periods each bin was armed, shaped (rows, columns, bins)."""
        return self._cubes[0]

    @property
    def detected(self) -> Integers:
        """S_r: in how many of those the detector fired, shaped (rows, columns, bins)."""
        return self._cubes[1]

    @property
    def times_s(self) -> Floats:
        """The centre of each bin, in seconds after the period's start, shaped (bins,)."""
        return self.bins.origin_s + (np.arange(self.bins.count) + 0.5) * self.bins.width_s

    @cached_property
    def _cubes(self) -> list[Integers]:
        return [read_only(each.reshape(*self.rig.shape, -1)) for each in self.histograms()]

    def __repr__(self) -> str:
        return (
            f"<Counts {self.stream!r}: {len(self.photons):,} pixels, {self.bins.count:,} bins of "
            f"{format_time(self.bins.width_s)}, {int(self.photons.sum()):,} photons>"
        )

    def histograms(self, first: int = 0, end: int | None = None) -> tuple[Integers, Integers]:
        """(N_r, S_r) of pixels [first, end), each shaped (pixels, bins). Ask for few at a time."""
        first, end, _ = slice(first, end).indices(len(self.base))
        if isinstance(self.cells, Dense):
            detected = self.cells.detected[first:end].astype(np.int64)
            armed = self.cells.steps[first:end].astype(np.int64)
        else:
            detected, armed = np.zeros((2, end - first, self.bins.count), np.int64)
            starts, entries = self.cells
            _scatter(read_only(starts[first : end + 1]), read_only(entries), detected, armed)
        _integrate(read_only(self.base[first:end]), self.bins.rearm, detected, armed)
        return armed, detected

    def select(self, pixels: Integers) -> "Counts":
        """Only these pixels, renumbered. The rig stays the whole's."""
        cells: Dense | Sparse
        if isinstance(self.cells, Dense):
            cells = Dense(*(part[pixels] for part in self.cells))
        else:
            starts, entries = self.cells
            rows = [entries[starts[pixel] : starts[pixel + 1]] for pixel in pixels]
            cells = Sparse(np.cumsum([0, *map(len, rows)]), np.concatenate([entries[:0], *rows]))
        return replace(self, base=self.base[pixels], photons=self.photons[pixels], cells=cells)

    def periods_watched(self, pixel: int) -> float:
        """By all of a pixel's channels: the time armed, and about what its detections masked.

        Gaps, closed gates and other pixels' dwells are in neither.
        """
        return float(self.periods_watched_by_each(pixel, pixel + 1)[0])

    def periods_watched_by_each(self, first: int = 0, end: int | None = None) -> Floats:
        """The same for pixels [first, end)."""
        armed, detected = self.histograms(first, end)
        masks, weights = self.bins.rearm - np.arange(1, self.bins.count + 1), detected + 1e-9
        mean_mask = (weights * masks).sum(axis=1) / weights.sum(axis=1)
        blind = self.photons[first:end] * mean_mask / self.bins.count
        return np.asarray(np.maximum(armed.mean(axis=1) + blind, armed.max(axis=1)))


@inlined
def imply_mask(steps: Array, rearm: Integers, hit_bin: int, hits: int) -> int:
    """Add the steps that `hits` counted detections imply, and return the change in `base`."""
    bins = len(steps)
    after, ready = hit_bin + 1, int(rearm[hit_bin])
    steps[after % bins] -= hits
    steps[ready % bins] += hits
    return hits * (after // bins - ready // bins)


@kernel
def _scatter(starts: Integers, entries: Column, detected: Integers, steps: Integers) -> None:
    for pixel in range(len(detected)):
        for entry in entries[starts[pixel] : starts[pixel + 1]]:
            if entry & 3 == HIT:
                detected[pixel, entry >> 2] += 1
            else:
                steps[pixel, entry >> 2] += 1 if entry & 3 == STEP_UP else -1


@kernel
def _integrate(base: Integers, rearm: Integers, detected: Integers, steps: Integers) -> None:
    """Turn `steps` into N_r, in place."""
    for pixel in range(len(base)):
        row, hits, armed = steps[pixel], detected[pixel], base[pixel]
        for r in range(len(row)):
            if hits[r]:
                armed += imply_mask(row, rearm, r, hits[r])
        for r in range(len(row)):
            armed += row[r]
            row[r] = max(armed, hits[r])  # Only where N_r is inferred from S_r can it fall short.
