"""A histogram's time axis, which fixes its origin as well as its step."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.layouts.dwells import Dwells
from ded_stream.files.readers.layouts.evidence import even_step, lists_bins
from ded_stream.files.readers.layouts.names import BIN, Neighbours, has_role, is_time_name, leaf
from ded_stream.files.readers.layouts.times.ticks import is_whole
from ded_stream.files.readers.variables import Numbers, Stored, long_axes, whole
from ded_stream.files.recording import doubt
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.units import format_time

MAX_BINS = 2**22

_UNITS_S = (1e-15, 1e-12, 1e-9, 1e-6, 1.0)
_WIDEST_BIN_S = 1e-5  # A coarser axis is a clock, with a time for each histogram.
_ONLY_SECONDS = 1e-7  # In any other unit, a step below this would be absurd.
_CENTRES = re.compile("cent|mid", re.IGNORECASE)
_MAX_CLOCK_COLUMNS = 4


@dataclass(frozen=True)
class TimeAxis:
    """Entry i of a histogram is the bin that starts at `start` + `places[i]` × `step`."""

    name: str
    places: Integers
    start: float
    step: float
    unit_s: float | None

    @classmethod
    def of(cls, name: str, times: Array, unit_s: float | None, bins: int) -> "TimeAxis | None":
        """None unless the times lie on a grid. With one time more than `bins`, they are edges."""
        times = times.astype(np.float64).ravel()
        levels, entry = np.unique(times, return_inverse=True)
        if len(levels) < 2 or not np.all(np.abs(levels) < 1e100):
            return None
        places = _grid_places(levels)
        if places is None:
            return None
        is_even = places[-1] == len(levels) - 1
        step = (is_even and even_step(levels)) or (levels[-1] - levels[0]) / places[-1]
        step = float(f"{step:.6g}")
        start = float(levels[0])
        offset = start / step % 1
        # `Counts.times_s` are centres, and need not lie half-way between multiples of the step.
        is_own = leaf(name) == "times_s" and 0.01 < offset < 0.99
        if len(times) == bins and (abs(offset - 0.5) < 0.01 or is_own or _CENTRES.search(name)):
            start -= step / 2
        elif unit_s is None and start == step == 1:  # Bins that are numbered from 1.
            start = 0.0
        start = start if abs(start) > 0.01 * step else 0.0
        return cls(name, places[entry][:bins], start, step, unit_s)

    @property
    def length(self) -> int:
        return int(self.places.max()) + 1

    @property
    def has_gaps(self) -> bool:
        return len(np.unique(self.places)) < self.length

    def with_room(self) -> "TimeAxis":
        """The same, with empty bins before the first that is listed."""
        room = self.length + 16
        if self.start >= 0:
            room = min(room, int(self.start / self.step + 0.01))
        start = self.start - room * self.step
        start = start if abs(start) > 0.01 * self.step else 0.0
        return replace(self, places=self.places + room, start=start)

    def apply_to(self, dwells: Dwells) -> None:
        """Set the rig's tick and origin."""
        tick_s = self._bin_width(dwells)
        if tick_s is not None:
            dwells.derived["tick_s"] = tick_s
            dwells.start_at(self.start / self.step * tick_s)

    def _bin_width(self, dwells: Dwells) -> float | None:
        given = dwells.tick_s
        unit_s = self.unit_s or (1.0 if self.step < _ONLY_SECONDS else None)
        if unit_s is not None:
            own = self.step * unit_s
            flag = dwells.options.tick
            if given and math.isclose(given, own, rel_tol=0.01):
                return given
            if flag is None or math.isclose(flag, unit_s):
                return own
            message = (
                f"--tick is {format_time(flag)}, but the bins of {self.name} are "
                f"{format_time(own)} wide. Leave out --tick, or correct the axis."
            )
            dwells.doubts.append(doubt(message, invalidates=True))
            return flag
        if given is None or _is_unit(given / self.step) or not _is_unit(given):
            return given
        dwells.assumptions.append(
            f"{format_time(given)} is taken as the unit of {self.name}, which makes a bin "
            f"{format_time(given * self.step)} wide."
        )
        return given * self.step


def _is_unit(seconds: float) -> bool:
    return any(math.isclose(seconds, unit, rel_tol=0.01) for unit in _UNITS_S)


def _grid_places(levels: Floats) -> Integers | None:
    """The number of each rising level on the coarsest grid that holds them all."""
    gaps = np.diff(levels)
    usual = gaps[gaps < 1.5 * gaps.min()].mean()
    steps = [(levels[-1] - levels[0]) / len(gaps), *(usual / parts for parts in range(1, 9))]
    for trial, step in enumerate(steps):
        if (levels[-1] - levels[0]) / step >= MAX_BINS:
            break
        places = np.concatenate([[0], np.cumsum(np.maximum(np.rint(gaps / step), 1))])
        exact = (levels - levels[0]) / (levels[-1] - levels[0]) * places[-1]
        if np.abs(exact - places).max() < (0.3 if trial < 2 else 0.02):  # Printing rounds times.
            return places.astype(np.int64)
    return None


