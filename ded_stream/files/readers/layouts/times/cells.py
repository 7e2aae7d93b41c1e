"""A list of photon times for each pixel."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts.dwells import Dwells, Extent, within_period
from ded_stream.files.readers.layouts.names import Neighbours
from ded_stream.files.readers.layouts.pixels import image_of
from ded_stream.files.readers.layouts.times.fillers import (
    cells_along,
    stated_fillers,
    unstated_fillers,
    without,
)
from ded_stream.files.readers.layouts.times.resolution import Resolution
from ded_stream.files.readers.layouts.times.ticks import finest_step, survey
from ded_stream.files.readers.variables import CellArray, Numbers, long_axes
from ded_stream.files.recording import Contents, doubt, with_doubts
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.units import format_time

log = logging.getLogger(__name__)

_EVENTS_PER_PACKET = 2**18
_DWELLS_PER_PACKET = 2**15
_MAX_EVENTS_PER_DWELL = 2**20
_PILE_UP = 0.25  # The share of frames that fire, from which it matters how long a frame is.


def read_padded(name: str, array: Numbers, near: Neighbours, options: ReadOptions) -> Contents:
    """An array of photon times along its last axis, or of a camera's frames along its first."""
    are_frames = options.layout == "frames"
    axes = long_axes(array) or [0]
    axis = axes[0 if are_frames else -1] if options.bin_axis is None else options.bin_axis
    if not array.size or axis >= len(array.shape):
        raise DedStreamError(f"{name} is shaped {array.shape}: check --variable and --bin-axis")
    cells = cells_along(name, array, axis, stated_fillers(options))
    frames = array.shape[axis] if are_frames else None
    return read_cells(name, cells, near, options, unit_s=near.unit_of(name), frames=frames)


def read_cells(
    name: str,
    cells: CellArray,
    near: Neighbours,
    options: ReadOptions,
    *,
    unit_s: float | None = None,
    frames: int | None = None,
) -> Contents:
    """`unit_s` is the unit of the times, where the file names one. Otherwise they are ticks.

    `frames` is given for a camera that detects at most one photon per frame.
    """
    dwells = Dwells.of(near, options)
    shape, numbers = image_of(cells.shape, name, options, dwells.assumptions)
    frames = frames or _listed_frames(cells, near)
    given_s = dwells.tick_s
    is_named = unit_s is not None
    unit_s = unit_s or given_s
    cells = without(cells, stated_fillers(options))
    if dwells.sigma_s >= (unit_s or math.inf) and _are_counts(cells.values):
        message = (
            f"Most of the times in {name} are 1, 2 or 3, as counts per bin would be. "
            "If that is what they are, give --layout histograms."
        )
        dwells.doubts.append(doubt(message, invalidates=True))
    fillers, doubts = unstated_fillers(name, cells.values, dwells.sigma_s / (unit_s or math.inf))
    dwells.doubts += doubts
    cells, origin = _from_zero(without(cells, fillers) if fillers else cells)
    dwells.start_at(origin * (unit_s or 0.0))
    least, greatest, are_whole = survey(cells.values, name)
    tick_s = given_s
    if unit_s is not None and not (is_named and given_s):
        # Fractions of the unit are kept, by ticks that are finer.
        tick_s = unit_s * (1 if are_whole else finest_step(cells.values))
        dwells.derived["tick_s"] = tick_s
    resolution = Resolution.of(name, cells.values, unit_s, tick_s)
    if are_whole:  # They stay in memory while the counts grow, and are often doubles.
        cells = replace(cells, values=cells.values.astype(np.min_scalar_type(int(greatest))))
    counts = np.diff(cells.starts)
    if frames:
        _one_photon_per_frame(dwells, counts, frames)
    dwells.lay_out(shape, brightest=int(counts.max()))
    dwells.gate(Extent.of(cells.values, scale=resolution.scale), tick_s)

    def review(rig: Rig) -> Rig:
        if given_s and not (is_named or are_whole):
            rig = _review_unit(name, cells, given_s, rig)
        return resolution.review(rig)

    facts = {
        "layout": f"{frames:,} frames" if frames else "a list of photon times for each pixel",
        "photons": f"{len(cells.values):,}",
        "empty pixels": f"{np.mean(counts == 0):.1%}",
        "times": f"{least + origin:.9g} to {greatest + origin:.9g}",
    }
    packets = cell_packets(cells, numbers, dwells, resolution.ticks)
    return replace(dwells.contents(packets, facts, review), grid_s=resolution.grid_s)


