"""A list of photon times for each pixel."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts.dwells import Dwells, Extent, picture_shape, within_period
from ded_stream.files.readers.layouts.names import Neighbours
from ded_stream.files.readers.layouts.stated import stated_pulses, stated_rig
from ded_stream.files.readers.layouts.ticks import finest_step, survey, to_ticks
from ded_stream.files.readers.variables import CellArray
from ded_stream.files.recording import Contents
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig

log = logging.getLogger(__name__)

_EVENTS_A_PACKET = 2**18
_DWELLS_A_PACKET = 2**15
_MAX_EVENTS_A_DWELL = 2**20


def read_cells(
    name: str,
    cells: CellArray,
    near: Neighbours,
    options: ReadOptions,
    *,
    unit_s: float | None = None,
) -> Contents:
    """`unit_s` is the unit of the times, where the file names one. Otherwise they are ticks."""
    shape = picture_shape(cells.shape, name)
    least, greatest, whole = survey(cells.values, name)
    if whole:  # They stay in memory while the counts grow, and are often doubles.
        cells = replace(cells, values=cells.values.astype(np.min_scalar_type(int(greatest))))
    counts = np.diff(cells.starts)
    dwells = Dwells(stated_rig(near, options), options, stated_pulses(near, options))
    frames = near.get("F")
    if (
        isinstance(frames, CellArray)
        and counts.any()
        and np.array_equal(frames.starts, cells.starts)
    ):
        _take_frames(dwells, frames)
    dwells.lay_out(shape, brightest=int(counts.max()))

    tick_s, derived = dwells.setting("tick_s", options.tick), {}
    if unit_s is None or tick_s is None:
        unit_s = tick_s = unit_s or tick_s
        if tick_s is not None:  # Fractions of the unit are kept, by ticks that are finer.
            tick_s = derived["tick_s"] = tick_s * (1 if whole else finest_step(cells.values))
    scale = unit_s / tick_s if unit_s and tick_s else 1.0
    dwells.gate(Extent.of(cells.values, scale=scale), tick_s)

    def packets(rig: Rig) -> Iterator[Packet]:
        marks = np.arange(0, len(cells.values), _EVENTS_A_PACKET)
        cuts = np.searchsorted(cells.starts, marks).tolist()
        crowded = np.flatnonzero(counts > _MAX_EVENTS_A_DWELL)
        cuts = sorted({0, *cuts, *crowded.tolist(), *(crowded + 1).tolist(), rig.pixels})
        outside = 0
        for start, stop in pairwise(cuts):
            for first, end in dwells.batches(start, stop, _DWELLS_A_PACKET):
                pixels = np.arange(first, end, dtype=np.uint32)
                times = cells.values[cells.starts[first] : cells.starts[end]]
                tick = within_period(to_ticks(times, scale), rig)
                pixel = np.repeat(pixels, counts[first:end])
                if tick.min(initial=0) < 0:
                    outside += int(np.sum(tick < 0))
                    tick, pixel = tick[tick >= 0], pixel[tick >= 0]
                if first in crowded and rig.ticks <= len(tick):  # Smaller as a histogram.
                    detected = np.bincount(tick).astype(np.uint64)
                    yield dwells.packet(rig, first, pixels, detected=detected[None])
                else:
                    yield dwells.packet(
                        rig, first, pixels, tick=tick.astype(np.uint32), pixel=pixel
                    )
        if outside:
            log.warning("%s photons come after the range gate, and are left out.", f"{outside:,}")

    facts = {
        "layout": "a list of photon times for each pixel",
        "photons": f"{len(cells.values):,}",
        "empty pixels": f"{np.mean(counts == 0):.1%}",
        "times": f"{least:.9g} to {greatest:.9g}",
    }
    if dwells.pulses and "nominal_dwell" not in dwells.rig:
        facts["pulses"] = f"{dwells.pulses:,} for each pixel"
    return Contents(
        "", dwells.rig, packets, dwells.periods, facts, derived, dwells.needs, dwells.assumptions
    )


def _take_frames(dwells: Dwells, frames: CellArray) -> None:
    """A camera that detects at most once a frame, and lists each photon's frame."""
    first, last, _ = survey(frames.values, "F")
    count, photons = int(last) + (first == 0), np.diff(frames.starts)
    if photons.max() > count:
        raise DedStreamError("a pixel has more photons than F has frames: check what F holds")
    if dwells.pulses is not None and dwells.pulses < count:
        raise DedStreamError(f"--pulses counts all the frames' periods: at least {count:,}")
    dwells.rig["dead_time_s"] = 0.0
    if dwells.pulses is not None and dwells.pulses < 1.5 * count:
        dwells.rig["gating"] = "synchronous"
        return
    # The period within a frame is lost. But a share p of frames that fired means -ln(1 - p)
    # photons a frame, and so tells how long the pixel was armed.
    fired = photons.clip(1e-9, count - 0.5) / max(count, 1)
    dwells.armed_share = fired / -np.log1p(-fired)
    dwells.assumptions.append(
        f"Each of the {count:,} frames is taken to last many periods, and to end at its first "
        f"detection. If a frame is one period, give --pulses {count} and --period."
    )