def fixed_bin_axis(near: Neighbours, shape: tuple[int, ...]) -> int | None:
    """The one axis of an array that a variable beside it shows to be time."""
    found = [
        axis
        for axis, length in enumerate(shape)
        if length > 1 and any(rank < 2 for rank, _, _ in _candidates(near, length))
    ]
    return found[0] if len(found) == 1 else None


def find_time_axis(near: Neighbours, shape: tuple[int, ...], axis: int) -> TimeAxis | None:
    """The axis beside an array. Raises DedStreamError if it is uneven."""
    bins = shape[axis]
    could_be_pixels = shape.count(bins) > 1
    for rank, name, values in sorted(_candidates(near, bins), key=lambda found: found[0]):
        if could_be_pixels and rank == 3:
            break
        times = whole(values).ravel()
        if rank < 3 and not np.all(np.isfinite(times)):
            raise DedStreamError(f"{name} holds NaN or infinity: give every bin its time")
        in_order = np.all(times[1:] > times[:-1]) or np.all(times[1:] < times[:-1])
        if in_order or math.prod(shape) == bins:
            found = TimeAxis.of(name, times, near.axis_unit(name), bins)
            if found is None:
                raise DedStreamError(
                    f"{name} is not a time axis with bins of one width, and at most {MAX_BINS:,} "
                    "of them: rebin the histogram. If each row is a photon, give --columns"
                )
            return found
    return None


def _candidates(near: Neighbours, bins: int) -> list[tuple[int, str, Numbers]]:
    """Rows and columns of the right length, with a rank: the lower, the surer."""
    found = []
    for name, values in near.vectors().items():
        if values.size not in (bins, bins + 1) or values.size > MAX_BINS + 1:
            continue
        if unit_s := near.axis_unit(name):
            times = whole(values).astype(np.float64).ravel()
            known = times[np.isfinite(times)]
            if len(known) and np.ptp(known) * unit_s <= _WIDEST_BIN_S * bins:
                found.append((0, name, values))
        elif has_role(name, BIN):
            found.append((1, name, values))
        elif is_time_name(name):
            found.append((2, name, values))
        elif even_step(values) or lists_bins(values):
            found.append((3, name, values))
    return found


def split_borders(matrix: Numbers) -> tuple[Numbers, dict[int, Array]]:
    """A matrix without its rising first row and columns, and for each axis the one along it.

    Such a line holds the bins' times, or else a clock or a number for each histogram.
    """
    if len(matrix.shape) != 2 or len(long_axes(matrix)) != 2:
        return matrix, {}

    def line(along: int, place: int) -> Array:
        index = [slice(0, MAX_BINS), slice(0, MAX_BINS)]
        index[1 - along] = slice(place, place + 1)
        return matrix[tuple(index)].ravel()

    skipped = [0, 0]
    for along in (0, 1):
        places = range(min(_MAX_CLOCK_COLUMNS + 1, matrix.shape[1 - along]))
        rising = [_is_index(line(along, place)[1:]) for place in places]
        rising[0] = rising[0] or _is_short_clock(line(along, 0), line(along, 1))
        skipped[1 - along] = 0 if all(rising) else rising.index(False)
    borders = {
        along: line(along, skipped[1 - along] - 1)[skipped[along] :]
        for along in (0, 1)
        if skipped[1 - along]
    }
    if not borders:
        return matrix, {}

    def read(index: tuple[slice, ...]) -> Array:
        spans = (
            range(*pair)[part] for *pair, part in zip(skipped, matrix.shape, index, strict=True)
        )
        return matrix[tuple(slice(span.start, span.stop) for span in spans)]

    shape = matrix.shape[0] - skipped[0], matrix.shape[1] - skipped[1]
    return Stored(shape, matrix.dtype, read), borders


def _is_short_clock(line: Array, beside: Array) -> bool:
    """Whether a few values rise steadily, and are unlike the counts beside them."""
    if len(line) < 3 or not np.all(np.isfinite(line)):
        return False
    steps = np.diff(line.astype(np.float64))
    is_unlike = line[-1] > 10 * (float(beside.max()) + 1) or is_whole(beside) > is_whole(line)
    return bool(0 < steps.max() < 1.5 * steps.min() and (is_unlike or not beside.any()))


def _is_index(line: Array) -> bool:
    """Whether it rises as counts would not by chance."""
    return bool(np.all(line[1:] > line[:-1]) and (len(line) >= 7 or even_step(line)))