def cell_packets(
    cells: CellArray, numbers: Integers, dwells: Dwells, ticks_of: Callable[[Array, Rig], Integers]
) -> Callable[[Rig], Iterator[Packet]]:
    """`numbers` are the cells' pixels in the image."""
    counts = np.diff(cells.starts)
    marks = np.arange(0, len(cells.values), _EVENTS_PER_PACKET)
    crowded = np.flatnonzero(counts > _MAX_EVENTS_PER_DWELL)
    cuts = np.unique(
        [0, *np.searchsorted(cells.starts, marks), *crowded, *crowded + 1, len(counts)]
    )

    def packets(rig: Rig) -> Iterator[Packet]:
        outside = 0
        for start, stop in pairwise(cuts.tolist()):
            for first, end in dwells.batches(start, stop, _DWELLS_PER_PACKET):
                pixels = numbers[first:end].astype(np.uint32)
                times = cells.values[cells.starts[first] : cells.starts[end]]
                tick = within_period(ticks_of(times, rig), rig)
                pixel = np.repeat(pixels, counts[first:end])
                if tick.min(initial=0) < 0:
                    outside += int(np.sum(tick < 0))
                    pixel = pixel[tick >= 0]
                    tick = tick[tick >= 0]
                if first in crowded and rig.ticks <= len(tick):  # Smaller as a histogram.
                    detected = np.bincount(tick).astype(np.uint64)
                    yield dwells.packet(rig, first, pixels, detected=detected[None])
                else:
                    yield dwells.packet(
                        rig, first, pixels, tick=tick.astype(np.uint32), pixel=pixel
                    )
        if outside:
            log.warning("%s photons come after the range gate, and are left out.", f"{outside:,}")

    return packets


def _are_counts(values: Array) -> bool:
    sample = values[: 2**18]
    sample = sample[sample != 0]
    is_small = np.isin(sample, (1, 2, 3))
    return bool(len(sample) >= 32 and is_small.mean() > 0.6 and np.mean(sample == 2) > 0.01)


def _from_zero(cells: CellArray) -> tuple[CellArray, float]:
    """Times that were below zero, counted from a whole number before the first, and that number.

    One or two negative values are more likely fillers. They stay, and are refused.
    """
    values = cells.values
    if values.min(initial=0) >= 0 or len(np.unique(values[values < 0])) < 3:
        return cells, 0.0
    least = float(values.min())
    if not math.isfinite(least):
        return cells, 0.0
    step = min(1.0, 10.0 ** math.floor(math.log10(-least)))
    origin = math.floor(least / step) * step
    return replace(cells, values=(values.astype(np.float64) - origin).clip(0)), origin


def _review_unit(name: str, cells: CellArray, unit_s: float, rig: Rig) -> Rig:
    """Hardware counts whole ticks. Fractions suggest that --tick is not the times' unit."""
    exponent = math.log10(unit_s) / 3
    if abs(exponent - round(exponent)) < 1e-6 or not np.any(cells.values[: 2**16] * 2 % 1):
        return rig
    # The shortest stretch that holds a quarter of a pixel's photons is about σ / 2, or longer.
    widths = []
    for pixel in np.argsort(-np.diff(cells.starts))[:32]:
        times = np.sort(cells.values[cells.starts[pixel] : cells.starts[pixel + 1]])
        if len(times) >= 12:
            quarter = len(times) // 4
            widths.append(np.min(times[quarter:] - times[:-quarter]))
    is_impossible = bool(widths and np.median(widths) * unit_s < 0.1 * rig.pulse_shape.sigma)
    message = (
        f"The times in {name} are taken as fractions of a tick of {format_time(unit_s)}"
        f"{', which makes the returns far narrower than the pulse' if is_impossible else ''}. "
        "--tick is the unit of the times: if they are in ns, give --tick 1ns."
    )
    return with_doubts(rig, doubt(message, invalidates=is_impossible))


def _listed_frames(cells: CellArray, near: Neighbours) -> int | None:
    """The number of frames, where the cells `F` give each photon's."""
    frames = near.get("F")
    if not isinstance(frames, CellArray) or not np.array_equal(frames.starts, cells.starts):
        return None
    first, last, _ = survey(frames.values, "F")
    count = int(last) + (first == 0)
    if np.diff(frames.starts).max() > count:
        raise DedStreamError("a pixel has more photons than F has frames: check what F holds")
    return count if len(frames.values) else None


def _one_photon_per_frame(dwells: Dwells, photons: Integers, frames: int) -> None:
    if dwells.options.gating == "synchronous":
        dwells.pulses = dwells.pulses or frames
    if dwells.pulses is not None and dwells.pulses < frames:
        raise DedStreamError(f"--pulses counts all the frames' periods: at least {frames:,}")
    dwells.rig["dead_time_s"] = 0.0
    if dwells.pulses is not None and dwells.pulses < 1.5 * frames:
        dwells.rig["gating"] = "synchronous"
        return
    # The period within a frame is lost. But a share p of frames that fired means -ln(1 - p)
    # photons per frame, and so tells how long the pixel was armed.
    fired = photons.clip(1e-9, frames - 0.5) / frames
    dwells.armed_share = fired / -np.log1p(-fired)
    sentence = (
        f"Each of the {frames:,} frames is taken to last many periods, and to end at its first "
        f"detection. If a frame is one period, give --pulses {frames} and --period."
    )
    if dwells.pulses is None and fired.max() > _PILE_UP:
        cause = f"A pixel fires in {fired.max():.0%} of the frames, so pile-up may bias its depth."
        dwells.doubts.append(doubt(f"{cause} {sentence}"))
    else:
        dwells.assumptions.append(sentence)
