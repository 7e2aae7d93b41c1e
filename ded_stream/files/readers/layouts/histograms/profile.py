"""Checks on the counts of any histogram, and on their sum over the pixels."""

import math

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.layouts.dwells import Dwells, Extent
from ded_stream.files.readers.layouts.evidence import spike_width
from ded_stream.files.readers.layouts.histograms.time_axis import TimeAxis
from ded_stream.files.recording import doubt
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.units import format_time

_WIDEST_SPIKE = 4


class Rounder:
    """Makes counts whole. Each fraction is carried on to the next bin, which keeps the total."""

    def __init__(self) -> None:
        self._carried = 0.0

    def whole(self, counts: Array) -> Floats:
        totals = self._carried + np.cumsum(counts, dtype=np.float64)
        rounded = np.floor(totals + 0.5)
        if len(totals):
            self._carried = float(totals[-1] - rounded[-1])
        return np.diff(rounded, prepend=0).reshape(counts.shape)


def note_fractions(name: str, total: float, brightest: float, dwells: Dwells) -> None:
    """Raises DedStreamError if the histograms are normalised."""
    if brightest < 1.01:
        raise DedStreamError(
            f"{name} holds fractions that add up to one or less, so it is not photon counts: save "
            "the raw counts, or choose another --variable. If it is a pulse, give it as --pulse"
        )
    message = (
        f"{name} holds fractional counts. They were rounded to whole photons, keeping their total "
        f"of {total:,.0f}. If they were scaled or smoothed, the error bars are wrong: "
        "use the raw counts."
    )
    dwells.doubts.append(doubt(message))


def note_scaling(name: str, sample: Array, dwells: Dwells) -> None:
    """Counts that were multiplied make a single photon of background look like a return."""
    levels, uses = np.unique(sample[sample > 0], return_counts=True)
    if len(levels) < 3 or uses.sum() < 50 or levels[0] < 1.5 or uses[0] < uses.sum() / 10:
        return
    multiples = levels / levels[0]
    if np.abs(multiples - np.rint(multiples)).max() < 0.01:
        message = (
            f"Every count in {name} is a multiple of {levels[0]:g}, so they are rates or scaled "
            "counts, and not photons. Divide them by that."
        )
        dwells.doubts.append(doubt(message, invalidates=True))


def place_bins(
    name: str, totals: Floats, axis: TimeAxis | None, dwells: Dwells
) -> tuple[Integers, int]:
    """Set the tick, the origin and the range gate, given each entry's total over the pixels.

    Returns each entry's tick, or -1 where it is left out, and the end of the ticks with photons.
    """
    # A list that leaves out its empty bins does not say where the recording starts or ends.
    is_open = axis is not None and axis.has_gaps and bool(totals.all())
    if axis is not None:
        _note_gaps(axis, totals, dwells)
        axis = axis.with_room() if is_open else axis
        axis.apply_to(dwells)
    ticks = np.arange(len(totals)) if axis is None else axis.places
    profile = np.bincount(ticks, totals).astype(np.float64)
    first, end = _without_spikes(name, profile, dwells)
    profile[:first] = profile[end:] = 0
    extent = Extent.of(np.arange(len(profile)), profile)
    dwells.gate(extent, dwells.tick_s, length=None if is_open else len(profile))
    if dwells.tick_s and (first > 0 or end < len(profile) or (axis and not is_open)):
        is_cut = end < len(profile) or not is_open
        dwells.recorded_s = first * dwells.tick_s, end * dwells.tick_s if is_cut else math.inf
    return np.where((first <= ticks) & (ticks < end), ticks, -1), extent.end


def _note_gaps(axis: TimeAxis, totals: Floats, dwells: Dwells) -> None:
    """A gap that is too long to be empty by chance was not recorded."""
    longest = int(np.diff(np.unique(axis.places)).max()) - 1
    is_listed_once = len(np.unique(axis.places)) == len(totals)
    if longest and is_listed_once and (not totals.all() or np.quantile(totals, 0.1) * longest > 20):
        if totals.all() and np.quantile(totals, 0.1) < 3:
            return
        message = (
            f"{axis.name} skips up to {longest:,} bins at a time, which are taken to be empty. "
            "If they were not recorded, leave them out with --exclude or --range-gate."
        )
        dwells.doubts.append(doubt(message))


def _without_spikes(name: str, profile: Floats, dwells: Dwells) -> tuple[int, int]:
    """The ticks between any spikes at the ends, where electronics count what they cannot time."""
    sigma = dwells.sigma_s / dwells.tick_s if dwells.tick_s else 0.0
    widest = max(1, int(min(sigma, _WIDEST_SPIKE)))
    lit = np.flatnonzero(profile)
    limits = [0, len(profile)]
    if len(lit) < 2:
        return 0, len(profile)
    if np.all(profile % profile[lit].min() == 0):  # Scaled counts are noisier than their size says.
        profile = profile / profile[lit].min()
    # Further in, a single bin could be a return, unless the pulse is known to be wider.
    start, stop = (int(lit[0]), int(lit[-1]) + 1) if sigma >= 1 else limits
    for side, inward in enumerate((profile[start:], profile[:stop][::-1])):
        if width := spike_width(inward, widest):
            limits[side] = stop - width if side else start + width
            where = "last" if side else "first"
            span = format_time(width * dwells.tick_s) if dwells.tick_s else f"{width} bins"
            message = (
                f"The {where} {span} of {name} hold a spike of {inward[:width].sum():,.0f} counts, "
                f"beside {inward[width]:,.0f} in the next bin. It is taken to count something "
                "other than photons, such as periods with none, and is left out."
            )
            dwells.doubts.append(doubt(message))
    return (limits[0], limits[1]) if limits[0] < limits[1] else (0, len(profile))
